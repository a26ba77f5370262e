//! Turns a stream of bytes into a tree of chunks.

use std::collections::VecDeque;
use std::mem;
use std::sync::{Mutex, PoisonError};

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha20Rng;
use rayon::prelude::*;

use crate::group::{Draft, Group, Shards};
use crate::pool::Pool;
use crate::seal::derive;
use crate::shape::Scheme;
use crate::{Address, Chunk, Level, MAX_PAYLOAD_BYTES, Reference, replica};

/// A run of equal bytes repeats one chunk in each of at most seven layers, so this covers a few runs at once.
const REMEMBERED_REPEATS: usize = 32;

/// The parents that [`Splitter::reference_of`] gathers before it puts them in order: about 1 MB.
const GROUPS_PER_ROUND: u64 = if cfg!(test) { 3 } else { 256 };

/// Why a file cannot be split.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SplitError {
    /// The tree would be deeper, or its span larger, than the format allows.
    #[error("the file is too large: the format holds at most {max_bytes} bytes at this redundancy level")]
    TooLarge {
        /// The limit.
        max_bytes: u64,
    },
}

/// Chunks that are ready to be stored.
#[derive(Clone, Debug, Default)]
pub struct Pieces {
    /// Leaves, parents and parities. An address may occur more than once.
    pub chunks: Vec<Chunk>,
    /// Replicas of each chunk that fills more positions of a group than the group has parities.
    pub repeat_replicas: Vec<Chunk>,
}

/// The end of a file.
#[derive(Clone, Debug)]
pub struct Finished {
    /// The remaining chunks, without the root.
    pub pieces: Pieces,
    /// The root, whose replicas the caller makes with [`replica::make`].
    pub root: Chunk,
    /// What a reader needs.
    pub reference: Reference,
    /// The length of the file in bytes.
    pub size: u64,
}

/// Builds a file's tree as its bytes arrive, holding one unfinished group for each layer.
pub struct Splitter {
    scheme: Scheme,
    encryption_seed: Option<[u8; 32]>,
    is_keyed_by_content: bool,
    size: u64,
    /// Input that does not yet fill a group of leaves.
    pending: Vec<u8>,
    leaf_group_count: u64,
    pool: Pool,
    /// The unfinished group of each layer above the leaves, lowest first.
    layers: Vec<Group>,
    /// Serves those layers and the root. Each group of leaves has its own stream, so their order of work is free.
    upper_rng: Option<ChaCha20Rng>,
    /// Repeated chunks whose replicas were made lately, newest first.
    recent_repeats: VecDeque<Address>,
}

impl Splitter {
    /// Starts a file, which is encrypted if there is a seed.
    ///
    /// Every key comes from the seed, so it must be secret, random and used for one file only.
    pub fn new(level: Level, encryption_seed: Option<[u8; 32]>) -> Splitter {
        Splitter {
            scheme: Scheme { level, encrypted: encryption_seed.is_some() },
            encryption_seed,
            is_keyed_by_content: false,
            size: 0,
            pending: Vec::new(),
            leaf_group_count: 0,
            pool: Pool::default(),
            layers: Vec::new(),
            upper_rng: encryption_seed.map(ChaCha20Rng::from_seed),
            recent_repeats: VecDeque::new(),
        }
    }

    /// Starts an encrypted file whose keys come from `secret` and from the bytes that they encrypt.
    ///
    /// The secret may thus be used again for a file that may have changed. A group of leaves with the same bytes in the
    /// same place gives the same chunks, which shows that much to their holders. Any other chunk gets another key.
    pub fn keyed_by_content(level: Level, secret: [u8; 32]) -> Splitter {
        let seed = derive(&secret, &[b"level", &[level.number()]]);
        Splitter { is_keyed_by_content: true, ..Splitter::new(level, Some(seed)) }
    }

    /// Takes the next bytes of the file, and returns the groups that they complete.
    ///
    /// The tree does not depend on how the file is cut into calls. A call that completes several groups of leaves
    /// (each at most 512 KiB) makes them in parallel on rayon's pool.
    pub fn write(&mut self, mut data: &[u8]) -> Result<Pieces, SplitError> {
        let max_bytes = self.scheme.max_size();
        let size = self.size.checked_add(data.len() as u64).filter(|&size| size <= max_bytes);
        self.size = size.ok_or(SplitError::TooLarge { max_bytes })?;

        let group_bytes = self.scheme.max_data() * MAX_PAYLOAD_BYTES;
        if !self.pending.is_empty() {
            let (head, rest) = data.split_at(data.len().min(group_bytes - self.pending.len()));
            self.pending.extend_from_slice(head);
            data = rest;
        }
        let completed = (self.pending.len() == group_bytes).then_some(&self.pending[..]);
        let whole = data.chunks_exact(group_bytes);
        let rest = whole.remainder();
        let inputs: Vec<&[u8]> = completed.into_iter().chain(whole).collect();
        let close = |(index, input): (usize, &&[u8])| self.close_leaves(self.leaf_group_count + index as u64, input);
        let groups: Vec<_> = if inputs.len() > 1 {
            // One group to a task, so that neither core is left with a long run of them at the end.
            inputs.par_iter().with_max_len(1).enumerate().map(close).collect()
        } else {
            inputs.iter().enumerate().map(close).collect()
        };
        if completed.is_some() {
            self.pending.clear();
        }
        self.pending.extend_from_slice(rest);

        let mut pieces = Pieces::default();
        for (shards, parent) in groups {
            self.leaf_group_count += 1;
            self.emit(shards, &mut pieces);
            self.mix_into_upper_keys(b"more", parent.as_ref());
            self.add_to_upper_layers(parent, &mut pieces);
        }
        Ok(pieces)
    }

