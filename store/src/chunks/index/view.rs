//! What readers see: the last checkpoint under an overlay of later changes. All of it is durable.

use std::collections::BTreeMap;
use std::ops::Bound::Included;

use redb::{ReadOnlyTable, ReadableTable};
use skep_coding::Address;
use skep_protocol::world::Summary;
use skep_protocol::{Holding, Lease, LeaseId, Prefix};

use super::entry::{Blob, Entries, Known, Tag, field, holding_of};
use super::fault::{Fault, Result};

/// Changed entries. `None` is a removal.
pub(super) type Overlay = BTreeMap<Blob, Option<Blob>>;
pub(super) type Table = ReadOnlyTable<&'static [u8], &'static [u8]>;

/// Prefixes up to this long are summarized without a scan.
const BUCKET_BITS: usize = 12;
/// Those of holdings, then those of releases.
pub(super) const BUCKETS: usize = 2 << BUCKET_BITS;

pub(super) fn holding_bucket(address: &Address) -> usize {
    usize::from(u16::from_be_bytes([address.as_bytes()[0], address.as_bytes()[1]])) >> (16 - BUCKET_BITS)
}

pub(super) fn release_bucket(position: &Address) -> usize {
    BUCKETS / 2 + holding_bucket(position)
}

/// The last four bytes of every value in redb, which checks its own pages only when it repairs a file.
pub(super) fn seal(key: &[u8], value: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key);
    hasher.update(value);
    hasher.finalize().to_le_bytes()
}

fn unseal<'a>(key: &[u8], sealed: &'a [u8]) -> Result<&'a [u8]> {
    let parts = sealed.split_last_chunk().filter(|(value, checksum)| seal(key, value) == **checksum);
    Ok(parts.ok_or_else(|| Fault::damaged("an entry fails its checksum"))?.0)
}

#[derive(Default)]
pub(super) struct View {
    /// `None` while the index is closed.
    pub table: Option<Table>,
    pub overlay: Overlay,
    pub buckets: Vec<Summary>,
}

impl Entries for View {
    fn get<T>(&self, key: &[u8], parse: impl FnOnce(&[u8]) -> Result<T>) -> Result<Option<T>> {
        match self.overlay.get(key) {
            Some(value) => value.as_deref().map(parse).transpose(),
            None => self.table()?.get(key)?.map(|value| parse(unseal(key, value.value())?)).transpose(),
        }
    }
}

impl View {
    fn table(&self) -> Result<&Table> {
        self.table.as_ref().ok_or_else(|| Fault::Io("the index is closed".into()))
    }

    /// Visits the entries between two keys, both included, in order and for as long as `visit` returns true.
    fn scan(&self, (low, high): (Blob, Blob), mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>) -> Result<()> {
        if low > high {
            return Ok(());
        }
        let mut newer = self.overlay.range::<[u8], _>((Included(&*low), Included(&*high))).peekable();
        let mut visit = |key: &[u8], value: Option<&[u8]>| value.map_or(Ok(true), |value| visit(key, value));
        for entry in self.table()?.range(&*low..=&*high)? {
            let (key, value) = entry?;
            let (key, value) = (key.value(), unseal(key.value(), value.value())?);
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

    /// The first `limit` things that `parse` makes of the entries in `span`.
    pub fn list<T>(
        &self,
        span: (Blob, Blob),
        limit: usize,
        parse: impl Fn(&[u8], &[u8]) -> Result<Option<T>>,
    ) -> Result<Vec<T>> {
        let mut found = Vec::new();
        if limit > 0 {
            self.scan(span, |key, value| {
                found.extend(parse(key, value)?);
                Ok(found.len() < limit)
            })?;
        }
        Ok(found)
    }

    /// Holdings under [`Tag::Chunk`] or [`Tag::Root`].
    pub fn holdings(&self, tag: Tag, prefix: Prefix, after: Option<Holding>, limit: usize) -> Result<Vec<Holding>> {
        let (mut low, high) = span(tag, prefix);
        if let Some(after) = after {
            low = low.max(tag.key(after.address.as_bytes(), &[&after.lease.0[..], &[0]].concat()));
        }
        self.list((low, high), limit, parse_holding)
    }

    pub fn open_leases(&self, from: LeaseId, limit: usize) -> Result<Vec<Lease>> {
        self.list((Tag::Open.key(&from.0, &[]), Tag::Open.span(&[]).1), limit, parse_lease)
    }

    pub fn releases(&self, prefix: Prefix, limit: usize) -> Result<Vec<Lease>> {
        self.list(span(Tag::Released, prefix), limit, parse_lease)
    }

    pub fn summarize_holdings(&self, prefix: Prefix) -> Result<Summary> {
        self.summarize(Tag::Chunk, prefix, holding_bucket, |key, value| {
            Ok(parse_holding(key, value)?.as_ref().map(Summary::of_holding).unwrap_or_default())
        })
    }

    pub fn summarize_releases(&self, prefix: Prefix) -> Result<Summary> {
        self.summarize(Tag::Released, prefix, release_bucket, |key, _| {
            Ok(Summary::of_release(&LeaseId(field(key, 1)?)))
        })
    }

    fn summarize(
        &self,
        tag: Tag,
        prefix: Prefix,
        bucket: fn(&Address) -> usize,
        digest: fn(&[u8], &[u8]) -> Result<Summary>,
    ) -> Result<Summary> {
        let mut total = Summary::default();
        if prefix.bits() <= BUCKET_BITS {
            self.table()?;
            self.buckets[bucket(&prefix.first())..=bucket(&prefix.last())].iter().for_each(|part| total.add(*part));
        } else {
            self.scan(span(tag, prefix), |key, value| {
                total.add(digest(key, value)?);
                Ok(true)
            })?;
        }
        Ok(total)
    }
}

fn span(tag: Tag, prefix: Prefix) -> (Blob, Blob) {
    (tag.span(prefix.first().as_bytes()).0, tag.span(prefix.last().as_bytes()).1)
}

// Passes over the entries of the chunks themselves, whose keys have no lease.
fn parse_holding(key: &[u8], value: &[u8]) -> Result<Option<Holding>> {
    (key.len() > 1 + 32).then(|| holding_of(key, value)).transpose()
}

fn parse_lease(_: &[u8], value: &[u8]) -> Result<Option<Lease>> {
    Ok(Some(Known::from_bytes(value)?.lease))
}
