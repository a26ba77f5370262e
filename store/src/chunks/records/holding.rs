//! Holdings: one chunk kept under one lease. A chunk's first is the head of its slot, and any other is a cell.

use std::collections::{BTreeSet, HashMap, HashSet};

use skep_coding::{Address, Chunk};
use skep_host::world::{Batch, Summary};
use skep_host::{Holding, LeaseId, Mark, Prefix, Stage};

use super::commit::{Commit, Slot};
use super::{Record, chunk, lease};
use crate::chunks::index::{Blob, Change, Entries, Tag, View, field, holding_bucket, key_after, malformed};
use crate::chunks::place::{Area, HEAD_BYTES, Place};
use crate::disk::Result;

/// Where the lease starts in a key, after the tag and the address.
const LEASE_AT: usize = 1 + 32;

/// A holding's mark, and the place of its record.
#[derive(Clone, Copy)]
pub struct Entry {
    mark: Option<Mark>,
    place: Place,
}

impl Entry {
    fn parse(value: &[u8]) -> Result<Entry> {
        let [mark, place @ ..] = field::<6>(value, 0)?;
        Ok(Entry { mark: Mark::from_byte(mark), place: Place::from_bytes(place).ok_or_else(malformed)? })
    }
}

// Passes over the entries of the chunks themselves, whose keys have no lease.
fn parse(key: &[u8], value: &[u8]) -> Result<Option<Holding>> {
    if key.len() <= LEASE_AT {
        return Ok(None);
    }
    let mark = Entry::parse(value)?.mark;
    Ok(Some(Holding { address: field::<32>(key, 1)?.into(), lease: LeaseId(field(key, LEASE_AT)?), mark }))
}

pub fn get(entries: &impl Entries, address: &Address, lease: &LeaseId) -> Result<Option<Entry>> {
    entries.get(&Tag::Chunk.key(address.as_bytes(), &lease.0), Entry::parse)
}

/// All holdings under [`Tag::Chunk`], or those with marks under [`Tag::Root`].
pub fn list(view: &View, tag: Tag, prefix: Prefix, after: Option<Holding>, limit: usize) -> Result<Vec<Holding>> {
    let (mut low, high) = tag.keys_in(prefix).into_inner();
    if let Some(after) = after {
        low = low.max(key_after(&tag.key(after.address.as_bytes(), &after.lease.0)));
    }
    view.list(low..=high, limit, parse)
}

pub fn of_chunk(view: &View, address: &Address, after: Option<Holding>, limit: usize) -> Result<Vec<Holding>> {
    list(view, Tag::Chunk, Prefix::of(address, 256), after, limit)
}

/// A lease's [`Tag::ByLease`] keys with their chunks, in the order of their places, and after the key `after` if given.
pub fn of_lease(view: &View, id: &LeaseId, after: Option<&[u8]>, limit: usize) -> Result<Vec<(Blob, Address)>> {
    let keys = after.map_or_else(|| Tag::ByLease.key(&id.0, &[]), key_after)..=Tag::ByLease.last_key(&id.0);
    view.list(keys, limit, |key, value| Ok(Some((key.into(), field::<32>(value, 0)?.into()))))
}

pub fn summarize(view: &View, prefix: Prefix) -> Result<Summary> {
    view.summarize(Tag::Chunk, prefix, holding_bucket, |key, value| {
        Ok(parse(key, value)?.as_ref().map(Summary::of_holding).unwrap_or_default())
    })
}

/// Whether the chunk will stay once the purge is done. If not, a crash may have left it listed but erased.
pub fn outlives_purge(change: &Change, address: &Address) -> Result<bool> {
    let mut after = None;
    while let Some(holding) = of_chunk(change.view, address, after, 1)?.pop() {
        if lease::stage(change, &holding.lease)? != Some(Stage::Released) {
            return Ok(true);
        }
        after = Some(holding);
    }
    Ok(false)
}

/// Writes the holdings of `batch` with their chunks, and returns those of their leases that are released.
///
/// While a purge is due, `brought` collects the chunks whose bytes came with this commit. Any other may gain a holding
/// only if it outlives the purge.
pub fn add_all<'a>(
    commit: &mut Commit<'a>,
    change: &mut Change,
    batch: &'a Batch,
    mut brought: Option<&mut HashSet<Address>>,
) -> Result<Vec<LeaseId>> {
    let chunks: HashMap<Address, &Chunk> = batch.chunks.iter().map(|chunk| (chunk.address(), chunk)).collect();
    let mut released = BTreeSet::new();
    for run in batch.holdings.chunk_by(|a, b| a.lease == b.lease) {
        let Some(stage) = lease::stage(change, &run[0].lease)? else { continue };
        if stage == Stage::Released {
            released.insert(run[0].lease);
            continue;
        }
        for holding in run {
            let chunk = chunks.get(&holding.address).copied();
            if let Some(brought) = &mut brought {
                brought.extend(chunk.map(Chunk::address));
                if !brought.contains(&holding.address) && !outlives_purge(change, &holding.address)? {
                    continue;
                }
            }
            add(commit, change, holding, chunk.map(|chunk| Record::Chunk(holding.address, chunk.bytes())))?;
        }
    }
    Ok(released.into_iter().collect())
}

