//! Chunks. Each is the body of one slot, is written with its first holding, and goes with its last.

use bytes::Bytes;
use skep_coding::{Address, Chunk};

use super::{Record, holding};
use crate::chunks::index::{Change, Entries, Tag, View, field};
use crate::chunks::place::{HEAD_BYTES, Place, SLOT_BYTES};
use crate::chunks::slot_file::SlotFile;
use crate::disk::{Result, is_zero};

#[derive(Clone, Copy)]
pub struct Entry {
    pub slot: u32,
    /// How many holdings the chunk has.
    pub holdings: u32,
}

pub fn get(entries: &impl Entries, address: &Address) -> Result<Option<Entry>> {
    entries.get(&Tag::Chunk.key(address.as_bytes(), &[]), |value| {
        Ok(Entry { slot: u32::from_be_bytes(field(value, 0)?), holdings: u32::from_be_bytes(field(value, 4)?) })
    })
}

pub(super) fn put(change: &mut Change, address: &Address, entry: Entry) {
    change.insert(Tag::Chunk.key(address.as_bytes(), &[]), [entry.slot, entry.holdings].map(u32::to_be_bytes).concat());
}

pub(super) fn remove(change: &mut Change, address: &Address, entry: Entry) {
    change.remove(Tag::Chunk.key(address.as_bytes(), &[]));
    change.staged.garbage.push(Place::Slot(entry.slot));
    change.staged.totals.chunks -= 1;
}

/// The sequence number and the chunk's bytes, if `slot` has a sound record of this chunk.
pub fn find<'a>(slot: &'a [u8], number: u32, wanted: &Address) -> Option<(u64, &'a [u8])> {
    match Record::decode(slot.get(HEAD_BYTES..)?, number)? {
        (sequence, Record::Chunk(address, bytes)) if address == *wanted => Some((sequence, bytes)),
        _ => None,
    }
}

/// A chunk that a request asks for and the index lists.
pub struct Located {
    slot: u32,
    /// In the request.
    position: usize,
    address: Address,
}

pub fn locate(view: &View, addresses: &[Address]) -> Result<Vec<Located>> {
    let mut located = Vec::with_capacity(addresses.len());
    for (position, &address) in addresses.iter().enumerate() {
        located.extend(get(view, &address)?.map(|entry| Located { slot: entry.slot, position, address }));
    }
    Ok(located)
}

/// The chunks of a request for `count`, in the order asked, and the addresses of those that failed their checks.
pub fn read(slots: &SlotFile, mut located: Vec<Located>, count: usize) -> Result<(Vec<Option<Chunk>>, Vec<Address>)> {
    // So that adjacent slots are read in one call.
    located.sort_unstable_by_key(|one| one.slot);
    let mut claims = Vec::with_capacity(located.len());
    let mut positions = Vec::with_capacity(located.len());
    for run in slots.runs(&located, |one| one.slot) {
        let buffer = Bytes::from(slots.read(run[0].slot, run.len())?);
        for (one, slot) in run.iter().zip(buffer.chunks(SLOT_BYTES)) {
            if let Some((_, bytes)) = find(slot, one.slot, &one.address) {
                claims.push((one.address, buffer.slice_ref(bytes)));
                positions.push(one.position);
            }
        }
    }
    let mut chunks = vec![None; count];
    for (position, verified) in positions.into_iter().zip(Chunk::verify_batch(claims)) {
        chunks[position] = verified.ok();
    }
    let suspects = located.iter().filter(|one| chunks[one.position].is_none()).map(|one| one.address).collect();
    Ok((chunks, suspects))
}

pub(super) fn recover_slot(change: &mut Change, slot: u32, bytes: &[u8]) -> Result<bool> {
    let (head, body) = bytes.split_at(HEAD_BYTES);
    let first_holding = Record::recover(change, head, slot);
    let (sequence, address) = match Record::recover(change, body, slot) {
        Some((sequence, Record::Chunk(address, _))) => (sequence, address),
        Some(_) => return Ok(true),
        None if is_zero(bytes) => return Ok(false),
        None => {
            change.drop_damaged(Place::Slot(slot));
            return Ok(true);
        }
    };
    let mut entry = Entry { slot, holdings: 0 };
    if let Some(other) = get(change, &address)? {
        // A chunk is written twice only after it was freed, so the older slot is dead.
        let other_bytes = change.directory.slots.read(other.slot, 1)?;
        if find(&other_bytes, other.slot, &address).is_some_and(|(other_sequence, _)| other_sequence > sequence) {
            change.staged.garbage.push(Place::Slot(slot));
            return Ok(true);
        }
        remove(change, &address, other);
        entry.holdings = other.holdings;
    }
    change.staged.totals.chunks += 1;
    put(change, &address, entry);
    let is_held = match first_holding {
        Some((_, Record::Holding(holding))) if holding.address == address => {
            holding::recover(change, &holding, Place::Head(slot))?
        }
        None if !is_zero(head) => {
            change.drop_damaged(Place::Head(slot));
            false
        }
        _ => false,
    };
    // A cell may yet bring it a holding.
    if !is_held {
        change.insert(Tag::Orphan.key(address.as_bytes(), &[]), []);
    }
    Ok(true)
}

/// Drops up to `limit` of the chunks that a recovery found no holding for, and says whether there may be more.
pub fn drop_orphans(change: &mut Change, limit: usize) -> Result<bool> {
    let step = change.view.list(Tag::Orphan.keys(&[]), limit, |key, _| Ok(Some(Address::from(field(key, 1)?))))?;
    for address in &step {
        change.remove(Tag::Orphan.key(address.as_bytes(), &[]));
        if let Some(entry) = get(change, address)?.filter(|entry| entry.holdings == 0) {
            remove(change, address, entry);
        }
    }
    Ok(!step.is_empty())
}
