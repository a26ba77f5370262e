//! The rows of one generation that have come so far, and decoding them. It does no I/O.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use skep_coding::PublicKey;
use skep_coding::linear::{self, Decoder, Rank, Row};
use skep_proto::drive::fetch::Rows;

use crate::drive::content::{Generation, Hash, PIECES};
use crate::drive::placement::coefficients;

/// A reader waits for the search for wrong rows, so it gets only a part of the usual effort.
const SIFT_PARTS: u64 = 10;

/// A device, and which of its rows: those that it stores, or the plain pieces of its whole copy.
pub type Origin = (PublicKey, Rows);

#[derive(Clone)]
pub struct Collected {
    generation: Generation,
    rows: BTreeMap<Origin, Vec<Row>>,
    /// Their numbers.
    taken: BTreeSet<(Origin, usize)>,
    rank: Rank,
}

impl Collected {
    pub fn new(generation: Generation) -> Collected {
        Collected { generation, rows: BTreeMap::new(), taken: BTreeSet::new(), rank: Rank::new(PIECES) }
    }

    pub fn count(&self) -> usize {
        self.taken.len()
    }

    /// How many more independent rows it takes to decode.
    pub fn missing(&self) -> usize {
        self.rank.missing()
    }

    /// The rows of each kind that have not come from a device.
    pub fn lacking(&self, from: PublicKey) -> Vec<(Rows, usize)> {
        let all = [Rows::Plain, Rows::Stored].into_iter().flat_map(|kind| (0..PIECES).map(move |row| (kind, row)));
        all.filter(|(kind, row)| !self.taken.contains(&((from, *kind), *row))).collect()
    }

    pub fn add(&mut self, origin @ (from, kind): Origin, first: usize, fragments: Vec<Bytes>) {
        let matrix = coefficients(&from, &self.generation.hash, first..first + fragments.len());
        for ((index, coefficients), fragment) in (first..).zip(matrix.chunks(PIECES)).zip(fragments) {
            let row = match kind {
                Rows::Plain => Row::plain(PIECES, index, fragment),
                _ => Row { coefficients: coefficients.into(), fragment },
            };
            self.taken.insert((origin, index));
            self.rank.add(&row.coefficients);
            self.rows.entry(origin).or_default().push(row);
        }
    }

    /// The generation. With a seed it sifts out wrong rows, and says which devices had stored some.
    pub fn solve(&self, seed: Option<[u8; 32]>) -> Option<(Bytes, Vec<PublicKey>)> {
        let Generation { hash, length } = self.generation;
        let size = self.generation.piece_bytes();
        let is_true = |padded: &[u8]| padded.get(..length).is_some_and(|bytes| Hash::of(bytes) == hash);
        let mut padded = match seed {
            Some(seed) => {
                let sources: Vec<_> = self.rows.values().cloned().collect();
                linear::sift(PIECES, size, &sources, seed, linear::SIFT_EFFORT / SIFT_PARTS, is_true)?
            }
            None => {
                let mut decoder = Decoder::new(PIECES, size);
                self.rows.values().flatten().try_for_each(|row| decoder.add(row.clone()).map(drop)).ok()?;
                decoder.finish().ok().filter(|padded| is_true(padded))?
            }
        };
        padded.truncate(length);
        let is_wrong = |row: &Row| linear::encode(&padded, PIECES, &row.coefficients) != row.fragment;
        let stored = self.rows.iter().filter(|((_, kind), _)| seed.is_some() && *kind == Rows::Stored);
        let spoiled = stored.filter(|(_, rows)| rows.iter().any(is_wrong)).map(|((key, _), _)| *key).collect();
        Some((padded.into(), spoiled))
    }
}
