//! Every generation that the tree needs or a device has: who holds how much of it, and what keeps it here.
//!
//! It does no I/O. Whatever changes in it is queued for those that must act on it: the flusher, the balancer, and each
//! linked device.

mod cache;
mod damage;
mod holding;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use parking_lot::Mutex;
use skep_coding::PublicKey;

use tokio::sync::Notify;

use self::cache::Cache;
pub use self::damage::Damage;
pub use self::holding::{DeviceId, Holding};
use super::content::{Generation, Hash, PIECES};
use super::tree::{Change, Record};

/// Inventories are compared in this many parts, so that a reconnection sends only those that differ.
pub const BUCKETS: usize = 1024;
/// 16 TiB of large files, or as many small ones as the tree takes.
const MOST_GENERATIONS: usize = 4 << 20;

#[derive(Default)]
pub struct Entry {
    /// 0 until the tree or a writer has named it.
    length: usize,
    /// How often current bodies, and old versions, name it.
    current_uses: u32,
    old_uses: u32,
    /// Open files and unflushed writes that need it.
    pins: u32,
    /// Of every device that has any, this one included.
    holdings: Vec<(DeviceId, u8)>,
    is_on_disk: bool,
    /// What this device is about to shrink to, and all that it confirms meanwhile.
    shrinking_to: Option<Holding>,
    planned: Option<Box<[u8]>>,
    /// It has been unused since the present round of freeing began.
    is_doomed: bool,
}

impl Entry {
    pub fn is_used(&self) -> bool {
        self.current_uses + self.old_uses > 0
    }

    /// Whether more than old versions name it.
    pub fn is_current(&self) -> bool {
        self.current_uses > 0
    }

    pub fn is_pinned(&self) -> bool {
        self.pins > 0
    }

    /// Whether the whole file is on this disk, be it only as cache.
    pub fn is_on_disk(&self) -> bool {
        self.is_on_disk
    }

    /// Each member's rows under the present plan, once worked out.
    pub fn planned(&self) -> Option<&[u8]> {
        self.planned.as_deref()
    }

    pub fn holding(&self, device: DeviceId) -> Holding {
        let found = self.holdings.iter().find(|(other, _)| *other == device);
        found.map_or(Holding::NONE, |(_, byte)| Holding::from_byte(*byte))
    }
}

/// Keeps what this device has of a generation from being deleted.
pub struct Pin {
    generation: Generation,
    dropped: Arc<DroppedPins>,
}

/// They wait here for [`Inventory::release_pins`], so that a pin can be dropped with or without the state's lock.
#[derive(Default)]
struct DroppedPins {
    hashes: Mutex<Vec<Hash>>,
    alarm: Arc<Notify>,
}

impl Pin {
    pub fn generation(&self) -> Generation {
        self.generation
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.dropped.hashes.lock().push(self.generation.hash);
        self.dropped.alarm.notify_one();
    }
}

/// By the first bits of the hash.
fn bucket_of(hash: &Hash) -> usize {
    (usize::from(u16::from_be_bytes([hash.0[0], hash.0[1]])) * BUCKETS) >> 16
}

/// A bucket's digest is the XOR of these. They are compared between devices, so the mixing must never change.
fn fingerprint(hash: &Hash, holding: Holding) -> u64 {
    let word = u64::from_be_bytes(hash.0.as_chunks().0[1]);
    let mixed = (word ^ u64::from(holding.to_byte())).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29);
    if holding == Holding::NONE { 0 } else { mixed.wrapping_mul(word | 1) }
}

#[derive(Default)]
pub struct Inventory {
    own: DeviceId,
    entries: BTreeMap<Hash, Entry>,
    digests: BTreeMap<DeviceId, Vec<u64>>,
    cache: Cache,
    dropped_pins: Arc<DroppedPins>,
    /// Those whose holdings differ from the notebook's.
    unsaved: BTreeSet<Hash>,
    /// Those of which the notebook may still claim more than this device does.
    lowered: BTreeSet<Hash>,
    /// For each linked device, those whose holding here it has not been told.
    untold: BTreeMap<DeviceId, BTreeSet<Hash>>,
    /// Those that the balancer must look at again.
    due: BTreeSet<Hash>,
    /// Used ones that are not yet as the plan says on every device.
    unsettled: BTreeSet<Hash>,
    /// Those that are here and that nothing names, waiting for the next round of freeing.
    unused: BTreeSet<Hash>,
}

/// Reading.
impl Inventory {
    pub fn new(own: &PublicKey, unpinned: Arc<Notify>) -> Inventory {
        let dropped_pins = Arc::new(DroppedPins { hashes: Mutex::default(), alarm: unpinned });
        Inventory { own: DeviceId::of(own), dropped_pins, ..Inventory::default() }
    }

