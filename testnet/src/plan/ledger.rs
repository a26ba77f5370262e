//! The availability of a ledger whose nodes each keep a few coded fragments of every block (Perard et al., 2018).

use serde::Serialize;

use super::binomial::exactly;
use super::{PlanError, more_than, require};

const MOST_PIECES: u64 = 128;
const MOST_NODES: u64 = 1_000_000;
const LEAST_TARGET: f64 = 1e-250;
/// With more spare rows than this, the chance that they are dependent is below the smallest float.
const MOST_SPARES: u64 = 135;

/// How a ledger is coded, and how much of it a node keeps.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LowStorage {
    /// The independent fragments that give a block back.
    pub k: u64,
    /// The paper's r: the fragments that a node keeps, or their mean.
    pub keep: f64,
    /// Whether each node draws its r from a geometric distribution that starts at 1.
    pub geometric: bool,
}

/// A number of nodes, and the chance that they cannot give a block back.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Risk {
    /// The nodes that can be reached.
    pub nodes: u64,
    /// The chance.
    pub failure: f64,
}

/// A way to store a block, or to count its failures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheme {
    /// Coded, failing only when there are fewer than k fragments. This is the paper's figure.
    EnoughFragments,
    /// Coded, failing also when k or more fragments hold no k independent ones.
    Coded,
    /// Each node keeps the whole block with chance r/k.
    Replicated,
}

impl LowStorage {
    /// A fixed `keep` is a whole number. A geometric one need not be.
    pub fn new(k: u64, keep: f64, geometric: bool) -> Result<LowStorage, PlanError> {
        require((1..=MOST_PIECES).contains(&k), format!("k must be from 1 to {MOST_PIECES}"))?;
        require((1.0..=k as f64).contains(&keep), format!("a node keeps from 1 to k fragments, and k is {k}"))?;
        require(
            geometric || keep.fract() == 0.0,
            "a node keeps whole fragments; only a geometric mean can be a fraction",
        )?;
        Ok(LowStorage { k, keep, geometric })
    }

    /// The paper's c: a full node's disk, and its load, over a low-storage node's.
    pub fn compression(&self) -> f64 {
        self.k as f64 / self.keep
    }

    /// How many low-storage nodes the disk of so many full ones makes.
    pub fn nodes_from(&self, full_nodes: u64) -> Result<u64, PlanError> {
        check_nodes(full_nodes)?;
        Ok(((full_nodes * self.k) as f64 / self.keep) as u64)
    }

    /// The chance that k + `spare` random rows hold no k independent ones.
    pub fn dependent_rows(&self, spare: u64) -> f64 {
        let powers = (1..=self.k).map(|row| libm::pow(256.0, -(spare as f64 + row as f64)));
        0.0 - libm::expm1(powers.map(|power| libm::log1p(-power)).sum())
    }

    /// The chance that so many nodes cannot give a block back.
    pub fn risk(&self, scheme: Scheme, nodes: u64) -> Result<Risk, PlanError> {
        check_nodes(nodes)?;
        Ok(Risk { nodes, failure: self.failure(scheme, nodes) })
    }

    /// The fewest nodes that fail with a chance of at most `target`.
    pub fn fewest_nodes(&self, scheme: Scheme, target: f64) -> Result<Risk, PlanError> {
        let rule = format!("the failure chance must be at least {LEAST_TARGET:e} and below 1, like 5e-6");
        require((LEAST_TARGET..1.0).contains(&target), rule)?;
        // The slowest case, replication at 1/128, meets the least target within 74,000 nodes.
        let mut risks = (1..=MOST_NODES).map(|nodes| Risk { nodes, failure: self.failure(scheme, nodes) });
        let none = || PlanError::OutOfRange(format!("not even {MOST_NODES} nodes fail so rarely"));
        risks.find(|risk| risk.failure <= target).ok_or_else(none)
    }

    fn failure(&self, scheme: Scheme, nodes: u64) -> f64 {
        // A geometric r counts tosses up to a head. So n of them sum to under k if k − 1 tosses have n heads or more.
        let head = 1.0 / self.keep;
        let is_fixed = !self.geometric || self.keep == 1.0;
        let spare = (nodes * self.keep as u64).checked_sub(self.k);
        match scheme {
            Scheme::Replicated => libm::pow(1.0 - self.keep / self.k as f64, nodes as f64),
            Scheme::EnoughFragments if is_fixed => spare.map_or(1.0, |_| 0.0),
            Scheme::EnoughFragments => more_than(nodes - 1, self.k - 1, head),
            Scheme::Coded if is_fixed => spare.map_or(1.0, |spare| self.dependent_rows(spare)),
            Scheme::Coded => {
                let sums = self.k.max(nodes)..=self.k + MOST_SPARES;
                let dependent = |sum: u64| head * exactly(nodes - 1, sum - 1, head) * self.dependent_rows(sum - self.k);
                (self.failure(Scheme::EnoughFragments, nodes) + sums.map(dependent).sum::<f64>()).min(1.0)
            }
        }
    }
}

