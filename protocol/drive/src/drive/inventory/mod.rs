//! Every generation that the tree needs or a device has: who has how much of it, and what keeps it here.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use skep_coding::PublicKey;
use skep_host::fields::Fields;

use super::content::{Generation, Hash, PIECES};
use super::record::Record;

/// Inventories are compared in this many parts, so that a reconnection sends only those that differ.
pub(super) const BUCKETS: usize = 1024;
/// 16 TiB of large files, or as many small ones as the tree takes.
const MOST_GENERATIONS: usize = 4 << 20;

/// The start of a device's Ethereum address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct DeviceId(pub [u8; 8]);

impl DeviceId {
    pub fn of(key: &PublicKey) -> DeviceId {
        DeviceId(key.owner().as_bytes().as_chunks().0[0])
    }
}

/// What one device has of a generation, synced to its disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Stock {
    /// Its first so many combinations. Fewer than [`PIECES`].
    pub rows: usize,
    pub is_whole: bool,
}

impl Stock {
    pub const NONE: Stock = Stock { rows: 0, is_whole: false };
    pub const WHOLE: Stock = Stock { rows: 0, is_whole: true };

    pub fn to_byte(self) -> u8 {
        self.rows as u8 | u8::from(self.is_whole) << 7
    }

    pub fn from_byte(byte: u8) -> Stock {
        Stock { rows: usize::from(byte & 0x7f).min(PIECES - 1), is_whole: byte >= 0x80 }
    }

    /// In rows.
    pub fn worth(self) -> usize {
        if self.is_whole { PIECES } else { self.rows }
    }

    pub fn with(self, more: Stock) -> Stock {
        Stock { rows: self.rows.max(more.rows), is_whole: self.is_whole || more.is_whole }
    }

    pub fn bytes(self, generation: &Generation) -> u64 {
        (self.rows * generation.piece_bytes() + if self.is_whole { generation.length } else { 0 }) as u64
    }
}

#[derive(Default)]
pub(super) struct Entry {
    /// 0 until the tree or a writer has named it.
    pub length: usize,
    /// How often current bodies, and old versions, name it.
    pub current_uses: u32,
    pub old_uses: u32,
    /// Open files and unflushed writes that need it.
    pub pins: u32,
    /// Of every device that has any, this one included.
    stocks: Vec<(DeviceId, u8)>,
    /// Whether the whole file is on this disk, be it only as cache.
    pub is_on_disk: bool,
    /// What this device is about to shrink to, and all that it confirms meanwhile.
    pub shrinking_to: Option<Stock>,
    /// Each member's rows under the present plan, once worked out.
    pub planned: Option<Box<[u8]>>,
    /// It has been unused since the present round of freeing began.
    pub is_doomed: bool,
}

impl Entry {
    pub fn is_used(&self) -> bool {
        self.current_uses + self.old_uses > 0
    }

    pub fn stock(&self, device: DeviceId) -> Stock {
        self.stocks.iter().find(|(other, _)| *other == device).map_or(Stock::NONE, |(_, byte)| Stock::from_byte(*byte))
    }
}

pub(super) fn bucket_of(hash: &Hash) -> usize {
    (usize::from(u16::from_be_bytes([hash.0[0], hash.0[1]])) * BUCKETS) >> 16
}

fn fingerprint(hash: &Hash, stock: Stock) -> u64 {
    let word = u64::from_be_bytes(hash.0.as_chunks().0[1]);
    if stock == Stock::NONE {
        0
    } else {
        (word ^ u64::from(stock.to_byte())).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29).wrapping_mul(word | 1)
    }
}

#[derive(Default)]
pub(super) struct Inventory {
    entries: BTreeMap<Hash, Entry>,
    digests: BTreeMap<DeviceId, Vec<u64>>,
    /// Those whose stocks differ from the notebook's.
    pub unsaved: BTreeSet<Hash>,
    /// Those that must be looked at again.
    pub due: BTreeSet<Hash>,
}

impl Inventory {
    pub fn get(&self, hash: &Hash) -> Option<&Entry> {
        self.entries.get(hash)
    }

    pub fn all(&self) -> impl Iterator<Item = (&Hash, &Entry)> {
        self.entries.iter()
    }

    pub fn after(&self, last: Option<Hash>) -> impl Iterator<Item = (&Hash, &Entry)> {
        self.entries.range((last.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded))
    }

    pub fn stock(&self, device: DeviceId, hash: &Hash) -> Stock {
        self.get(hash).map_or(Stock::NONE, |entry| entry.stock(device))
    }

