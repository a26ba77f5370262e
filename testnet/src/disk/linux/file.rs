//! One file of a bad disk: what programs see of it, and what would outlast a loss of power.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use fuser::Errno;
use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

pub(super) const PAGE_BYTES: u64 = 4096;
pub(super) const SECTOR_BYTES: u64 = 512;
/// The chance that an unsynced sector was written, drawn for each file. With even odds alone, a long write would never
/// be lost whole or kept whole.
const CHANCES: [f64; 5] = [0.0, 0.5, 0.5, 0.9, 1.0];

type Page = [u8; PAGE_BYTES as usize];
static ZEROS: Page = [0; PAGE_BYTES as usize];

/// Pages are shared until they are written, so a copy is cheap. One that is absent is a hole.
#[derive(Clone, Default)]
struct Content {
    pages: BTreeMap<u64, Arc<Page>>,
    length: u64,
}

#[derive(Clone, Default)]
pub(super) struct File {
    seen: Content,
    synced: Content,
    /// The pages that the next sync writes.
    dirty: BTreeSet<u64>,
    /// The pages with a bad sector. Linux reads a page whole or not at all.
    bad: BTreeSet<u64>,
}

/// The part of a range of bytes that lies in one page.
struct Piece {
    page: u64,
    within: Range<usize>,
}

fn pieces(bytes: Range<u64>) -> impl Iterator<Item = Piece> {
    let pages = if bytes.is_empty() { 0..0 } else { bytes.start / PAGE_BYTES..bytes.end.div_ceil(PAGE_BYTES) };
    pages.map(move |page| {
        let start = page * PAGE_BYTES;
        Piece { page, within: bytes.start.saturating_sub(start) as usize..(bytes.end - start).min(PAGE_BYTES) as usize }
    })
}

impl Content {
    fn page(&self, page: u64) -> &Page {
        self.pages.get(&page).map_or(&ZEROS, |page| page)
    }

    fn page_mut(&mut self, page: u64) -> &mut Page {
        Arc::make_mut(self.pages.entry(page).or_insert_with(|| Arc::new(ZEROS)))
    }

    fn take_page(&mut self, from: &Content, page: u64) {
        match from.pages.get(&page) {
            Some(bytes) => self.pages.insert(page, bytes.clone()),
            None => self.pages.remove(&page),
        };
    }

    /// What lies past the end must read as zeros when the file grows again.
    fn set_length(&mut self, length: u64) {
        self.length = length;
        self.pages.split_off(&length.div_ceil(PAGE_BYTES));
        let tail = (length % PAGE_BYTES) as usize;
        if self.page(length / PAGE_BYTES)[tail..] != ZEROS[tail..] {
            self.page_mut(length / PAGE_BYTES)[tail..].fill(0);
        }
    }
}

impl File {
    pub fn length(&self) -> u64 {
        self.seen.length
    }

    pub fn page_count(&self) -> u64 {
        self.seen.pages.len() as u64
    }

    /// What programs see, by offset, without the holes. The last page may reach past the end.
    pub fn pages(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.seen.pages.iter().map(|(page, bytes)| (page * PAGE_BYTES, &bytes[..]))
    }

    /// Stops short before a bad page, and fails at one.
    pub fn read(&self, offset: u64, count: u64) -> Result<Vec<u8>, Errno> {
        let mut bytes = Vec::new();
        for piece in pieces(offset..offset.saturating_add(count).min(self.length())) {
            if self.bad.contains(&piece.page) {
                return if bytes.is_empty() { Err(Errno::EIO) } else { Ok(bytes) };
            }
            bytes.extend_from_slice(&self.seen.page(piece.page)[piece.within]);
        }
        Ok(bytes)
    }

    /// Takes at most `room` new pages. Stops short before a page that cannot be written, and fails at one.
    pub fn write(&mut self, offset: u64, bytes: &[u8], room: u64) -> Result<usize, Errno> {
        let most_pages = self.page_count() + room;
        let mut written = 0;
        for piece in pieces(offset..offset + bytes.len() as u64) {
            let is_full = self.page_count() >= most_pages && !self.seen.pages.contains_key(&piece.page);
            if is_full || self.must_read_bad_page(&piece) {
                let error = if is_full { Errno::ENOSPC } else { Errno::EIO };
                return if written == 0 { Err(error) } else { Ok(written) };
            }
            let source = &bytes[written..written + piece.within.len()];
            self.seen.page_mut(piece.page)[piece.within].copy_from_slice(source);
            self.touch(piece.page);
            written += source.len();
            self.seen.length = self.length().max(offset + written as u64);
        }
        Ok(written)
    }

