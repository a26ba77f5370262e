//! The faults of one round, drawn before it begins.

use std::time::Duration;

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};
use rand_chacha::ChaCha8Rng;

use super::{COPIES, GRACE, Kind};

const MOST_FAULTS: usize = 3;
const LONGEST_GAP: Duration = Duration::from_millis(1500);
const LONGEST_WAIT_FOR_CUT: Duration = Duration::from_millis(500);
/// Between one writer's requests. It bounds what a long run stores.
const WRITERS_PAUSE: Duration = Duration::from_millis(150);

pub(super) struct PlannedFault {
    pub kind: Kind,
    pub node: usize,
    /// Since the fault before.
    pub gap: Duration,
    /// Picks its details.
    pub seed: u64,
}

pub(super) struct Round {
    /// From 1.
    pub number: usize,
    pub nodes: usize,
    pub faults: Vec<PlannedFault>,
    /// How long the writing goes on after the last fault.
    pub time_after_faults: Duration,
    pub writers_pause: Duration,
}

impl Round {
    /// Fewer nodes are harmed than keep each chunk. A blackout harms none, since it takes nothing that was synced.
    pub fn draw(number: usize, nodes: usize, kinds: &[Kind], rng: &mut ChaCha8Rng) -> Round {
        if kinds == [Kind::Blackout] {
            let gap = LONGEST_WAIT_FOR_CUT.mul_f64(rng.random());
            let faults = vec![PlannedFault { kind: Kind::Blackout, node: 0, gap, seed: rng.random() }];
            return Round {
                number,
                nodes,
                faults,
                time_after_faults: Duration::ZERO,
                writers_pause: WRITERS_PAUSE / 8,
            };
        }
        let mut drawn: Vec<Kind> =
            (0..rng.random_range(1..=MOST_FAULTS)).filter_map(|_| kinds.choose(rng).copied()).collect();
        // So that a short run meets every kind too.
        drawn.extend(kinds.iter().cycle().nth(number - 1));
        drawn.shuffle(rng);
        let mut victims: Vec<usize> = (0..nodes).collect();
        victims.shuffle(rng);
        if drawn.contains(&Kind::Lie) {
            victims.sort_by_key(|node| *node != liar(nodes));
        }
        let fault = |kind| {
            let node = if kind == Kind::Lie { liar(nodes) } else { victims[rng.random_range(0..COPIES - 1)] };
            PlannedFault { kind, node, gap: LONGEST_GAP.mul_f64(rng.random()), seed: rng.random() }
        };
        let faults = drawn.into_iter().map(fault).collect();
        let time_after_faults = GRACE.mul_f64(rng.random_range(0.25..2.0));
        Round { number, nodes, faults, time_after_faults, writers_pause: WRITERS_PAUSE }
    }

    /// What comes before the first.
    pub fn faultless(nodes: usize) -> Round {
        Round { number: 0, nodes, faults: Vec::new(), time_after_faults: Duration::ZERO, writers_pause: WRITERS_PAUSE }
    }

    pub fn harms(&self, node: usize) -> bool {
        self.faults.iter().any(|fault| fault.node == node && fault.kind != Kind::Blackout)
    }

    /// Whether a node may lose what it has synced. What it alone has is then outside any promise.
    pub fn destroys(&self, node: usize) -> bool {
        self.faults.iter().any(|fault| fault.node == node && fault.kind.destroys())
    }
}

/// Always the same node, since its fragments stay wrong after its round.
pub(super) fn liar(nodes: usize) -> usize {
    nodes - 1
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::SeedableRng;

    use super::*;

    #[test]
    fn rounds_keep_within_the_promise_and_meet_every_kind() {
        for seed in 0..100 {
            let mut rng = ChaCha8Rng::seed_from_u64(seed);
            let mut met = BTreeSet::new();
            for number in 1..=Kind::ALL.len() {
                let round = Round::draw(number, 5, &Kind::ALL, &mut rng);
                assert!((0..5).filter(|node| round.harms(*node)).count() < COPIES);
                met.extend(round.faults.iter().map(|fault| fault.kind));
            }
            assert_eq!(met, BTreeSet::from(Kind::ALL));
        }
    }
}