fn check_nodes(nodes: u64) -> Result<(), PlanError> {
    require((1..=MOST_NODES).contains(&nodes), format!("the number of nodes must be from 1 to {MOST_NODES}"))
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;
    use skep_coding::linear::Rank;

    use super::*;
    use crate::plan::binomial_interval;

    #[test]
    fn the_papers_figures_follow() {
        let paper = LowStorage::new(100, 5.0, true).unwrap();
        assert_eq!(format!("{:.1e}", paper.risk(Scheme::EnoughFragments, 37).unwrap().failure), "4.8e-5");
        let schemes = [Scheme::EnoughFragments, Scheme::Coded, Scheme::Replicated];
        assert_eq!(schemes.map(|scheme| paper.fewest_nodes(scheme, 5e-6).unwrap().nodes), [40, 40, 238]);
        let [none, one, two] = [0, 1, 2].map(|spare| paper.dependent_rows(spare));
        assert_eq!(format!("{:.3}% {one:.1e} {two:.1e}", none * 100.0), "0.392% 1.5e-5 6.0e-8");
        assert_eq!((paper.compression(), paper.nodes_from(5)), (20.0, Ok(100)));
    }

    #[test]
    fn a_fixed_r_fails_for_certain_or_by_dependent_rows() {
        let fixed = LowStorage::new(100, 5.0, false).unwrap();
        let failures = |scheme| [19, 20, 21].map(|nodes| fixed.risk(scheme, nodes).unwrap().failure);
        assert_eq!(failures(Scheme::EnoughFragments), [1.0, 0.0, 0.0]);
        assert_eq!(failures(Scheme::Coded), [1.0, fixed.dependent_rows(0), fixed.dependent_rows(5)]);
    }

    #[test]
    fn the_closed_form_matches_a_sum_over_every_r() {
        let storage = LowStorage::new(10, 2.5, true).unwrap();
        let mut sums: Vec<f64> = (0..200).map(|sum| f64::from(sum == 0)).collect();
        for nodes in 1..=14 {
            let with_one_more = |sum: usize| (1..=sum).map(|r| sums[sum - r] * 0.4 * 0.6f64.powi(r as i32 - 1)).sum();
            sums = (0..200).map(with_one_more).collect();
            let dependent = (0..).zip(&sums[10..]).map(|(spare, chance)| chance * storage.dependent_rows(spare));
            let expected = sums[..10].iter().sum::<f64>() + dependent.sum::<f64>();
            let found = storage.risk(Scheme::Coded, nodes).unwrap().failure;
            assert!((found / expected - 1.0).abs() < 1e-9, "{nodes}: {found} {expected}");
        }
    }

    #[test]
    fn random_rows_are_dependent_as_often_as_the_formula_says() {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        let trials = 50_000;
        let is_dependent = |_: &u64| {
            let mut rank = Rank::new(4);
            let mut rows = [0; 16];
            rng.fill_bytes(&mut rows);
            !rows.chunks(4).all(|row| rank.add(row))
        };
        let (low, high) = binomial_interval((0..trials).filter(is_dependent).count() as u64, trials, 0.999);
        assert!((low..high).contains(&LowStorage::new(4, 1.0, false).unwrap().dependent_rows(0)));
    }

    #[test]
    fn extreme_questions_are_answered_or_refused() {
        for (k, keep) in [(0, 1.0), (129, 1.0), (u64::MAX, 1.0), (10, 0.0), (10, 11.0), (10, f64::NAN), (10, 1.5)] {
            assert!(LowStorage::new(k, keep, false).is_err(), "{k} {keep}");
        }
        for (k, keep, geometric) in [(1, 1.0, true), (128, 1.0, false), (128, 1.01, true), (128, 128.0, true)] {
            let storage = LowStorage::new(k, keep, geometric).unwrap();
            for scheme in [Scheme::EnoughFragments, Scheme::Coded, Scheme::Replicated] {
                assert!(storage.fewest_nodes(scheme, LEAST_TARGET).is_ok());
                assert_eq!(storage.risk(scheme, MOST_NODES).unwrap().failure, 0.0);
                assert!([0, u64::MAX].iter().all(|nodes| storage.risk(scheme, *nodes).is_err()));
                assert!([0.0, 1.0, f64::NAN].iter().all(|target| storage.fewest_nodes(scheme, *target).is_err()));
            }
            assert!(storage.nodes_from(u64::MAX).is_err());
        }
    }
}