    /// Makes a hole. Only whole pages are freed.
    pub fn punch(&mut self, bytes: Range<u64>) -> Result<(), Errno> {
        let present = self.seen.pages.range(bytes.start / PAGE_BYTES..bytes.end.div_ceil(PAGE_BYTES));
        let clip = |page: &u64| pieces(bytes.start.max(page * PAGE_BYTES)..bytes.end.min((page + 1) * PAGE_BYTES));
        let punched: Vec<Piece> = present.flat_map(|(page, _)| clip(page)).collect();
        if punched.iter().any(|piece| self.must_read_bad_page(piece)) {
            return Err(Errno::EIO);
        }
        for piece in punched {
            if piece.within.len() == ZEROS.len() {
                self.seen.pages.remove(&piece.page);
            } else {
                self.seen.page_mut(piece.page)[piece.within].fill(0);
            }
            self.touch(piece.page);
        }
        Ok(())
    }

    /// Fills the holes in a range, if `room` pages are enough.
    pub fn allocate(&mut self, bytes: Range<u64>, room: u64) -> Result<(), Errno> {
        let pages = pieces(bytes.clone()).map(|piece| piece.page);
        let holes: Vec<u64> =
            pages.filter(|page| !self.seen.pages.contains_key(page)).take(room as usize + 1).collect();
        if holes.len() as u64 > room {
            return Err(Errno::ENOSPC);
        }
        for page in holes {
            self.seen.page_mut(page);
            self.touch(page);
        }
        self.seen.length = self.length().max(bytes.end);
        Ok(())
    }

    pub fn set_length(&mut self, length: u64) -> Result<(), Errno> {
        if length < self.length() {
            self.punch(length..self.length().next_multiple_of(PAGE_BYTES))?;
        }
        self.seen.length = length;
        Ok(())
    }

    pub fn has_data_to_write(&self) -> bool {
        self.dirty.iter().any(|page| self.seen.pages.contains_key(page))
    }

    pub fn sync(&mut self) {
        for page in std::mem::take(&mut self.dirty) {
            self.synced.take_page(&self.seen, page);
        }
        self.synced.set_length(self.seen.length);
    }

    /// Linux marks the pages clean, so no later sync writes them. Holes and the length are not lost with them.
    pub fn fail_sync(&mut self) {
        self.dirty.retain(|page| !self.seen.pages.contains_key(page));
    }

    /// Clean pages are read from the disk again, which shows what a failed sync has lost.
    pub fn evict(&mut self) {
        let clean: Vec<u64> = self.seen.pages.keys().copied().filter(|page| !self.dirty.contains(page)).collect();
        for page in clean {
            self.seen.take_page(&self.synced, page);
        }
        self.seen.set_length(self.seen.length);
    }

    /// Each unsynced sector is old or new, and so is the length.
    pub fn cut_power(&mut self, rng: &mut ChaCha8Rng) {
        let chance = *CHANCES.choose(rng).expect("there are chances");
        let length = if rng.random_bool(chance) { self.seen.length } else { self.synced.length };
        for page in std::mem::take(&mut self.dirty) {
            if !self.seen.pages.contains_key(&page) {
                // A block is freed whole, and a truncation happens with its new length or not at all.
                if page * PAGE_BYTES < self.seen.length && rng.random_bool(chance) {
                    self.synced.pages.remove(&page);
                }
                continue;
            }
            let old = self.synced.page_mut(page).chunks_mut(SECTOR_BYTES as usize);
            for (old, new) in old.zip(self.seen.page(page).chunks(SECTOR_BYTES as usize)) {
                if rng.random_bool(chance) {
                    old.copy_from_slice(new);
                }
            }
        }
        self.synced.set_length(length);
        self.seen = self.synced.clone();
    }

    /// What a snapshot of a running machine has: all that programs see, on a sound disk.
    pub fn copy(&self) -> File {
        File { seen: self.seen.clone(), synced: self.seen.clone(), ..File::default() }
    }

    /// The offsets of the pages that could go bad and be missed: those on the disk that hold anything.
    pub fn spoilable(&self) -> impl Iterator<Item = u64> {
        let is_sound = |page: &u64| !self.dirty.contains(page) && !self.bad.contains(page);
        let pages = self.synced.pages.iter().filter(move |(page, bytes)| is_sound(page) && bytes[..] != ZEROS[..]);
        pages.map(|(page, _)| page * PAGE_BYTES)
    }

    pub fn spoil(&mut self, offset: u64) {
        self.bad.insert(offset / PAGE_BYTES);
    }

    pub fn mend(&mut self) {
        self.bad.clear();
    }

    /// To change a part of a page, Linux first reads the rest.
    fn must_read_bad_page(&self, piece: &Piece) -> bool {
        let used = self.length().saturating_sub(piece.page * PAGE_BYTES).min(PAGE_BYTES) as usize;
        self.bad.contains(&piece.page) && (piece.within.start > 0 || piece.within.end < used)
    }

    fn touch(&mut self, page: u64) {
        self.dirty.insert(page);
        self.bad.remove(&page);
    }
}
