//! Changes how much of a ledger this node keeps.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;

use super::repair::fetch_again;
use crate::chain::{Charter, Keep, Retention, StoredPart, assess};
use crate::fetch::{self, Breadth};
use crate::{Ledger, LedgerError, Result, gossip};

/// Groups, beside the first and the last, whose fragments are fetched and checked before any are deleted.
const AUDITS: usize = 6;

/// The blocks that a shrink applies to. A group goes by its newest block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Blocks {
    /// All, those to come included.
    All,
    /// Those below this height.
    Below(u64),
    /// Those before the first block that is newer than this.
    OlderThan(Duration),
}

/// Lets the others count on this node's whole part again, however the shrink ends.
struct Shrinking<'a>(&'a Arc<Ledger>);

impl Drop for Shrinking<'_> {
    fn drop(&mut self) {
        self.0.state.set_shrinking_to(None);
        gossip::start_poll(self.0);
    }
}

/// Keeps at most `rows` fragments of these blocks. None of any is the end of following.
pub(crate) async fn shrink(ledger: &Arc<Ledger>, rows: usize, blocks: Blocks, force: bool) -> Result<()> {
    let Ledger { state, files, storage, .. } = &**ledger;
    let _writing = files.lock().await;
    let before = state.followed()?;
    let retention = lower(&before.retention, rows, first_group_beyond(ledger, &before, blocks).await)?;
    let after = before.shrunk_to(retention.clone());
    let _shrinking = Shrinking(ledger);
    state.set_shrinking_to(Some(retention));
    if !force {
        check_others_suffice(ledger, &before, after.clone()).await?;
    }
    match after {
        Some(after) if before.is_full_copy() => recode(ledger, after).await?,
        // The fragments that are kept are the first of those that were.
        Some(after) => storage.commit(after).await?,
        // The files go first: after a crash, nothing would know of them any more.
        None => {
            let leave = async {
                files.trim_to(None).await?;
                state.commit_unfollowed().await
            };
            leave.await.inspect_err(|_| state.note_damage(0..before.groups + 1))?;
        }
    }
    storage.tidy().await
}

/// [`Retention::lowered`], unless that cannot be stored or would change nothing.
fn lower(retention: &Retention, rows: usize, before_group: Option<u64>) -> Result<Retention> {
    if retention.newest() == Keep::Full && before_group.is_some() {
        let why = "this node keeps the whole chain; first shrink all of it to some number of fragments";
        return Err(LedgerError::Refused(why.into()));
    }
    Some(retention.lowered(rows, before_group)).filter(|lowered| lowered != retention).ok_or_else(|| {
        LedgerError::Refused(format!(
            "this node keeps no more than {rows} fragments of any such block; `skep ledger follow` raises the number"
        ))
    })
}

/// Whether a node would have less of a group, or of the tail.
fn loses(charter: &Charter, before: &StoredPart, after: Option<&StoredPart>, group: u64) -> bool {
    match after {
        Some(after) => group < before.groups && after.retention.at(group) < before.retention.at(group),
        None => group < before.groups || (group == before.groups && before.tail(charter).is_some()),
    }
}

/// Fails unless every group of which this node would have less can still be had.
pub(crate) async fn check_others_suffice(
    ledger: &Arc<Ledger>,
    before: &StoredPart,
    after: Option<StoredPart>,
) -> Result<()> {
    gossip::poll(ledger).await;
    let charter = ledger.charter;
    let head = ledger.state.latest();
    // Those who lie about a sample, or lack it, are left out of the count.
    let picked = (0..AUDITS).map(|_| u64::from_be_bytes(ledger.host.random()) % before.groups.max(1));
    let mut sample: BTreeSet<u64> = picked.chain([0, before.groups.saturating_sub(1)]).collect();
    sample.retain(|group| *group < before.groups && loses(&charter, before, after.as_ref(), *group));
    for group in sample {
        fetch::group(ledger, group, Breadth::Everyone).await?;
    }
    ledger.state.check_unforked()?;
    let mut parts = ledger.parts(after.clone());
    // Damaged throughout, this adds no rows. It makes `assess` ask wherever this node's old part changes.
    parts.push((charter.owner, StoredPart { damaged: 0..u64::MAX, ..before.clone() }));
    let before = before.clone();
    let matters = move |group| loses(&charter, &before, after.as_ref(), group);
    match ledger.host.offload(move || assess(&charter, &head, &parts, matters)).await.lost {
        Some((group, found)) => Err(LedgerError::WouldLose { group, found, needed: charter.shape.k() }),
        None => Ok(()),
    }
}