    /// The reference and size of a plain file, for a caller that has no use for its chunks.
    ///
    /// `fill` puts the file's next bytes into the buffer and returns how many; fewer than fit means the end. The
    /// threads take turns at it, so each group is still in its core's cache when it is hashed.
    pub fn reference_of(
        level: Level,
        fill: impl FnMut(&mut [u8]) -> usize + Send,
    ) -> Result<(Reference, u64), SplitError> {
        let mut splitter = Splitter::new(level, None);
        let group_bytes = level.max_data(false) * MAX_PAYLOAD_BYTES;
        let max_bytes = splitter.scheme.max_size();
        let source = Mutex::new(Source { fill, groups_read: 0, tail: None });
        loop {
            let round_end = splitter.leaf_group_count + GROUPS_PER_ROUND;
            let work = |_| {
                let mut input = Vec::new();
                let mut parents = Vec::new();
                while let Ok(mut turn) = source.lock()
                    && turn.tail.is_none()
                    && turn.groups_read < round_end
                {
                    input.resize(group_bytes, 0);
                    let length = (turn.fill)(&mut input);
                    if length < group_bytes {
                        turn.tail = Some(input[..length].to_vec());
                        break;
                    }
                    let index = turn.groups_read;
                    turn.groups_read += 1;
                    drop(turn);
                    let (_, parent) = splitter.close_leaves(index, &input);
                    parents.push((index, parent));
                }
                parents
            };
            let mut parents: Vec<_> = (0..rayon::current_num_threads()).into_par_iter().flat_map_iter(work).collect();
            parents.sort_unstable_by_key(|(index, _)| *index);
            for (_, parent) in parents {
                splitter.size += group_bytes as u64;
                if splitter.size > max_bytes {
                    return Err(SplitError::TooLarge { max_bytes });
                }
                splitter.leaf_group_count += 1;
                splitter.add_to_upper_layers(parent, &mut Pieces::default());
            }
            if let Some(tail) = source.lock().unwrap_or_else(PoisonError::into_inner).tail.take() {
                splitter.write(&tail)?;
                return splitter.finish().map(|finished| (finished.reference, finished.size));
            }
        }
    }

    /// Ends the file.
    pub fn finish(mut self) -> Result<Finished, SplitError> {
        let mut pieces = Pieces::default();
        let (shards, mut carried) = self.close_leaves(self.leaf_group_count, &self.pending);
        self.emit(shards, &mut pieces);
        self.mix_into_upper_keys(b"last", carried.as_ref());
        for mut group in mem::take(&mut self.layers) {
            if let Some(draft) = carried {
                group.push(draft.size, &draft.payload);
            }
            let (shards, top) = group.close(self.upper_rng.as_mut());
            self.emit(shards, &mut pieces);
            carried = top;
        }
        let top = carried.unwrap_or(Draft { size: 0, payload: Vec::new() });
        let (root, key) = top.into_root(self.scheme, self.upper_rng.as_mut());
        Ok(Finished { pieces, reference: Reference { address: root.address(), key }, root, size: self.size })
    }

    /// Makes one group of leaves, and its parent.
    fn close_leaves(&self, group_index: u64, input: &[u8]) -> (Shards, Option<Draft>) {
        let leaves = input.chunks(MAX_PAYLOAD_BYTES);
        let mut group = Group::with_capacity(self.scheme, leaves.len(), &self.pool);
        for leaf in leaves {
            group.push(leaf.len() as u64, leaf);
        }
        let mut rng = self.encryption_seed.map(|seed| {
            let seed = if self.is_keyed_by_content { derive(&seed, &[b"leaf", input]) } else { seed };
            let mut rng = ChaCha20Rng::from_seed(seed);
            // Stream 0 is `upper_rng`.
            rng.set_stream(group_index + 1);
            rng
        });
        group.close(rng.as_mut())
    }

