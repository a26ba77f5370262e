//! What readers see: the last checkpoint under the changes made since. All of it is durable.

use std::collections::BTreeMap;
use std::ops::Bound::Included;

use redb::{ReadOnlyTable, ReadableTable};
use skep_coding::Address;
use skep_host::Prefix;
use skep_host::world::Summary;

use super::{Blob, Keys, Tag, Totals, malformed};
use crate::disk::{Fault, Result};

/// Changed entries. `None` is a removal.
pub type Delta = BTreeMap<Blob, Option<Blob>>;
pub(super) type Table = ReadOnlyTable<&'static [u8], &'static [u8]>;

/// Prefixes up to this long are summarized without a scan.
const BUCKET_BITS: usize = 12;
/// Those of holdings, then those of releases.
pub(super) const BUCKETS: usize = 2 << BUCKET_BITS;

pub fn holding_bucket(address: &Address) -> usize {
    usize::from(u16::from_be_bytes([address.as_bytes()[0], address.as_bytes()[1]])) >> (16 - BUCKET_BITS)
}

pub fn release_bucket(position: &Address) -> usize {
    BUCKETS / 2 + holding_bucket(position)
}

/// The last four bytes of every value in redb, which checks its own pages only when it repairs a file.
pub(super) fn checksum(key: &[u8], value: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key);
    hasher.update(value);
    hasher.finalize().to_le_bytes()
}

fn verified<'a>(key: &[u8], stored: &'a [u8]) -> Result<&'a [u8]> {
    let parts = stored.split_last_chunk().filter(|(value, found)| checksum(key, value) == **found);
    Ok(parts.ok_or_else(|| Fault::damaged("an entry fails its checksum"))?.0)
}

/// Look-ups in the index, with or without a change on top.
pub trait Entries {
    fn get<T>(&self, key: &[u8], parse: impl FnOnce(&[u8]) -> Result<T>) -> Result<Option<T>>;

    fn contains(&self, key: &[u8]) -> Result<bool> {
        Ok(self.get(key, |_| Ok(()))?.is_some())
    }
}

#[derive(Default)]
pub struct View {
    /// `None` while the index is closed.
    pub(super) table: Option<Table>,
    /// What the next checkpoint will write.
    pub(super) pending: Delta,
    pub(super) buckets: Vec<Summary>,
}

impl Entries for View {
    fn get<T>(&self, key: &[u8], parse: impl FnOnce(&[u8]) -> Result<T>) -> Result<Option<T>> {
        match self.pending.get(key) {
            Some(value) => value.as_deref().map(parse).transpose(),
            None => self.table()?.get(key)?.map(|value| parse(verified(key, value.value())?)).transpose(),
        }
    }
}

impl View {
    fn table(&self) -> Result<&Table> {
        self.table.as_ref().ok_or_else(|| Fault::Io("the index is closed".into()))
    }

    /// Those of the last checkpoint.
    pub fn totals(&self) -> Result<Option<Totals>> {
        self.get(&Tag::Totals.key(&[], &[]), |value| Totals::from_bytes(value).ok_or_else(malformed))
    }

    /// Visits the entries in `keys`, in order and for as long as `visit` returns true.
    fn scan(&self, keys: Keys, mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>) -> Result<()> {
        let (low, high) = keys.into_inner();
        if low > high {
            return Ok(());
        }
        let mut newer = self.pending.range::<[u8], _>((Included(&*low), Included(&*high))).peekable();
        let mut visit = |key: &[u8], value: Option<&[u8]>| value.map_or(Ok(true), |value| visit(key, value));
        for entry in self.table()?.range(&*low..=&*high)? {
            let (key, value) = entry?;
            let key = key.value();
            let value = verified(key, value.value())?;
            let mut replaced = false;
            while let Some((newer_key, newer_value)) = newer.next_if(|(newer_key, _)| ***newer_key <= *key) {
                replaced = **newer_key == *key;
                if !visit(newer_key, newer_value.as_deref())? {
                    return Ok(());
                }
            }
            if !replaced && !visit(key, Some(value))? {
                return Ok(());
            }
        }
        for (key, value) in newer {
            if !visit(key, value.as_deref())? {
                break;
            }
        }
        Ok(())
    }

    /// The first `limit` things that `parse` makes of the entries in `keys`.
    pub fn list<T>(&self, keys: Keys, limit: usize, parse: fn(&[u8], &[u8]) -> Result<Option<T>>) -> Result<Vec<T>> {
        let mut found = Vec::new();
        if limit > 0 {
            self.scan(keys, |key, value| {
                found.extend(parse(key, value)?);
                Ok(found.len() < limit)
            })?;
        }
        Ok(found)
    }

    /// The summary of the entries under `tag` in `prefix`. `bucket` says where it is kept for a short prefix, and
    /// `of_entry` works it out for a longer one.
    pub fn summarize(
        &self,
        tag: Tag,
        prefix: Prefix,
        bucket: fn(&Address) -> usize,
        of_entry: fn(&[u8], &[u8]) -> Result<Summary>,
    ) -> Result<Summary> {
        let mut total = Summary::default();
        if prefix.bits() <= BUCKET_BITS {
            // A closed view has no buckets to trust.
            self.table()?;
            self.buckets[bucket(&prefix.first())..=bucket(&prefix.last())].iter().for_each(|part| total.add(*part));
        } else {
            self.scan(tag.keys_in(prefix), |key, value| {
                total.add(of_entry(key, value)?);
                Ok(true)
            })?;
        }
        Ok(total)
    }
}
