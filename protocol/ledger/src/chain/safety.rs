//! Whether the followers have enough between them, and how many of them could go.

use std::collections::BTreeSet;
use std::ops::Range;

use skep_coding::PublicKey;
use skep_coding::linear::Rank;

use crate::charter::Charter;
use crate::holdings::{Holdings, Keep};
use crate::signed::Head;

/// The chance that is accepted of dependent rows in any group at all, as for a group of chunks.
const RISK: f64 = 1e-6;
/// A few seconds' work. Groups beyond that whose rows are only just enough are not counted as recoverable.
const MOST_RANKED_GROUPS: u64 = 50_000;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Safety {
    /// Of the weakest group. A whole copy counts as k.
    pub fragments: usize,
    /// The first group that cannot be had, with its rank.
    pub lost: Option<(u64, usize)>,
    pub survives: usize,
}

/// Judges the chain up to `head`, leaving out the groups for which `matters` is false. It is asked only where some
/// follower's holdings change.
pub(crate) fn assess(
    charter: &Charter,
    head: &Head,
    followers: &[(PublicKey, Holdings)],
    matters: impl Fn(u64) -> bool,
) -> Safety {
    let (k, (groups, tail_bytes)) = (charter.shape.k(), charter.split(head.end.offset));
    let spare = (0..).find(|spare| groups as f64 * 256f64.powi(-spare - 1) <= RISK).unwrap_or_default() as usize;
    let mut safety = Safety { fragments: usize::MAX, lost: None, survives: followers.len().saturating_sub(1) };
    let mut rank_budget = MOST_RANKED_GROUPS;
    for run in runs(followers, groups).into_iter().chain((tail_bytes > 0).then_some(groups..groups + 1)) {
        if !matters(run.start) {
            continue;
        }
        let part = |holdings: &Holdings| match run.start {
            group if holdings.unsound.contains(&group) => None,
            group if group < holdings.groups => Some(holdings.keeping.at(group)),
            group if group == groups => holdings.tail(charter).filter(|tail| tail.end == head.end).map(|_| Keep::Full),
            _ => None,
        };
        let mut parts: Vec<_> = followers.iter().filter_map(|(key, holdings)| Some((part(holdings)?, key))).collect();
        parts.sort();
        let rows = |parts: &[(Keep, &PublicKey)]| parts.iter().map(|(keep, _)| keep.rows(k)).sum::<usize>();
        let is_enough = |parts: &[(Keep, &PublicKey)]| {
            parts.last().is_some_and(|(keep, _)| *keep == Keep::Full) || rows(parts) >= k + spare
        };
        // The worst followers to lose are those that have the most.
        let survives = (1..parts.len()).take_while(|lost| is_enough(&parts[..parts.len() - lost])).count();
        safety.survives = safety.survives.min(survives);
        if run.start < groups || groups == 0 {
            safety.fragments = safety.fragments.min(rows(&parts));
        }
        if safety.lost.is_none() && !is_enough(&parts) {
            safety.lost = run.clone().find_map(|group| {
                let mut rank = Rank::new(k);
                for (keep, key) in parts.iter().filter(|_| rank_budget > 0) {
                    charter.coefficients(key, group, 0..keep.rows(k)).chunks(k).for_each(|row| _ = rank.add(row));
                }
                rank_budget = rank_budget.saturating_sub(1);
                (rank.missing() > 0).then(|| (group, k - rank.missing()))
            });
        }
    }
    Safety { fragments: if safety.fragments == usize::MAX { 0 } else { safety.fragments }, ..safety }
}

/// The groups, cut wherever some follower's holdings change.
fn runs(followers: &[(PublicKey, Holdings)], groups: u64) -> Vec<Range<u64>> {
    let mut cuts = BTreeSet::from([0, groups]);
    for (_, holdings) in followers {
        cuts.extend(holdings.keeping.bands.iter().map(|(before, _)| *before));
        cuts.extend([holdings.groups, holdings.unsound.start, holdings.unsound.end]);
    }
    let cuts: Vec<u64> = cuts.range(..=groups).copied().collect();
    cuts.windows(2).map(|pair| pair[0]..pair[1]).collect()
}

#[cfg(test)]
mod tests {
    use skep_coding::SecretKey;

    use super::super::charter::tests::sample;
    use super::super::signed::Position;
    use super::*;

    /// With k = 4 and no tail.
    fn assess_with(groups: u64, keeps: &[Keep]) -> Safety {
        let (key, charter) = sample();
        let head =
            Head::sign(&charter, &key, Position { blocks: 1, offset: groups * 1000, tip: charter.anchor }, [0; 32]);
        let follower = |(seed, keep): (u8, &Keep)| {
            (
                SecretKey::from_bytes(&[seed; 32]).unwrap().public(),
                Holdings { groups, ..Holdings::new(&charter, *keep) },
            )
        };
        assess(&charter, &head, &(1..).zip(keeps).map(follower).collect::<Vec<_>>(), |_| true)
    }

    #[test]
    fn exactly_k_fragments_are_judged_by_their_rank() {
        let pair = [Keep::Fragments(2); 2];
        assert_eq!(assess_with(3, &pair), Safety { fragments: 4, lost: None, survives: 0 });
        // One group in 256 has dependent rows.
        assert!(matches!(assess_with(5000, &pair), Safety { fragments: 4, lost: Some((_, 3)), survives: 0 }));
    }

    #[test]
    fn the_largest_followers_go_first_and_spare_rows_must_remain() {
        let (one, four) = (Keep::Fragments(1), Keep::Fragments(4));
        assert_eq!(assess_with(3, &[one, one, one, Keep::Full]).survives, 0);
        assert_eq!(assess_with(3, &[Keep::Full, four, one, one, Keep::Full]).survives, 2);
        assert_eq!(assess_with(3, &[one; 8]).survives, 2);
        assert_eq!(assess_with(3, &[one; 3]).lost, Some((0, 3)));
    }
}
