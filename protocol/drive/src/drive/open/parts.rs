//! The content of a file that is open: generations as they are stored, and those that are being rewritten.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use tokio_util::task::AbortOnDropHandle;

use crate::drive::content::{
    Content, GENERATION_BYTES, Generation, Hash, INLINE_BYTES, MAX_FILE_BYTES, count_for, length_of,
};
use crate::drive::error::{DriveError, Result};
use crate::drive::inventory::{Inventory, Pin};
use crate::drive::storage::{Reservation, Storage};
use crate::drive::transfers::Fetcher;

/// Generations of one file that are being rewritten in memory, and that are being hashed and written meanwhile.
const BUFFERS: usize = 8;
const STORES_AT_ONCE: usize = 2;
/// Past this for all files together, each keeps one buffer. Past twice as much, none.
const BUFFERED_BYTES: u64 = 128 << 20;

/// Whatever it lacks of its length is zeros.
enum Part {
    Hole,
    Stored(Arc<Pin>),
    Inline(Bytes),
    Buffer(Vec<u8>, Reservation),
    Storing(Bytes, AbortOnDropHandle<Option<Result<Pin>>>),
}

pub struct Parts {
    storage: Arc<Storage>,
    fetcher: Arc<Fetcher>,
    parts: Vec<Part>,
    size: u64,
    /// The indices of the buffers, the last used last, and of the parts that are being stored, the oldest first.
    buffers: Vec<usize>,
    storing: Vec<usize>,
    /// What has been stored since the last commit.
    written: BTreeMap<Hash, Generation>,
}

impl Parts {
    /// Of an empty file.
    pub fn new(storage: &Arc<Storage>, fetcher: &Arc<Fetcher>) -> Parts {
        Parts {
            storage: storage.clone(),
            fetcher: fetcher.clone(),
            parts: Vec::new(),
            size: 0,
            buffers: Vec::new(),
            storing: Vec::new(),
            written: BTreeMap::new(),
        }
    }

    /// Begins with `content`, and pins its generations.
    pub fn starting_from(self, content: &Content, inventory: &mut Inventory) -> Parts {
        let parts = match content {
            Content::Inline(bytes) | Content::Link(bytes) if !bytes.is_empty() => vec![Part::Inline(bytes.clone())],
            _ => content.generations().map(|generation| Part::Stored(inventory.pin(generation).into())).collect(),
        };
        Parts { parts, size: content.size(), ..self }
    }

