//! Decoding when some sources lie.
//!
//! The search runs on fingerprints, so trying a set of rows costs an elimination and touches no data.

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};

use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_chacha::ChaCha20Rng;

use super::fingerprint::{FINGERPRINT_BYTES, fingerprinted};
use super::tableau::Tableau;
use super::{Decoder, Rank, Row};
use crate::kernel::ROW_ALIGN;

/// An effort for [`sift`] of about ten seconds of one core with AVX2.
pub const SIFT_EFFORT: u64 = 400_000_000_000;

/// The part of a fingerprint that each trial carries along.
const CARRIED_BYTES: usize = 16;
/// What hashing a byte costs, in multiplications.
const HASH_COST: u64 = 64;
/// What handling a row costs beside its arithmetic, in multiplications.
const ROW_COST: u64 = 4096;
/// The search ends after this many refused candidates in a row, and [`REPEATS_PER_REFUSAL`] more for each distinct one.
/// By then, a candidate as likely as those would have come up.
const LEAST_REPEATS: usize = 1000;
const REPEATS_PER_REFUSAL: usize = 20;

/// Finds the data when some of `sources` lie. Each source is the rows of one node.
///
/// `accept` is the hash check of the padded data. `seed` must be unknown to the sources, and fixes the result. The
/// search gives up after about `effort` field multiplications, or sooner when it has run out of candidates. Rows of the
/// wrong lengths are ignored.
pub fn sift(
    pieces: usize,
    piece_bytes: usize,
    sources: &[Vec<Row>],
    seed: [u8; 32],
    effort: u64,
    accept: impl Fn(&[u8]) -> bool,
) -> Option<Vec<u8>> {
    let mut rows = Vec::new();
    let mut groups = Vec::new();
    for source in sources {
        // An honest source's dependent rows add nothing, and a liar's would vouch for its others.
        let start = rows.len();
        let mut rank = Rank::new(pieces);
        rows.extend(source.iter().filter(|row| row.check(pieces, piece_bytes).is_ok() && rank.add(&row.coefficients)));
        groups.push((start..rows.len()).collect::<Vec<_>>());
    }
    groups.retain(|group| !group.is_empty());
    let mut rank = Rank::new(pieces);
    let first: Vec<usize> = (0..rows.len()).filter(|&index| rank.add(&rows[index].coefficients)).collect();
    if rows.is_empty() || rank.missing() > 0 {
        return None;
    }
    let mut search = Search { pieces, piece_bytes, rows, fingerprints: Vec::new(), accept, spent: 0 };
    if search.rows.len() == pieces {
        return search.decode(&first);
    }
    let mut random = ChaCha20Rng::from_seed(seed);
    search.fingerprints = fingerprinted(&search.rows, piece_bytes, &mut random);
    search.decode(&search.related_rows()).or_else(|| search.try_sets(groups, &mut random, effort))
}

struct Search<'a, A> {
    pieces: usize,
    piece_bytes: usize,
    rows: Vec<&'a Row>,
    /// Each row's coefficients and fingerprint.
    fingerprints: Vec<Vec<u8>>,
    accept: A,
    /// The effort so far, in multiplications.
    spent: u64,
}

/// A set of rows of full rank.
struct Candidate {
    set: Vec<usize>,
    /// The same for all sets that decode to the same data.
    identity: u64,
    /// How many rows outside the set agree with it.
    witnesses: usize,
}

