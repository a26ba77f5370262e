//! How many fragments a follower keeps of each group.

use serde::{Deserialize, Serialize};
use skep_proto::ledger::holdings::Band;

/// How much of each group a follower keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Keep {
    /// This many coded fragments: the paper's r.
    Fragments(usize),
    /// All of it, as it is.
    Full,
}

impl Keep {
    /// The rows that it can send of a group, which for a full node are the `k` pieces.
    pub(crate) fn rows(self, k: usize) -> usize {
        match self {
            Keep::Fragments(rows) => rows,
            Keep::Full => k,
        }
    }
}

/// A [`Keep`] that may be lower for older groups.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Retention {
    newest: Keep,
    /// Before each band's group it keeps only that band's fragments. Both numbers ascend, so there are at most k.
    bands: Vec<Band>,
}

impl Retention {
    pub fn all(keep: Keep) -> Retention {
        Retention { newest: keep, bands: Vec::new() }
    }

    /// What is kept of the groups to come.
    pub fn newest(&self) -> Keep {
        self.newest
    }

    pub fn bands(&self) -> &[Band] {
        &self.bands
    }

    pub fn at(&self, group: u64) -> Keep {
        let band = self.bands.iter().find(|band| group < band.before_group);
        band.map_or(self.newest, |band| Keep::Fragments(band.fragments as usize))
    }

    /// With at most `rows` of the groups before `before`, or of all.
    pub fn lowered(&self, rows: usize, before: Option<u64>) -> Retention {
        let newest = if before.is_none() { self.newest.min(Keep::Fragments(rows)) } else { self.newest };
        let mut limits = self.bands.clone();
        limits.extend(before.map(|before_group| Band { before_group, fragments: rows as u32 }));
        // The strictest first. A limit then counts only if it reaches further than those before it.
        limits.sort_by_key(|band| (band.fragments, u64::MAX - band.before_group));
        let mut bands: Vec<Band> = Vec::new();
        for band in limits {
            let covered = bands.last().map_or(0, |last| last.before_group);
            if Keep::Fragments(band.fragments as usize) < newest && band.before_group > covered {
                bands.push(band);
            }
        }
        Retention { newest, bands }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn lowering_takes_the_least_for_each_group(steps in prop::collection::vec((0..9usize, prop::option::of(0..12u64)), 0..8)) {
            let mut retention = Retention::all(Keep::Fragments(8));
            let mut model = [8; 13];
            for (rows, before) in steps {
                retention = retention.lowered(rows, before);
                model[..before.unwrap_or(13) as usize].iter_mut().for_each(|kept| *kept = rows.min(*kept));
            }
            for (group, rows) in model.into_iter().enumerate() {
                prop_assert_eq!(retention.at(group as u64), Keep::Fragments(rows));
            }
            prop_assert!(retention.bands.is_sorted_by(|a, b| a.before_group < b.before_group && a.fragments < b.fragments));
        }
    }
}
