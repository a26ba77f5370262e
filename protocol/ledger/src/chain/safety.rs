//! Whether the followers have enough between them, and how many of them could go.

use std::collections::BTreeSet;
use std::ops::Range;

use skep_coding::PublicKey;
use skep_coding::linear::Rank;

use super::{Charter, Head, Keep, StoredPart};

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
    /// Any this many followers can be lost.
    pub survives: usize,
}

/// Judges the chain up to `head`, leaving out the groups for which `matters` is false. It is asked only where some
/// follower's part changes.
pub(crate) fn assess(
    charter: &Charter,
    head: &Head,
    followers: &[(PublicKey, StoredPart)],
    matters: impl Fn(u64) -> bool,
) -> Safety {
    let k = charter.shape.k();
    let groups = charter.group_of(head.end.offset);
    let tail = (charter.offset_in_group(head.end.offset) > 0).then_some(groups..groups + 1);
    // k random rows are dependent about once in 256 times, and each spare row makes that 256 times rarer.
    let spare = (0..).find(|spare| groups as f64 * 256f64.powi(-spare - 1) <= RISK).unwrap_or_default() as usize;
    let mut safety = Safety { fragments: usize::MAX, lost: None, survives: followers.len().saturating_sub(1) };
    let mut rank_budget = MOST_RANKED_GROUPS;
    for run in runs(followers, groups).into_iter().chain(tail).filter(|run| matters(run.start)) {
        let part = |stored: &StoredPart| match run.start {
            group if stored.damaged.contains(&group) => None,
            group if group < stored.groups => Some(stored.retention.at(group)),
            group if group == groups => stored.tail(charter).filter(|tail| tail.end == head.end).map(|_| Keep::Full),
            _ => None,
        };
        let mut parts: Vec<_> = followers.iter().filter_map(|(key, stored)| Some((part(stored)?, key))).collect();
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
        // Without spare rows, only each group's own coefficients can tell.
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

/// The groups, cut wherever some follower's part changes.
fn runs(followers: &[(PublicKey, StoredPart)], groups: u64) -> Vec<Range<u64>> {
    let mut cuts = BTreeSet::from([0, groups]);
    for (_, stored) in followers {
        cuts.extend(stored.retention.bands().iter().map(|band| band.before_group));
        cuts.extend([stored.groups, stored.damaged.start, stored.damaged.end]);
    }
    let cuts: Vec<u64> = cuts.range(..=groups).copied().collect();
    cuts.windows(2).map(|pair| pair[0]..pair[1]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chain::testing::{charter, head, key, stored_at};

    fn numbered(parts: Vec<StoredPart>) -> Vec<(PublicKey, StoredPart)> {
        (1..).zip(parts).map(|(number, stored)| (key(number).public(), stored)).collect()
    }

    /// With no tail.
    fn assess_with(groups: u64, keeps: &[Keep]) -> Safety {
        let head = head(1, groups * 1000, 1);
        assess(&charter(), &head, &numbered(keeps.iter().map(|keep| stored_at(head, *keep)).collect()), |_| true)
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
        let one = Keep::Fragments(1);
        let four = Keep::Fragments(4);
        assert_eq!(assess_with(3, &[one, one, one, Keep::Full]).survives, 0);
        assert_eq!(assess_with(3, &[Keep::Full, four, one, one, Keep::Full]).survives, 2);
        assert_eq!(assess_with(3, &[one; 8]).survives, 2);
        assert_eq!(assess_with(3, &[one; 3]).lost, Some((0, 3)));
    }

    #[test]
    fn what_is_damaged_shrunk_or_not_yet_fetched_does_not_count() {
        // Three groups and a tail, which counts as group 3.
        let latest = head(4, 3500, 4);
        let whole = stored_at(latest, Keep::Full);
        let damaged = |damaged| StoredPart { damaged, ..whole.clone() };
        let behind = |offset| stored_at(head(2, offset, 2), Keep::Full);
        let shrunk = whole.shrunk_to(whole.retention.lowered(1, Some(2))).unwrap();
        for (case, parts, first_that_matters, lost) in [
            ("a whole copy", vec![whole.clone()], 0, None),
            ("nobody", vec![], 0, Some((0, 0))),
            ("a damaged group", vec![damaged(1..2)], 0, Some((1, 0))),
            ("a damaged tail", vec![damaged(3..4)], 0, Some((3, 0))),
            ("damage in different places", vec![damaged(0..2), damaged(2..4)], 0, None),
            ("a group behind", vec![behind(2500)], 0, Some((2, 0))),
            ("an older tail", vec![behind(3200)], 0, Some((3, 0))),
            ("old groups shrunk", vec![shrunk.clone()], 0, Some((0, 1))),
            ("the same, where they do not matter", vec![shrunk], 2, None),
        ] {
            let safety = assess(&charter(), &latest, &numbered(parts), |group| group >= first_that_matters);
            assert_eq!(safety.lost, lost, "{case}");
        }
    }
}
