//! What a file costs on a network, and how many lost nodes it survives.
//!
//! Addresses are hashes, so once the lost nodes are fixed each chunk is lost by itself, with a chance equal to the share
//! of addresses that only those nodes hold. The figures differ in what they take that share to be.

use serde::Serialize;
use skep_coding::Level;
use skep_proto::limits::COPIES;

use super::binomial::ln_choose;
use super::tree::{chunks, leaves, ln_read_chance};
use super::{ALPHA, PlanError, check_loss, more_than, read_chance, require};

const MOST_NODES: u64 = 1_000_000;
/// Into which the number of lost neighbourhoods is divided, to bound the work.
const STEPS: u64 = 200;
/// A smaller chance may have underflowed, and must not pass for none when it is multiplied by the number of sets.
const LEAST_FAILURE: f64 = 1e-280;

/// A file and the network for it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Question {
    /// In bytes.
    pub size: u64,
    /// Whether the file is.
    pub encrypted: bool,
    /// Storing nodes, evenly placed.
    pub nodes: u64,
    /// Of each chunk.
    pub copies: u64,
    /// The nodes that are lost at once, with no repair between.
    pub survive: u64,
    /// The rate of independent chunk loss, which is considered apart from lost nodes.
    pub loss: f64,
}

/// The answer to a [`Question`].
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Plan {
    /// What was asked.
    #[serde(flatten)]
    pub question: Question,
    /// Each level, at the copies that were asked for.
    pub levels: Vec<Setting>,
    /// Of the safe settings at any number of copies, the one that stores least.
    pub cheapest: Option<Setting>,
}

/// One level at one number of copies.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Setting {
    /// Of redundancy.
    pub level: Level,
    /// No more than there are nodes.
    pub copies: u64,
    /// On all nodes together.
    pub stored_chunks: u64,
    /// Those over the file's leaves.
    pub disk_factor: f64,
    /// The exact chance of a read under independent chunk loss.
    pub read_after_chunk_loss: f64,
    /// The chance of a read if the lost nodes are picked at random. An estimate.
    pub read_after_typical_nodes: f64,
    /// A lower bound on the chance that the file can be read whichever nodes are lost.
    pub read_after_any_nodes: f64,
    /// Whether that bound is at least 1 − [`ALPHA`].
    pub safe: bool,
}

impl Question {
    /// Works it out.
    pub fn answer(self) -> Result<Plan, PlanError> {
        require((1..=MOST_NODES).contains(&self.nodes), format!("a network has 1 to {MOST_NODES} nodes"))?;
        require((1..=COPIES as u64).contains(&self.copies), format!("a network keeps 1 to {COPIES} copies"))?;
        let survive = self.survive;
        let nodes = self.nodes;
        require(survive < nodes, format!("nothing survives the loss of {survive} of {nodes} nodes: one must be left"))?;
        check_loss(self.loss)?;
        let levels = |copies: u64| Level::ALL.map(|level| self.setting(level, copies.min(nodes)));
        let safe = (1..=COPIES as u64).flat_map(levels).filter(|setting| setting.safe);
        let cheapest = safe.min_by_key(|setting| setting.stored_chunks);
        Ok(Plan { question: self, levels: levels(self.copies).to_vec(), cheapest })
    }

    fn setting(&self, level: Level, copies: u64) -> Setting {
        let stored_chunks = chunks(self.size, level, self.encrypted) * copies;
        let risk = if self.survive < copies { 0.0 } else { self.risk_from_any_set(level) };
        Setting {
            level,
            copies,
            stored_chunks,
            disk_factor: stored_chunks as f64 / leaves(self.size) as f64,
            read_after_chunk_loss: read_chance(self.size, level, self.encrypted, self.loss),
            read_after_typical_nodes: self.read_after_random_set(level, copies),
            read_after_any_nodes: 1.0 - risk,
            safe: risk <= ALPHA,
        }
    }

    /// The chance that all of a chunk's holders are among nodes picked at random.
    fn mean_share(&self, copies: u64) -> f64 {
        (0..copies).map(|taken| self.survive.saturating_sub(taken) as f64 / (self.nodes - taken) as f64).product()
    }

