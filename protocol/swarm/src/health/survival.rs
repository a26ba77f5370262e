//! The fewest nodes whose loss makes one group unreadable.
//!
//! That is a minimum k-union, which is NP-hard. A search with a good bound settles small networks exactly. When it runs
//! out of steps it returns what it has proved, which can only be too low.

use std::collections::BTreeMap;

use skep_coding::Overlay;

/// About a tenth of a second. Sixteen nodes never need a quarter of it.
const STEPS: u32 = 200_000;
/// Divisible by every count of nodes up to 16, so that the usual shares are exact.
const UNIT: u64 = 720_720;

/// Positions that are lost together, once all of some nodes are.
struct Class {
    nodes: Vec<usize>,
    positions: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Undecided,
    Lost,
    Spared,
}

struct Search {
    classes: Vec<Class>,
    fates: Vec<Fate>,
    fatal: u64,
    steps_left: u32,
}

/// `chunks` gives each distinct chunk's sources, sorted, and how many positions it fills. The group dies when it loses
/// more than `parities` positions. The answer is capped at `enough`.
pub(super) fn fewest_fatal(chunks: &[(Vec<Overlay>, usize)], parities: usize, enough: usize) -> usize {
    fewest_fatal_within(chunks, parities, enough, STEPS)
}

fn fewest_fatal_within(chunks: &[(Vec<Overlay>, usize)], parities: usize, enough: usize, steps: u32) -> usize {
    let mut numbers: BTreeMap<Overlay, usize> = BTreeMap::new();
    let mut classes: BTreeMap<Vec<usize>, u64> = BTreeMap::new();
    for (sources, positions) in chunks {
        let mut number = |source: &Overlay| {
            let next = numbers.len();
            *numbers.entry(*source).or_insert(next)
        };
        *classes.entry(sources.iter().map(&mut number).collect()).or_default() += *positions as u64;
    }
    let mut search = Search {
        classes: classes.into_iter().map(|(nodes, positions)| Class { nodes, positions }).collect(),
        fates: vec![Fate::Undecided; numbers.len()],
        fatal: parities as u64 + 1,
        steps_left: steps,
    };
    let most = enough.min(numbers.len());
    (0..most).find(|&losses| search.may_be_fatal(losses)).unwrap_or(most)
}

impl Search {
    /// Whether losing `losses` more nodes can be fatal. Out of steps, it says yes unless the bound says no.
    fn may_be_fatal(&mut self, losses: usize) -> bool {
        // Each class within reach is shared out among the nodes that it still needs. No choice of nodes can then cost
        // more than their shares add up to.
        let mut lost = 0;
        let mut shares = vec![0; self.fates.len()];
        for class in &self.classes {
            let undecided = || class.nodes.iter().filter(|&&node| self.fates[node] == Fate::Undecided);
            let needs = undecided().count();
            if needs > losses || class.nodes.iter().any(|&node| self.fates[node] == Fate::Spared) {
                continue;
            }
            if needs == 0 {
                lost += class.positions;
            }
            undecided().for_each(|&node| shares[node] += (class.positions * UNIT).div_ceil(needs as u64));
        }
        if lost >= self.fatal {
            return true;
        }
        let Some(heaviest) = (0..shares.len()).max_by_key(|&node| shares[node]) else { return false };
        shares.sort_unstable_by(|a, b| b.cmp(a));
        if lost * UNIT + shares.iter().take(losses).sum::<u64>() < self.fatal * UNIT {
            return false;
        }
        let Some(steps_left) = self.steps_left.checked_sub(1) else { return true };
        self.steps_left = steps_left;
        let fatal = [(Fate::Lost, losses - 1), (Fate::Spared, losses)].into_iter().any(|(fate, losses)| {
            self.fates[heaviest] = fate;
            self.may_be_fatal(losses)
        });
        self.fates[heaviest] = Fate::Undecided;
        fatal
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const NODES: u32 = 10;

    fn by_every_subset(chunks: &[(u32, usize)], parities: usize) -> usize {
        let lost = |dead: u32| chunks.iter().filter(|(sources, _)| sources & !dead == 0).map(|(_, n)| n).sum::<usize>();
        (0..1 << NODES).filter(|dead| lost(*dead) > parities).map(u32::count_ones).min().unwrap() as usize
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn the_search_is_exact_and_a_short_one_is_never_optimistic(
            chunks in prop::collection::vec((prop::collection::vec(0..NODES, 0..5), 1..4usize), 1..40),
            share in 0.0..1.0,
        ) {
            let masks: Vec<(u32, usize)> =
                chunks.iter().map(|(nodes, n)| (nodes.iter().fold(0, |mask, node| mask | 1 << node), *n)).collect();
            let parities = (masks.iter().map(|(_, n)| n).sum::<usize>() as f64 * share) as usize;
            let sources = |mask: u32| (0..NODES).filter(move |n| mask >> n & 1 == 1).map(|n| Overlay::from([n as u8; 32]));
            let chunks: Vec<_> = masks.iter().map(|(mask, n)| (sources(*mask).collect(), *n)).collect();
            let truth = by_every_subset(&masks, parities);
            prop_assert_eq!(fewest_fatal(&chunks, parities, usize::MAX), truth);
            prop_assert_eq!(fewest_fatal(&chunks, parities, 2), truth.min(2));
            prop_assert!(fewest_fatal_within(&chunks, parities, usize::MAX, 3) <= truth);
        }
    }
}