    /// Makes the keys of the upper layers depend on one more group of leaves, whose parent stands for all its bytes.
    fn mix_into_upper_keys(&mut self, label: &[u8; 4], parent: Option<&Draft>) {
        if let Some(rng) = self.upper_rng.as_mut().filter(|_| self.is_keyed_by_content) {
            let mut state = [0; 32];
            rng.fill_bytes(&mut state);
            let size = parent.map_or(0, |parent| parent.size).to_le_bytes();
            let payload = parent.map_or(&[][..], |parent| &parent.payload);
            *rng = ChaCha20Rng::from_seed(derive(&state, &[label, &size, payload]));
        }
    }

    /// Adds the parent of a group of leaves to the layer above, and closes each layer that fills as a result.
    fn add_to_upper_layers(&mut self, mut carried: Option<Draft>, pieces: &mut Pieces) {
        let mut height = 0;
        while let Some(draft) = carried.take() {
            if height == self.layers.len() {
                self.layers.push(Group::new(self.scheme));
            }
            let layer = &mut self.layers[height];
            layer.push(draft.size, &draft.payload);
            if layer.is_full() {
                let full = mem::replace(layer, Group::new(self.scheme));
                let (shards, parent) = full.close(self.upper_rng.as_mut());
                self.emit(shards, pieces);
                carried = parent;
            }
            height += 1;
        }
    }

    /// Hands out a group's chunks, with replicas of those that repeat.
    fn emit(&mut self, shards: Shards, pieces: &mut Pieces) {
        for &position in &shards.repeated {
            let chunk = &shards.chunks[position];
            if self.recent_repeats.contains(&chunk.address()) {
                continue;
            }
            self.recent_repeats.push_front(chunk.address());
            self.recent_repeats.truncate(REMEMBERED_REPEATS);
            pieces.repeat_replicas.extend(replica::make(chunk, self.scheme.level));
        }
        pieces.chunks.extend(shards.chunks);
    }
}

/// The file of [`Splitter::reference_of`], which its threads take turns to read.
struct Source<F> {
    fill: F,
    groups_read: u64,
    /// The bytes after the last whole group, once the end has come.
    tail: Option<Vec<u8>>,
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    /// Returns the root's address. The files are mostly zeros, so a key used twice shows as equal bytes in two chunks.
    fn note_keys(level: Level, file: &[u8], seen: &mut BTreeMap<Vec<u8>, Address>) -> Address {
        let mut splitter = Splitter::keyed_by_content(level, [7; 32]);
        let pieces = splitter.write(file).unwrap();
        let finished = splitter.finish().unwrap();
        for chunk in pieces.chunks.into_iter().chain(finished.pieces.chunks).chain([finished.root]) {
            for sample in [8, 72, 1024, 4088].map(|at| chunk.bytes()[at..at + 16].to_vec()) {
                assert_eq!(*seen.entry(sample).or_insert(chunk.address()), chunk.address(), "one key for two chunks");
            }
        }
        finished.reference.address
    }

    #[test]
    fn a_key_that_follows_the_content_never_encrypts_two_things() {
        let group = Level::Paranoid.max_data(true) * MAX_PAYLOAD_BYTES;
        let file = vec![0; (Level::Paranoid.max_data(true) + 1) * group + 1];
        let mut used = BTreeMap::new();
        for length in [1, 2, 4097, group, group + 1, 2 * group, file.len() - 1, file.len()] {
            let mut file = file[..length].to_vec();
            let root = note_keys(Level::Paranoid, &file, &mut used);
            assert_eq!(note_keys(Level::Paranoid, &file, &mut used), root);
            note_keys(Level::Medium, &file, &mut used);
            for at in [0, length / 2, length - 1] {
                file[at] += 1;
                assert_ne!(note_keys(Level::Paranoid, &file, &mut used), root);
            }
        }
    }

    #[test]
    fn the_reference_alone_is_that_of_the_tree() {
        let group = 39 * MAX_PAYLOAD_BYTES;
        let file: Vec<u8> = (0..7 * group + 1).map(|at| (at % 251) as u8).collect();
        for length in [0, 1, group - 1, group, 3 * group, 7 * group + 1] {
            let mut splitter = Splitter::new(Level::Paranoid, None);
            let mut rest = &file[..length];
            splitter.write(rest).unwrap();
            let alone =
                Splitter::reference_of(Level::Paranoid, |buffer| std::io::Read::read(&mut rest, buffer).unwrap());
            assert_eq!(alone, Ok((splitter.finish().unwrap().reference, length as u64)));
        }
    }

    #[test]
    fn refuses_the_first_byte_past_the_limit() {
        for (level, seed, max_bytes) in [
            (Level::None, None, 1 << 61),
            (Level::None, Some([0; 32]), 1 << 54),
            (Level::Medium, None, (1 << 56) - 1),
            (Level::Paranoid, Some([0; 32]), 5_242_880_000_000),
        ] {
            let mut splitter = Splitter { size: max_bytes - 1, ..Splitter::new(level, seed) };
            assert!(splitter.write(&[1]).is_ok());
            assert_eq!(splitter.write(&[1]).unwrap_err(), SplitError::TooLarge { max_bytes });
        }
    }
}
