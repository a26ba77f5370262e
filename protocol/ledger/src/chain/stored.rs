//! What one follower has of a ledger. The same description is stored, and told to the others.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use skep_host::refusal::{field, word};
use skep_host::world::Compute;
use skep_proto::ledger as wire;

use crate::charter::{Charter, LARGEST_COUNT};
use crate::signed::{Head, Position};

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
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Keeping {
    pub newest: Keep,
    /// Before each of these groups it keeps only so many fragments. Both numbers ascend, so there are at most k.
    pub bands: Vec<(u64, usize)>,
}

impl Keeping {
    pub fn all(keep: Keep) -> Keeping {
        Keeping { newest: keep, bands: Vec::new() }
    }

    pub fn at(&self, group: u64) -> Keep {
        self.bands.iter().find(|(before, _)| group < *before).map_or(self.newest, |(_, rows)| Keep::Fragments(*rows))
    }

    /// With at most `rows` of the groups before `before`, or of all.
    pub fn lowered(&self, rows: usize, before: Option<u64>) -> Keeping {
        let newest = if before.is_none() { self.newest.min(Keep::Fragments(rows)) } else { self.newest };
        let mut steps = self.bands.clone();
        steps.extend(before.map(|before| (before, rows)));
        steps.sort_by_key(|(before, rows)| (*rows, u64::MAX - before));
        let mut bands: Vec<(u64, usize)> = Vec::new();
        for (before, rows) in steps {
            if Keep::Fragments(rows) < newest && before > bands.last().map_or(0, |(last, _)| *last) {
                bands.push((before, rows));
            }
        }
        Keeping { newest, bands }
    }
}

#[derive(Clone)]
pub(crate) struct Holdings {
    pub keeping: Keeping,
    /// The full groups that it has stored. They may run ahead of `checked`, into a long block.
    pub groups: u64,
    /// Somewhere in here is damage that it has not yet mended. The tail counts as group number `groups`.
    pub unsound: Range<u64>,
    pub checked: Position,
    /// The last head that it caught up with.
    pub reached: Option<Head>,
}

/// What a node knows of the chain's end, whether or not it follows it.
#[derive(Clone, Copy)]
pub(crate) struct Horizon {
    pub latest: Head,
    pub fork_height: Option<u64>,
    /// A head of the other history, passed on so that the others find the fork too.
    pub rival: Option<Head>,
}

impl Holdings {
    pub fn new(charter: &Charter, keep: Keep) -> Holdings {
        Holdings {
            keeping: Keeping::all(keep),
            groups: 0,
            unsound: 0..0,
            checked: Position::start(charter),
            reached: None,
        }
    }

    /// The head whose tail it has whole.
    pub fn tail(&self, charter: &Charter) -> Option<Head> {
        self.reached.filter(|head| charter.split(head.end.offset).0 == self.groups)
    }

    pub fn encode(&self, horizon: &Horizon) -> wire::Holdings {
        let head = |head: Option<Head>| head.map_or_else(Bytes::new, |head| head.encode().into());
        let band = |(before_group, rows): &(u64, usize)| wire::holdings::Band {
            before_group: *before_group,
            fragments: *rows as u32,
        };
        wire::Holdings {
            fragments: match self.keeping.newest {
                Keep::Fragments(rows) => rows as u32,
                Keep::Full => 0,
            },
            bands: self.keeping.bands.iter().map(band).collect(),
            groups: self.groups,
            first_unsound: self.unsound.start,
            end_unsound: self.unsound.end,
            blocks: self.checked.blocks,
            stream_bytes: self.checked.offset,
            tip: field(self.checked.tip.as_bytes()),
            reached: head(self.reached),
            latest: head(Some(horizon.latest)),
            rival: head(horizon.rival),
            fork_height: horizon.fork_height,
        }
    }

    /// Checks the ranges of its numbers and the signatures of its heads.
    pub fn decode(charter: &Charter, compute: &dyn Compute, told: &wire::Holdings) -> Option<(Holdings, Horizon)> {
        let k = charter.shape.k();
        let rows = |count: u32| Some(count as usize).filter(|count| *count <= k);
        let mut keeping =
            Keeping::all(if told.fragments == 0 { Keep::Full } else { Keep::Fragments(rows(told.fragments)?) });
        for band in told.bands.iter().take(k) {
            keeping = keeping.lowered(rows(band.fragments)?, Some(band.before_group));
        }
        let head = |bytes: &[u8]| Head::verify(charter, compute, bytes);
        let holdings = Holdings {
            keeping,
            groups: told.groups,
            unsound: told.first_unsound..told.end_unsound,
            checked: Position { blocks: told.blocks, offset: told.stream_bytes, tip: word(&told.tip, "tip").ok()? },
            reached: head(&told.reached),
        };
        let horizon = Horizon { latest: head(&told.latest)?, fork_height: told.fork_height, rival: head(&told.rival) };
        (told.groups.max(told.blocks).max(told.stream_bytes) < LARGEST_COUNT).then_some((holdings, horizon))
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
            let (mut keeping, mut model) = (Keeping::all(Keep::Fragments(8)), [8; 13]);
            for (rows, before) in steps {
                keeping = keeping.lowered(rows, before);
                model[..before.unwrap_or(13) as usize].iter_mut().for_each(|kept| *kept = rows.min(*kept));
            }
            for (group, rows) in model.into_iter().enumerate() {
                prop_assert_eq!(keeping.at(group as u64), Keep::Fragments(rows));
            }
            prop_assert!(keeping.bands.is_sorted_by(|a, b| a.0 < b.0 && a.1 < b.1));
        }
    }
}