impl<A: Fn(&[u8]) -> bool> Search<'_, A> {
    /// The rows that take part in a linear relation that holds for the fingerprints too.
    ///
    /// Errors that are independent of each other cannot cancel, so then these are the honest rows. This is syndrome
    /// decoding of an interleaved code. It needs more spare rows than wrong ones, and at most a fingerprint's length
    /// of those.
    fn related_rows(&self) -> Vec<usize> {
        let columns = self.pieces + FINGERPRINT_BYTES;
        let mut tableau = Tableau::new(columns, 0);
        let mut row_in_slot = vec![0; columns];
        let mut is_related = vec![false; self.rows.len()];
        for (index, fingerprint) in self.fingerprints.iter().enumerate() {
            if let Some(slot) = tableau.add(fingerprint) {
                row_in_slot[slot] = index;
                continue;
            }
            is_related[index] = true;
            for (&weight, &other) in tableau.reduce(fingerprint).iter().zip(&row_in_slot) {
                is_related[other] |= weight != 0;
            }
        }
        (0..is_related.len()).filter(|&index| is_related[index]).collect()
    }

    /// Information-set decoding: takes the sources in random orders until the first few are all honest.
    fn try_sets(&mut self, mut groups: Vec<Vec<usize>>, random: &mut ChaCha20Rng, effort: u64) -> Option<Vec<u8>> {
        let mut refused = HashSet::new();
        let mut spent_on_sets = 0;
        let mut spent_by_class = [0; usize::BITS as usize + 1];
        let mut repeats = 0;
        while self.spent < effort && repeats < LEAST_REPEATS + REPEATS_PER_REFUSAL * refused.len() {
            groups.shuffle(random);
            groups.iter_mut().for_each(|group| group.shuffle(random));
            let before = self.spent;
            let candidate = self.candidate(groups.iter().flatten().copied());
            spent_on_sets += self.spent - before;
            if refused.contains(&candidate.identity) {
                repeats += 1;
                continue;
            }
            repeats = 0;
            // Honest rows that are only just enough have no witness, and errors that are alike give wrong sets a few by
            // chance. So sets with 0, 1, 2 to 3, 4 to 7... witnesses have separate budgets, and none starves another.
            let class = (usize::BITS - candidate.witnesses.leading_zeros()) as usize;
            if spent_by_class[class] <= spent_on_sets {
                let before = self.spent;
                if let Some(data) = self.decode(&candidate.set) {
                    return Some(data);
                }
                refused.insert(candidate.identity);
                spent_by_class[class] += self.spent - before;
            }
        }
        None
    }

    /// The first independent rows of `order`, which has full rank.
    fn candidate(&mut self, order: impl Iterator<Item = usize>) -> Candidate {
        let pieces = self.pieces;
        let columns = self.pieces + CARRIED_BYTES;
        let mut tableau = Tableau::new(pieces, CARRIED_BYTES);
        let (set, outside): (Vec<_>, Vec<_>) = order
            .partition(|&index| tableau.missing() > 0 && tableau.add(&self.fingerprints[index][..columns]).is_some());
        let agreeing = outside.iter().filter(|&&index| {
            let (weights, difference) = tableau.reduce(&self.fingerprints[index][..columns]).split_at(pieces);
            // A row that repeats a few of the set says nothing about the rest.
            difference == [0; CARRIED_BYTES] && 2 * weights.iter().filter(|&&weight| weight != 0).count() > pieces
        });
        let witnesses = agreeing.count();
        let mut solution = vec![[0; CARRIED_BYTES]; pieces];
        for (piece, formula) in tableau.formulas() {
            solution[piece].copy_from_slice(&formula[pieces..]);
        }
        let mut identity = DefaultHasher::new();
        solution.hash(&mut identity);
        self.spend(self.rows.len(), (pieces * columns.next_multiple_of(ROW_ALIGN)) as u64 + ROW_COST);
        Candidate { set, identity: identity.finish(), witnesses }
    }

    fn decode(&mut self, set: &[usize]) -> Option<Vec<u8>> {
        let mut decoder = Decoder::new(self.pieces, self.piece_bytes);
        for &index in set {
            decoder.add(self.rows[index].clone()).ok()?;
        }
        let data = decoder.finish().ok()?;
        self.spend(data.len() + self.pieces * ROW_ALIGN, self.pieces as u64 + HASH_COST);
        (self.accept)(&data).then_some(data)
    }

    fn spend(&mut self, count: usize, cost: u64) {
        self.spent = self.spent.saturating_add(count as u64 * cost);
    }
}