/// `body` is the chunk's record, if its bytes came too.
fn add<'a>(commit: &mut Commit<'a>, change: &mut Change, holding: &Holding, body: Option<Record<'a>>) -> Result<()> {
    let address = &holding.address;
    let Some(stored) = chunk::get(change, address)? else {
        if let Some(body) = body {
            let slot = change.allocate(Area::Slots)?;
            change.staged.totals.chunks += 1;
            put(change, holding, Place::Head(slot), chunk::Entry { slot, holdings: 0 }, None);
            commit.slots.push((slot, Slot { head: Record::Holding(*holding), body }));
        }
        return Ok(());
    };
    let old = get(change, address, &holding.lease)?;
    let mut is_damaged = false;
    // Acknowledging a write on the strength of a damaged record would lose it.
    if let Some(body) = body
        && chunk::get(change.view, address)?.is_some()
    {
        let slot = change.directory.slots.read(stored.slot, 1)?;
        if chunk::find(&slot, stored.slot, address).is_none() {
            commit.repairs.push((stored.slot, body));
        }
        // A record that this commit is yet to write is not in the view.
        let durable = get(change.view, address, &holding.lease)?.map(|entry| entry.place);
        is_damaged = match old.map(|old| old.place).filter(|place| Some(*place) == durable) {
            Some(Place::Cell(cell)) => Record::decode(&change.directory.cells.read(cell, 1)?, cell).is_none(),
            Some(_) => Record::decode(&slot[..HEAD_BYTES], stored.slot).is_none(),
            None => false,
        };
    }
    if is_damaged || old.is_none_or(|old| old.mark < holding.mark) {
        let holding = Holding { mark: holding.mark.max(old.and_then(|old| old.mark)), ..*holding };
        let cell = change.allocate(Area::Cells)?;
        put(change, &holding, Place::Cell(cell), stored, old);
        commit.cells.push((cell, Record::Holding(holding)));
    }
    Ok(())
}

/// Lists a holding of the chunk `stored`, in place of `old`.
fn put(change: &mut Change, holding: &Holding, place: Place, stored: chunk::Entry, old: Option<Entry>) {
    let Holding { address, lease, mark } = holding;
    match old {
        Some(old) => {
            unlist(change, address, lease, old, stored);
            change.remove(Tag::ByLease.key(&lease.0, &old.place.to_bytes()));
        }
        None => chunk::put(change, address, chunk::Entry { holdings: stored.holdings + 1, ..stored }),
    }
    let value = [&[Mark::to_byte(*mark)][..], &place.to_bytes()].concat();
    if mark.is_some() {
        change.insert(Tag::Root.key(address.as_bytes(), &lease.0), value.clone());
    }
    change.insert(Tag::Chunk.key(address.as_bytes(), &lease.0), value);
    change.insert(Tag::ByLease.key(&lease.0, &place.to_bytes()), *address.as_bytes());
    change.staged.summaries.push((holding_bucket(address), Summary::of_holding(holding)));
    change.staged.totals.holdings += 1;
}

/// Drops a holding if it exists, and its chunk if it was the last.
pub fn remove(change: &mut Change, address: &Address, lease: &LeaseId) -> Result<()> {
    if let Some(entry) = remove_from_chunk(change, address, lease)? {
        change.remove(Tag::ByLease.key(&lease.0, &entry.place.to_bytes()));
    }
    Ok(())
}

/// Like [`remove`], but leaves the [`Tag::ByLease`] entry to the caller.
pub fn remove_from_chunk(change: &mut Change, address: &Address, lease: &LeaseId) -> Result<Option<Entry>> {
    let Some(entry) = get(change, address, lease)? else { return Ok(None) };
    let stored = chunk::get(change, address)?.ok_or_else(malformed)?;
    if stored.holdings > 1 {
        chunk::put(change, address, chunk::Entry { holdings: stored.holdings - 1, ..stored });
    } else {
        chunk::remove(change, address, stored);
    }
    unlist(change, address, lease, entry, stored);
    Ok(Some(entry))
}

fn unlist(change: &mut Change, address: &Address, lease: &LeaseId, entry: Entry, stored: chunk::Entry) {
    change.remove(Tag::Chunk.key(address.as_bytes(), &lease.0));
    if entry.mark.is_some() {
        change.remove(Tag::Root.key(address.as_bytes(), &lease.0));
    }
    if !is_in_old_slot(entry, stored) {
        change.staged.garbage.push(entry.place);
    }
    let mut summary = Summary::default();
    summary.remove(Summary::of_holding(&Holding { address: *address, lease: *lease, mark: entry.mark }));
    change.staged.summaries.push((holding_bucket(address), summary));
    change.staged.totals.holdings -= 1;
}

/// Recovery may have moved the chunk to a newer slot, and the old one is then no longer this holding's to erase.
fn is_in_old_slot(entry: Entry, stored: chunk::Entry) -> bool {
    matches!(entry.place, Place::Head(slot) if slot != stored.slot)
}

pub(super) fn recover_cell(change: &mut Change, number: u32, cell: &[u8]) -> Result<bool> {
    if let Some((_, Record::Holding(holding))) = Record::decode(cell, number) {
        recover(change, &holding, Place::Cell(number))?;
    }
    Ok(true)
}

/// Says whether the holding was listed. If not, its record is garbage.
pub(super) fn recover(change: &mut Change, holding: &Holding, place: Place) -> Result<bool> {
    // Leases are written first and erased last, so an unknown one is damaged, and may have been a release. Its holdings
    // could be neither proved to a peer nor expired, and claiming them would keep sync from bringing the lease back.
    let Some(stage) = lease::stage(change, &holding.lease)? else {
        change.drop_damaged(place);
        return Ok(false);
    };
    if stage != Stage::Released
        && let Some(stored) = chunk::get(change, &holding.address)?
    {
        let old = get(change, &holding.address, &holding.lease)?;
        if old.is_none_or(|old| old.mark < holding.mark || is_in_old_slot(old, stored)) {
            put(change, holding, place, stored, old);
            return Ok(true);
        }
    }
    change.staged.garbage.push(place);
    Ok(false)
}