    /// Lets go of all its memory and pins.
    pub fn clear(&mut self) {
        *self = Parts::new(&self.storage, &self.fetcher);
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Starts fetching a generation that will soon be read.
    pub fn prefetch(&self, index: usize) {
        if let Some(Part::Stored(pin)) = self.parts.get(index) {
            drop(self.fetcher.load(pin.generation()));
        }
    }

    /// Bytes `from..to` of one generation.
    pub async fn read(&self, index: usize, from: usize, to: usize) -> Result<Bytes> {
        let cut = |length: usize| from.min(length)..to.min(length);
        let present = match &self.parts[index] {
            Part::Hole => Bytes::new(),
            Part::Stored(pin) => self.fetcher.load(pin.generation()).await?.slice(cut(pin.generation().length)),
            Part::Inline(bytes) | Part::Storing(bytes, _) => bytes.slice(cut(bytes.len())),
            Part::Buffer(bytes, _) => Bytes::copy_from_slice(&bytes[cut(bytes.len())]),
        };
        if present.len() == to - from {
            return Ok(present);
        }
        let mut padded = present.to_vec();
        padded.resize(to - from, 0);
        Ok(padded.into())
    }

    fn stored_length(&self, index: usize) -> usize {
        match &self.parts[index] {
            Part::Hole => 0,
            Part::Stored(pin) => pin.generation().length,
            Part::Inline(bytes) | Part::Storing(bytes, _) => bytes.len(),
            Part::Buffer(bytes, _) => bytes.len(),
        }
    }

    /// A part's buffer, at least `length` long. The room to store it is checked now, while a program is there to be
    /// told.
    async fn buffer(&mut self, index: usize, length: usize) -> Result<&mut Vec<u8>> {
        if !matches!(self.parts[index], Part::Buffer(..)) {
            let old = self.read(index, 0, self.stored_length(index)).await?;
            self.storing.retain(|other| *other != index);
            // A file that has filled one generation is likely to fill the next.
            let mut bytes = Vec::with_capacity(if index > 0 { GENERATION_BYTES } else { length.max(old.len()) });
            bytes.extend_from_slice(&old);
            self.parts[index] = Part::Buffer(bytes, Reservation::new(&self.storage));
        }
        self.buffers.retain(|other| *other != index);
        self.buffers.push(index);
        let Part::Buffer(bytes, reservation) = &mut self.parts[index] else { return Err(DriveError::Stopped) };
        reservation.raise_to(length.max(bytes.len()) as u64).await?;
        Ok(bytes)
    }

    pub async fn write(&mut self, mut offset: u64, mut data: &[u8]) -> Result<()> {
        let end = offset.checked_add(data.len() as u64).ok_or(DriveError::TooLarge)?;
        self.set_size(self.size.max(end)).await?;
        while !data.is_empty() {
            let index = (offset / GENERATION_BYTES as u64) as usize;
            let within = (offset % GENERATION_BYTES as u64) as usize;
            let (part, rest) = data.split_at(data.len().min(GENERATION_BYTES - within));
            let buffer = self.buffer(index, within + part.len()).await?;
            buffer.resize(buffer.len().max(within), 0);
            let (over, beyond) = part.split_at(part.len().min(buffer.len() - within));
            buffer[within..within + over.len()].copy_from_slice(over);
            buffer.extend_from_slice(beyond);
            if within + part.len() == GENERATION_BYTES {
                self.store(index).await?;
            }
            offset += part.len() as u64;
            data = rest;
        }
        let allowed = |storage: &Storage| match storage.reserved_bytes() / BUFFERED_BYTES {
            0 => BUFFERS,
            1 => 1,
            _ => 0,
        };
        while self.buffers.len() > allowed(&self.storage) {
            self.store(self.buffers[0]).await?;
        }
        Ok(())
    }

    pub async fn set_size(&mut self, size: u64) -> Result<()> {
        if size > MAX_FILE_BYTES {
            return Err(DriveError::TooLarge);
        }
        let count = count_for(size);
        // What is cut off must read as zeros if the file grows again.
        if let Some(last) =
            count.checked_sub(1).filter(|last| size < self.size && self.stored_length(*last) > length_of(size, *last))
        {
            self.buffer(last, 0).await?.truncate(length_of(size, last));
        }
        self.parts.resize_with(count, || Part::Hole);
        self.buffers.retain(|index| *index < count);
        self.storing.retain(|index| *index < count);
        self.size = size;
        Ok(())
    }

    /// Starts hashing and writing a buffer, once there is a turn for it.
    async fn store(&mut self, index: usize) -> Result<()> {
        self.await_stores(STORES_AT_ONCE - 1).await?;
        self.buffers.retain(|other| *other != index);
        let Part::Buffer(bytes, reservation) = std::mem::replace(&mut self.parts[index], Part::Hole) else {
            return Ok(());
        };
        let bytes = Bytes::from(bytes);
        self.parts[index] = Part::Storing(bytes.clone(), self.storage.start_storing(bytes, reservation));
        self.storing.push(index);
        Ok(())
    }

    async fn await_stores(&mut self, left: usize) -> Result<()> {
        while self.storing.len() > left {
            let index = self.storing[0];
            if let Part::Storing(_, task) = &mut self.parts[index] {
                let outcome = task.await.ok().flatten().unwrap_or(Err(DriveError::Stopped));
                self.parts[index] = Part::Hole;
                let pin = outcome?;
                self.written.insert(pin.generation().hash, pin.generation());
                self.parts[index] = Part::Stored(pin.into());
            }
            self.storing.remove(0);
        }
        Ok(())
    }

    /// Stores whatever is not yet stored. Returns the content, and those of its generations that are new here.
    pub async fn finish(&mut self) -> Result<(Content, Vec<Generation>)> {
        if self.size <= INLINE_BYTES {
            let bytes = if self.size > 0 { self.read(0, 0, self.size as usize).await? } else { Bytes::new() };
            return Ok((Content::Inline(Bytes::copy_from_slice(&bytes)), Vec::new()));
        }
        // A sparse file has one generation of zeros, which is hashed and stored once.
        let mut zeros: Option<Arc<Pin>> = None;
        for index in 0..self.parts.len() {
            let length = length_of(self.size, index);
            let is_all_zeros = matches!(self.parts[index], Part::Hole) && length == GENERATION_BYTES;
            if let Some(pin) = zeros.clone().filter(|_| is_all_zeros) {
                self.parts[index] = Part::Stored(pin);
            } else if self.stored_length(index) != length
                || matches!(self.parts[index], Part::Buffer(..) | Part::Inline(_))
                || self.is_orphan(index)
            {
                self.buffer(index, length).await?.resize(length, 0);
                self.store(index).await?;
            }
            if is_all_zeros && zeros.is_none() {
                self.await_stores(0).await?;
                zeros = self.pin(index).cloned();
            }
        }
        self.await_stores(0).await?;
        let generations = (0..self.parts.len()).map(|index| Some(self.pin(index)?.generation()));
        let generations: Vec<_> = generations.collect::<Option<_>>().ok_or(DriveError::Stopped)?;
        let written = generations.iter().filter_map(|generation| self.written.remove(&generation.hash)).collect();
        self.written.clear();
        let hashes = generations.iter().flat_map(|generation| generation.hash.0).collect();
        Ok((Content::Coded { size: self.size, hashes }, written))
    }

    /// Whether the tree has stopped naming a part since the file was opened. The others may have freed their shares.
    fn is_orphan(&self, index: usize) -> bool {
        let hash = self.pin(index).map(|pin| pin.generation().hash).filter(|hash| !self.written.contains_key(hash));
        hash.is_some_and(|hash| !self.storage.is_used(&hash))
    }

    fn pin(&self, index: usize) -> Option<&Arc<Pin>> {
        if let Part::Stored(pin) = &self.parts[index] { Some(pin) } else { None }
    }
}