/// The first group that has a part of a block which is not among `blocks`. `None` if they are all, those to come too.
async fn first_group_beyond(ledger: &Ledger, stored: &StoredPart, blocks: Blocks) -> Option<u64> {
    let count = stored.checked.blocks;
    let offset = match blocks {
        Blocks::All => return None,
        Blocks::Below(height) => match height.saturating_sub(ledger.charter.first_height) {
            index if index >= count => None,
            // If the entry is damaged, nothing is deleted.
            index => Some(ledger.files.entry(index).await.map_or(0, |entry| entry.offset)),
        },
        Blocks::OlderThan(age) => {
            let since = ledger.host.unix_secs().saturating_sub(age.as_secs());
            ledger.files.find(count, |entry| u64::from(entry.unix_secs) > since).await.map(|(_, entry)| entry.offset)
        }
    };
    Some(ledger.charter.group_of(offset.unwrap_or(stored.checked.offset)))
}

/// Goes through the chain again to store it as `after` says. The old files serve until the new ones are whole. The
/// caller holds the lock of the files.
pub(crate) async fn recode(ledger: &Arc<Ledger>, after: StoredPart) -> Result<()> {
    let rewrite = async {
        let mut groups = fetch::groups(ledger, 0..after.groups, Breadth::Enough).enumerate();
        while let Some((number, group)) = groups.next().await {
            ledger.storage.put_group(number as u64, &group?, &after.retention).await?;
        }
        if after.tail(&ledger.charter).is_some() {
            fetch_again(ledger, &after, after.groups).await?;
        }
        ledger.storage.commit(after).await
    };
    let outcome = rewrite.await;
    outcome.and(ledger.storage.tidy().await)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chain::testing::{charter, head, stored_at};

    #[test]
    fn a_shrink_keeps_the_least_of_each_group_and_answers_for_those_that_it_lowers() {
        let full = Retention::all(Keep::Full);
        let three = Retention::all(Keep::Fragments(3));
        let banded = three.lowered(1, Some(2));
        // The rows of groups 0 to 3, unless it stops following, and the groups that lose some. The tail is group 4.
        for (retention, rows, before_group, kept, losing) in [
            (&full, 4, None, Some([4, 4, 4, 4]), 0..4),
            (&three, 2, None, Some([2, 2, 2, 2]), 0..4),
            (&three, 1, Some(2), Some([1, 1, 3, 3]), 0..2),
            (&three, 0, Some(4), Some([0, 0, 0, 0]), 0..4),
            (&banded, 2, None, Some([1, 1, 2, 2]), 2..4),
            (&banded, 2, Some(3), Some([1, 1, 2, 3]), 2..3),
            (&banded, 0, Some(1), Some([0, 1, 3, 3]), 0..1),
            (&banded, 0, None, None, 0..5),
            (&full, 0, None, None, 0..5),
        ] {
            let case = format!("{retention:?} to {rows} before {before_group:?}");
            let before = StoredPart { retention: retention.clone(), ..stored_at(head(1, 4500, 1), Keep::Full) };
            let after = before.shrunk_to(lower(retention, rows, before_group).unwrap());
            let found = after.as_ref().map(|after| [0, 1, 2, 3].map(|group| after.retention.at(group)));
            assert_eq!(found, kept.map(|kept| kept.map(Keep::Fragments)), "{case}");
            let found = (0..7).filter(|group| loses(&charter(), &before, after.as_ref(), *group));
            assert_eq!(Vec::from_iter(found), Vec::from_iter(losing), "{case}");
        }
    }

    #[test]
    fn a_shrink_is_refused_if_it_changes_nothing_or_cuts_into_a_whole_copy() {
        let three = Retention::all(Keep::Fragments(3));
        for (retention, rows, before_group, reason) in [
            (&Retention::all(Keep::Full), 1, Some(2), "keeps the whole chain"),
            (&three, 3, None, "no more than 3"),
            (&three, 4, Some(2), "no more than 4"),
            (&three, 1, Some(0), "no more than 1"),
            (&three.lowered(1, Some(2)), 2, Some(2), "no more than 2"),
        ] {
            let refusal = lower(retention, rows, before_group).unwrap_err().to_string();
            assert!(refusal.contains(reason), "{refusal}");
        }
    }
}
