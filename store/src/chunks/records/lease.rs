//! Leases. The latest stage of each is one cell, and a release stays for good.

use skep_host::world::{Batch, Summary};
use skep_host::{Lease, LeaseId, Prefix, Stage};

use super::{Commit, HEADER_BYTES, KIND_AT, LEASE, LENGTH_AT, Record};
use crate::chunks::index::{Blob, Change, Entries, Tag, View, field, malformed, release_bucket};
use crate::chunks::place::{Area, CELL_BYTES, Place};
use crate::disk::{Result, is_zero};

/// In the order of the stages, whose numbers start at 1.
const TAGS: [Tag; 3] = [Tag::Open, Tag::Committed, Tag::Released];

/// A lease's latest stage, and the cell of its record.
#[derive(Clone, Copy)]
pub struct Entry {
    pub lease: Lease,
    pub cell: u32,
}

impl Entry {
    fn parse(value: &[u8]) -> Result<Entry> {
        let cell = u32::from_be_bytes(field(value, 0)?);
        Ok(Entry { lease: Lease::from_stored(&value[size_of::<u32>()..]).ok_or_else(malformed)?, cell })
    }
}

fn key(lease: &Lease) -> Blob {
    TAGS[lease.stage() as usize - 1].key(&lease.id().0, &[])
}

pub fn get(entries: &impl Entries, id: &LeaseId) -> Result<Option<Entry>> {
    TAGS.iter().find_map(|tag| entries.get(&tag.key(&id.0, &[]), Entry::parse).transpose()).transpose()
}

pub fn stage(entries: &impl Entries, id: &LeaseId) -> Result<Option<Stage>> {
    Ok(get(entries, id)?.map(|entry| entry.lease.stage()))
}

pub fn list_open(view: &View, from: LeaseId, limit: usize) -> Result<Vec<Lease>> {
    let keys = Tag::Open.key(&from.0, &[])..=Tag::Open.last_key(&[]);
    view.list(keys, limit, |_, value| Ok(Some(Entry::parse(value)?.lease)))
}

pub fn list_released(view: &View, prefix: Prefix, limit: usize) -> Result<Vec<Lease>> {
    view.list(Tag::Released.keys_in(prefix), limit, |_, value| Ok(Some(Entry::parse(value)?.lease)))
}

pub fn summarize_released(view: &View, prefix: Prefix) -> Result<Summary> {
    view.summarize(Tag::Released, prefix, release_bucket, |key, _| Ok(Summary::of_release(&LeaseId(field(key, 1)?))))
}

pub fn releases_in(batch: &Batch) -> impl Iterator<Item = LeaseId> {
    batch.leases.iter().filter(|lease| lease.stage() == Stage::Released).map(Lease::id)
}

/// Writes `lease`, unless its stage is known already.
pub fn add(commit: &mut Commit, change: &mut Change, lease: Lease) -> Result<()> {
    let old = get(change, &lease.id())?;
    if old.is_none_or(|old| old.lease.stage() < lease.stage()) {
        let cell = change.allocate(Area::Cells)?;
        put(change, lease, cell, old);
        commit.cells.push((cell, Record::Lease(lease)));
    } else if let Some(Entry { lease, cell }) = old
        && get(change.view, &lease.id())?.is_some_and(|durable| durable.cell == cell)
        && Record::decode(&change.directory.cells.read(cell, 1)?, cell).is_none()
    {
        // A rebuild would drop the holdings of a lease whose record is damaged.
        commit.cells.push((cell, Record::Lease(lease)));
    }
    Ok(())
}

/// Lists a later stage than `old`. The holdings of a release are left for a purge, since they may be many.
fn put(change: &mut Change, lease: Lease, cell: u32, old: Option<Entry>) {
    let id = lease.id();
    if let Some(old) = old {
        remove(change, old);
    }
    change.insert(key(&lease), [&cell.to_be_bytes()[..], &lease.to_bytes()].concat());
    change.staged.totals.leases += 1;
    if lease.stage() == Stage::Released {
        change.insert(Tag::Purge.key(&id.0, &[]), []);
        change.staged.summaries.push((release_bucket(&id.position()), Summary::of_release(&id)));
    }
}

/// Forgets a lease that is not released.
pub fn remove(change: &mut Change, old: Entry) {
    change.remove(key(&old.lease));
    change.staged.garbage.push(Place::Cell(old.cell));
    change.staged.totals.leases -= 1;
}

pub(super) fn recover_cell(change: &mut Change, number: u32, cell: &[u8]) -> Result<bool> {
    let mut corrected = [0; CELL_BYTES];
    let mut found = Record::recover(change, cell, number);
    if found.is_none() && !is_zero(cell) {
        let Some((sequence, lease)) = correct(cell, number) else {
            change.drop_damaged(Place::Cell(number));
            return Ok(true);
        };
        Record::Lease(lease).encode(&mut corrected, number, sequence);
        // If this fails, the next rebuild corrects it again.
        let _ = change.directory.cells.write(number, 0, &corrected);
        found = Record::recover(change, &corrected, number);
    }
    if let Some((_, Record::Lease(lease))) = found {
        match get(change, &lease.id())? {
            Some(old) if old.lease.stage() >= lease.stage() => change.staged.garbage.push(Place::Cell(number)),
            old => put(change, lease, number, old),
        }
    }
    Ok(found.is_some())
}

/// The lease in a cell that is one byte away from a sound record of it. Losing that would cost all the lease's chunks.
///
/// There are 29,000 candidates for a checksum of 32 bits, so worse damage passes once in 150,000 times.
fn correct(cell: &[u8], number: u32) -> Option<(u64, Lease)> {
    let mut bytes = *cell.first_chunk::<{ HEADER_BYTES + Lease::BYTES }>()?;
    // One bad byte leaves the kind or the length right.
    if bytes[KIND_AT] != LEASE && usize::from(bytes[LENGTH_AT]) != Lease::BYTES {
        return None;
    }
    for at in 0..bytes.len() {
        let found = bytes[at];
        for value in 0..=u8::MAX {
            bytes[at] = value;
            if let Some((sequence, Record::Lease(lease))) = Record::decode(&bytes, number) {
                return Some((sequence, lease));
            }
        }
        bytes[at] = found;
    }
    None
}