    /// Changes an entry without making it due. One that is left with nothing to say is dropped.
    pub fn note<T>(&mut self, hash: Hash, change: impl FnOnce(&mut Entry) -> T) -> T {
        let entry = self.entries.entry(hash).or_default();
        let result = change(entry);
        entry.is_doomed &= !entry.is_used() && entry.pins == 0;
        if !entry.is_used() && entry.pins == 0 && entry.stocks.is_empty() && !entry.is_on_disk {
            self.entries.remove(&hash);
        }
        result
    }

    pub fn update<T>(&mut self, hash: Hash, change: impl FnOnce(&mut Entry) -> T) -> T {
        self.due.insert(hash);
        self.note(hash, change)
    }

    /// Forgets every plan, and makes everything due.
    pub fn replan(&mut self) {
        self.entries.values_mut().for_each(|entry| entry.planned = None);
        self.due = self.entries.keys().copied().collect();
    }

    pub fn recount(&mut self, old: Option<&Arc<Record>>, new: &Record) {
        let uses = |record: &Record| {
            let current = record.bodies.iter().map(|body| (body.content.clone(), true));
            current.chain(record.past.iter().map(|past| (past.body.content.clone(), false))).collect::<Vec<_>>()
        };
        let (mut gone, mut come) = (old.map(|old| uses(old)).unwrap_or_default(), uses(new));
        come.retain(|used| gone.iter().position(|other| other == used).map(|place| gone.swap_remove(place)).is_none());
        for ((content, is_current), step) in come.iter().map(|used| (used, 1)).chain(gone.iter().map(|used| (used, -1)))
        {
            for Generation { hash, length } in content.generations() {
                self.update(hash, |entry| {
                    let uses = if *is_current { &mut entry.current_uses } else { &mut entry.old_uses };
                    (*uses, entry.length) = (uses.saturating_add_signed(step), length);
                });
            }
        }
    }

    /// Returns whether that is news.
    pub fn set_stock(&mut self, device: DeviceId, hash: Hash, stock: Stock) -> bool {
        let old = self.stock(device, &hash);
        if old == stock || (self.entries.len() >= MOST_GENERATIONS && self.get(&hash).is_none()) {
            return false;
        }
        self.digests.entry(device).or_insert_with(|| vec![0; BUCKETS])[bucket_of(&hash)] ^=
            fingerprint(&hash, old) ^ fingerprint(&hash, stock);
        self.unsaved.insert(hash);
        self.update(hash, |entry| {
            entry.stocks.retain(|(other, _)| *other != device);
            entry.stocks.extend((stock != Stock::NONE).then_some((device, stock.to_byte())));
        });
        true
    }

    pub fn digests(&self, device: DeviceId) -> Vec<u64> {
        self.digests.get(&device).cloned().unwrap_or_else(|| vec![0; BUCKETS])
    }

    /// The generations in a bucket of which a device has any.
    pub fn bucket(&self, device: DeviceId, bucket: usize) -> Vec<Hash> {
        let mut first = [0; 32];
        first[..2].copy_from_slice(&((bucket << 16) / BUCKETS).to_be_bytes()[size_of::<usize>() - 2..]);
        let inside = self.entries.range(Hash(first)..).take_while(|(hash, _)| bucket_of(hash) == bucket);
        inside.filter(|(_, entry)| entry.stock(device) != Stock::NONE).map(|(hash, _)| *hash).collect()
    }

    /// Drops the stocks of every device that is not `kept`.
    pub fn retain_devices(&mut self, kept: impl Fn(DeviceId) -> bool) {
        for device in self.digests.keys().copied().filter(|device| !kept(*device)).collect::<Vec<_>>() {
            for hash in (0..BUCKETS).flat_map(|bucket| self.bucket(device, bucket)).collect::<Vec<_>>() {
                self.set_stock(device, hash, Stock::NONE);
            }
            self.digests.remove(&device);
        }
    }

    /// The stocks of a generation as they are stored, with `device` having `stock`.
    pub fn encode(&self, hash: &Hash, device: DeviceId, stock: Stock) -> Option<Vec<u8>> {
        let others =
            self.get(hash).into_iter().flat_map(|entry| &entry.stocks).filter(|(other, _)| *other != device).copied();
        let all = others.chain((stock != Stock::NONE).then_some((device, stock.to_byte())));
        Some(all.flat_map(|(device, byte)| device.0.into_iter().chain([byte])).collect::<Vec<u8>>())
            .filter(|bytes| !bytes.is_empty())
    }

    pub fn load(&mut self, hash: Hash, stored: &[u8]) {
        let mut fields = Fields(stored);
        while let (Some(device), Some([byte])) = (fields.take(), fields.take()) {
            self.set_stock(DeviceId(device), hash, Stock::from_byte(byte));
        }
        self.unsaved.remove(&hash);
    }
}