    /// The mean share alone would flatter several copies: most sets take no neighbourhood, and a few take a whole one.
    /// So the neighbourhoods of a perfectly even network are taken to be lost independently.
    fn read_after_random_set(&self, level: Level, copies: u64) -> f64 {
        let read = |share| read_chance(self.size, level, self.encrypted, share);
        let mean = self.mean_share(copies);
        if copies == 1 || mean == 0.0 {
            return read(mean);
        }
        // This many nodes, under one prefix, hold just the same chunks.
        let alike = 1 << copies.trailing_zeros();
        let neighbourhoods = self.nodes / alike;
        let most = self.survive / alike;
        let mut chance = 0.0;
        let mut left = 1.0;
        for lost in (0..most).step_by(most.div_ceil(STEPS) as usize).chain([most]) {
            let beyond = if lost < most { more_than(lost, neighbourhoods, mean) } else { 0.0 };
            chance += (left - beyond) * read(lost as f64 / neighbourhoods as f64);
            left = beyond;
        }
        chance.clamp(0.0, 1.0)
    }

    /// The most addresses that the lost nodes can be nearest to. Further copies earn no credit, since neighbours hold
    /// the same chunks. XOR divides addresses by halving, so unless the nodes number a power of two, some are nearest to
    /// twice as many as the rest.
    fn worst_share(&self) -> f64 {
        let prefixes = 1u64 << self.nodes.ilog2();
        let alone_in_prefix = 2 * prefixes - self.nodes;
        (self.survive + self.survive.min(alone_in_prefix)) as f64 / (2 * prefixes) as f64
    }

    /// The union bound: the number of sets of nodes, times the chance that the worst of them is fatal.
    fn risk_from_any_set(&self, level: Level) -> f64 {
        let ln_sets = ln_choose(self.nodes, self.survive);
        let failure = -libm::expm1(ln_read_chance(self.size, level, self.encrypted, self.worst_share()));
        libm::exp(ln_sets + libm::log(failure.max(LEAST_FAILURE))).min(1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SMALL: Question = Question { size: 10 << 20, encrypted: false, nodes: 20, copies: 1, survive: 1, loss: 0.01 };

    #[test]
    fn medium_with_one_copy_seldom_survives_a_node_of_twenty() {
        let plan = SMALL.answer().unwrap();
        let medium = plan.levels[1];
        assert!((0.08..0.09).contains(&medium.read_after_typical_nodes) && !medium.safe, "{medium:?}");
        assert_eq!(plan.cheapest.map(|setting| (setting.level, setting.copies)), Some((Level::Insane, 1)));
    }

    #[test]
    fn a_spare_copy_is_certain_and_a_lost_neighbourhood_is_not_safe() {
        let none = |survive| Question { nodes: 100_000, copies: 3, survive, ..SMALL }.answer().unwrap().levels[0];
        assert_eq!((none(2).read_after_any_nodes, none(2).safe), (1.0, true));
        assert!(none(3).read_after_typical_nodes > 1.0 - ALPHA && !none(3).safe);
    }

    #[test]
    fn random_losses_take_whole_neighbourhoods() {
        // With two copies 16 nodes are 8 pairs, so 8 of the 120 ways to lose two are fatal at this size.
        let medium = Question { nodes: 16, copies: 2, survive: 2, ..SMALL }.answer().unwrap().levels[1];
        assert!((medium.read_after_typical_nodes - 112.0 / 120.0).abs() < 0.005, "{medium:?}");
    }

    #[test]
    fn the_worst_share_is_that_of_the_largest_prefixes() {
        let share = |nodes, survive| Question { nodes, survive, ..SMALL }.worst_share();
        assert_eq!([share(3, 1), share(3, 2), share(16, 3), share(20, 1)], [0.5, 0.75, 3.0 / 16.0, 1.0 / 16.0]);
    }

    #[test]
    fn extremes_are_answered_or_refused() {
        let vast = Question { size: u64::MAX, nodes: MOST_NODES, survive: MOST_NODES / 2, ..SMALL };
        assert_eq!(vast.answer().unwrap().cheapest, None);
        assert!(Question { survive: 20, ..SMALL }.answer().is_err());
        assert!(Question { nodes: 0, ..SMALL }.answer().is_err());
    }
}