    pub fn get(&self, hash: &Hash) -> Option<&Entry> {
        self.entries.get(hash)
    }

    pub fn generation(&self, hash: Hash) -> Option<Generation> {
        self.get(&hash).map(|entry| Generation { hash, length: entry.length })
    }

    /// The same, if the tree names it.
    pub fn used(&self, hash: Hash) -> Option<Generation> {
        self.get(&hash).filter(|entry| entry.is_used()).map(|entry| Generation { hash, length: entry.length })
    }

    pub fn all(&self) -> impl Iterator<Item = (Generation, &Entry)> {
        self.entries.iter().map(|(hash, entry)| (Generation { hash: *hash, length: entry.length }, entry))
    }

    /// The first used generation after `last` that this device answers for.
    pub fn next_held(&self, last: Option<Hash>) -> Option<(Generation, Holding)> {
        let mut rest = self.entries.range((last.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
        let (hash, entry) = rest.find(|(_, entry)| entry.is_used() && entry.holding(self.own) != Holding::NONE)?;
        Some((Generation { hash: *hash, length: entry.length }, entry.holding(self.own)))
    }

    pub fn holding(&self, device: DeviceId, hash: &Hash) -> Holding {
        self.get(hash).map_or(Holding::NONE, |entry| entry.holding(device))
    }

    pub fn own(&self, hash: &Hash) -> Holding {
        self.holding(self.own, hash)
    }

    pub fn has_any(&self, device: PublicKey, hash: &Hash) -> bool {
        self.holding(DeviceId::of(&device), hash) != Holding::NONE
    }

    /// By count, whether these devices hold enough of a generation to decode it.
    pub fn is_enough(&self, devices: impl Iterator<Item = PublicKey>, hash: &Hash) -> bool {
        devices.map(|key| self.holding(DeviceId::of(&key), hash).worth()).sum::<usize>() >= PIECES
    }

    /// What another device may count on before it shrinks. What the tree has no use for may be freed at any time.
    pub fn confirmed(&self, hash: &Hash) -> Holding {
        let used = self.get(hash).filter(|entry| entry.is_used());
        used.map_or(Holding::NONE, |entry| entry.shrinking_to.unwrap_or(entry.holding(self.own)))
    }

    pub fn is_on_disk(&self, hash: &Hash) -> bool {
        self.get(hash).is_some_and(Entry::is_on_disk)
    }

    pub fn cache(&self) -> &Cache {
        &self.cache
    }
}

/// Uses, pins and holdings.
impl Inventory {
    /// An entry that is left with nothing to say is dropped.
    fn change<T>(&mut self, hash: Hash, change: impl FnOnce(&mut Entry) -> T) -> T {
        let entry = self.entries.entry(hash).or_default();
        let result = change(entry);
        let is_needed = entry.is_used() || entry.is_pinned();
        entry.is_doomed &= !is_needed;
        if !is_needed && entry.holdings.is_empty() && !entry.is_on_disk {
            self.entries.remove(&hash);
        }
        result
    }

    /// Brings the use counts into step with a change of the tree.
    pub fn recount(&mut self, change: &Change) {
        let uses = |record: &Record| {
            let current = record.bodies.iter().map(|body| (body.content.clone(), true));
            current.chain(record.past.iter().map(|past| (past.body.content.clone(), false))).collect::<Vec<_>>()
        };
        let mut gone = change.old.as_deref().map(uses).unwrap_or_default();
        let mut come = uses(&change.new);
        // What is in both is left alone, so that renaming a large file makes nothing due.
        come.retain(|used| gone.iter().position(|other| other == used).map(|place| gone.swap_remove(place)).is_none());
        let steps = come.iter().map(|used| (used, 1)).chain(gone.iter().map(|used| (used, -1)));
        for ((content, is_current), step) in steps {
            for Generation { hash, length } in content.generations() {
                self.make_due(hash);
                self.change(hash, |entry| {
                    let uses = if *is_current { &mut entry.current_uses } else { &mut entry.old_uses };
                    *uses = uses.saturating_add_signed(step);
                    entry.length = length;
                });
            }
        }
    }

    pub fn pin(&mut self, generation: Generation) -> Pin {
        self.change(generation.hash, |entry| {
            entry.pins += 1;
            entry.length = generation.length;
        });
        self.review_cache(generation.hash);
        Pin { generation, dropped: self.dropped_pins.clone() }
    }

    /// Counts off the pins that have been dropped. Returns the generations that are left with none.
    pub fn release_pins(&mut self) -> Vec<Hash> {
        let mut hashes = std::mem::take(&mut *self.dropped_pins.hashes.lock());
        for hash in &hashes {
            self.make_due(*hash);
            self.change(*hash, |entry| entry.pins -= 1);
            self.review_cache(*hash);
        }
        hashes.retain(|hash| !self.get(hash).is_some_and(Entry::is_pinned));
        hashes
    }

    /// Puts a generation last in the cache's order if it is cache, and takes it out if not.
    pub fn review_cache(&mut self, hash: Hash) {
        let is_cache = |entry: &&Entry| entry.is_on_disk && !entry.holding(self.own).is_whole && !entry.is_pinned();
        let length = self.get(&hash).filter(is_cache).map(|entry| entry.length as u64);
        self.cache.set(hash, length);
    }

    pub fn add_whole_file(&mut self, hash: Hash) {
        self.change(hash, |entry| entry.is_on_disk = true);
    }

    /// Neither counts on the file of the whole generation nor claims it any longer.
    pub fn drop_whole_file(&mut self, hash: Hash) {
        self.change(hash, |entry| entry.is_on_disk = false);
        self.set_own(hash, Holding { is_whole: false, ..self.own(&hash) });
        self.review_cache(hash);
    }

    pub fn set_own(&mut self, hash: Hash, holding: Holding) {
        if !holding.includes(self.own(&hash)) {
            self.lowered.insert(hash);
        }
        if self.set_holding(self.own, hash, holding) {
            self.untold.values_mut().for_each(|untold| _ = untold.insert(hash));
            self.review_cache(hash);
        }
    }

    /// Returns whether that is news.
    fn set_holding(&mut self, device: DeviceId, hash: Hash, holding: Holding) -> bool {
        let old = self.holding(device, &hash);
        if old == holding || (self.entries.len() >= MOST_GENERATIONS && self.get(&hash).is_none()) {
            return false;
        }
        self.digests.entry(device).or_insert_with(|| vec![0; BUCKETS])[bucket_of(&hash)] ^=
            fingerprint(&hash, old) ^ fingerprint(&hash, holding);
        self.unsaved.insert(hash);
        self.make_due(hash);
        self.change(hash, |entry| {
            entry.holdings.retain(|(other, _)| *other != device);
            entry.holdings.extend((holding != Holding::NONE).then_some((device, holding.to_byte())));
        });
        true
    }
}

/// The balancer's queue, and freeing.
impl Inventory {
    pub fn make_due(&mut self, hash: Hash) {
        self.due.insert(hash);
    }

    /// After a change in which devices can take a share.
    pub fn make_unsettled_due(&mut self) {
        self.due.extend(&self.unsettled);
    }

    pub fn has_due(&self) -> bool {
        !self.due.is_empty()
    }

    pub fn pop_due(&mut self) -> Option<Hash> {
        self.due.pop_first()
    }

    pub fn set_settled(&mut self, hash: Hash, is_settled: bool) {
        _ = if is_settled { self.unsettled.remove(&hash) } else { self.unsettled.insert(hash) };
    }

    pub fn is_settled(&self) -> bool {
        self.unsettled.is_empty() && self.due.is_empty()
    }

    /// Each member's rows, which are worked out once for each plan.
    pub fn planned(&mut self, hash: Hash, work_out: impl FnOnce() -> Vec<usize>) -> Box<[u8]> {
        let work_out = || work_out().into_iter().map(|rows| rows as u8).collect();
        self.change(hash, |entry| entry.planned.get_or_insert_with(work_out).clone())
    }

    /// Makes everything due, for a new plan.
    pub fn forget_planned(&mut self) {
        self.entries.values_mut().for_each(|entry| entry.planned = None);
        self.due = self.entries.keys().copied().collect();
    }

    pub fn set_shrinking(&mut self, hash: Hash, to: Option<Holding>) {
        self.change(hash, |entry| entry.shrinking_to = to);
    }

    /// Of a generation that the tree does not name.
    pub fn note_unused(&mut self, hash: Hash) {
        self.unsettled.remove(&hash);
        let is_here = |entry: &Entry| entry.is_on_disk || entry.holding(self.own) != Holding::NONE;
        if self.get(&hash).is_some_and(|entry| is_here(entry) && !entry.is_pinned() && !entry.is_doomed) {
            self.unused.insert(hash);
        }
    }

    pub fn has_unused(&self) -> bool {
        !self.unused.is_empty()
    }

    /// Marks the unused generations for a round of freeing. A use or a pin clears the mark.
    pub fn doom_unused(&mut self) -> BTreeSet<Hash> {
        let doomed = std::mem::take(&mut self.unused);
        doomed.iter().for_each(|hash| self.change(*hash, |entry| entry.is_doomed = true));
        doomed
    }

    /// Gives up all of a generation if it is still marked, and returns whether it was.
    pub fn give_up_doomed(&mut self, hash: Hash) -> bool {
        let is_doomed = self.change(hash, |entry| std::mem::take(&mut entry.is_doomed));
        if is_doomed {
            self.drop_whole_file(hash);
            self.set_own(hash, Holding::NONE);
        }
        is_doomed
    }
}

/// The other devices.
impl Inventory {
    pub fn digests(&self, device: DeviceId) -> Vec<u64> {
        self.digests.get(&device).cloned().unwrap_or_else(|| vec![0; BUCKETS])
    }

    /// The generations in a bucket of which a device has any.
    pub fn bucket(&self, device: DeviceId, bucket: usize) -> Vec<Hash> {
        let mut first = [0; 32];
        first[..2].copy_from_slice(&(((bucket << 16) / BUCKETS) as u16).to_be_bytes());
        let inside = self.entries.range(Hash(first)..).take_while(|(hash, _)| bucket_of(hash) == bucket);
        inside.filter(|(_, entry)| entry.holding(device) != Holding::NONE).map(|(hash, _)| *hash).collect()
    }

    /// Returns this device's digests, and from now on collects for `device` what changes in them.
    pub fn start_telling(&mut self, device: DeviceId) -> Vec<u64> {
        self.untold.insert(device, BTreeSet::new());
        self.digests(self.own)
    }

    pub fn stop_telling(&mut self, device: DeviceId) {
        self.untold.remove(&device);
    }

    pub fn pop_untold(&mut self, device: DeviceId) -> Option<Hash> {
        self.untold.get_mut(&device)?.pop_first()
    }

    /// Takes a device's word for its holdings. In `buckets`, it has none but those that it has `told`.
    pub fn hear(
        &mut self,
        device: DeviceId,
        buckets: impl Iterator<Item = usize>,
        told: impl Iterator<Item = (Hash, Holding)>,
    ) {
        let cleared = buckets.flat_map(|bucket| self.bucket(device, bucket)).map(|hash| (hash, Holding::NONE));
        let mut holdings: BTreeMap<Hash, Holding> = cleared.collect();
        holdings.extend(told);
        holdings.into_iter().for_each(|(hash, holding)| _ = self.set_holding(device, hash, holding));
    }

    /// Forgets every device but these.
    pub fn retain_devices(&mut self, paired: &BTreeSet<DeviceId>) {
        self.untold.retain(|device, _| paired.contains(device));
        for device in self.digests.keys().copied().filter(|device| !paired.contains(device)).collect::<Vec<_>>() {
            self.hear(device, 0..BUCKETS, std::iter::empty());
            self.digests.remove(&device);
        }
    }
}

/// The notebook.
impl Inventory {
    pub fn has_unsaved(&self) -> bool {
        !self.unsaved.is_empty()
    }

    pub fn take_unsaved(&mut self) -> BTreeSet<Hash> {
        std::mem::take(&mut self.unsaved)
    }

    /// After a flush has failed.
    pub fn put_back_unsaved(&mut self, hashes: BTreeSet<Hash>) {
        self.unsaved.extend(hashes);
    }

    /// Whether the notebook may still claim more of a generation than this device does.
    pub fn is_lowered(&self, hash: &Hash) -> bool {
        self.lowered.contains(hash)
    }

    /// After a flush, which has synced these additions to this device's holdings, and saved the holdings with them.
    pub fn note_flushed(&mut self, gains: &BTreeMap<Hash, Holding>) {
        for (hash, gain) in gains.iter().filter(|(_, gain)| **gain != Holding::NONE) {
            // A whole copy may have been found damaged meanwhile. The notebook then claims too much.
            let is_lost = gain.is_whole && !self.is_on_disk(hash);
            let is_unsaved = is_lost || self.unsaved.contains(hash);
            self.set_own(*hash, self.own(hash).with(Holding { is_whole: gain.is_whole && !is_lost, ..*gain }));
            _ = if is_unsaved { self.unsaved.insert(*hash) } else { self.unsaved.remove(hash) };
        }
        self.lowered.retain(|hash| self.unsaved.contains(hash));
    }

    /// The holdings of a generation as they are stored, with `gain` added to this device's. `None` if there are none.
    pub fn encode(&self, hash: &Hash, gain: Holding) -> Option<Vec<u8>> {
        let own = self.own(hash).with(gain);
        let others = self.get(hash).into_iter().flat_map(|entry| &entry.holdings).filter(|(it, _)| *it != self.own);
        let all = others.copied().chain((own != Holding::NONE).then_some((self.own, own.to_byte())));
        let bytes: Vec<u8> = all.flat_map(|(device, byte)| device.0.into_iter().chain([byte])).collect();
        (!bytes.is_empty()).then_some(bytes)
    }

    pub fn load(&mut self, hash: Hash, stored: &[u8]) {
        for [device @ .., byte] in stored.as_chunks::<{ size_of::<DeviceId>() + 1 }>().0 {
            self.set_holding(DeviceId(*device), hash, Holding::from_byte(*byte));
        }
        self.unsaved.remove(&hash);
    }
}
