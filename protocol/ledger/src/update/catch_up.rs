//! Goes through the new part of the chain in order: checks each block, codes each group, and drops the rest.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use tokio::time::Instant;

use crate::chain::{Charter, Head, StoredPart};
use crate::fetch::{self, Breadth, StreamChecker};
use crate::gossip::report_fork;
use crate::{Ledger, LedgerError, Result};

/// Progress is made durable this often, which is also the most that a crash makes it do again.
const COMMIT_BYTES: u64 = 16 << 20;
const COMMIT_TIME: Duration = Duration::from_secs(2);

pub(super) async fn catch_up(ledger: &Arc<Ledger>) -> Result<()> {
    let Ledger { charter, state, .. } = &**ledger;
    loop {
        state.check_unforked()?;
        if state.is_caught_up() {
            return Ok(());
        }
        let _writing = ledger.files.lock().await;
        let latest = state.latest();
        let unchecked = state.followed()?.checked.offset + 1..latest.end.offset;
        let error = match go_to(ledger, latest).await {
            Ok(()) => continue,
            Err(error @ LedgerError::Store(_)) => return Err(error),
            Err(error) => error,
        };
        // The latest head may have gone with its owner. The blocks before it should still gain a holder.
        let held = ledger.followers.sources().into_iter().filter_map(|(_, stored)| stored.tail(charter));
        if let Some(head) = fallback(charter, held, unchecked, state.followed()?.groups) {
            state.check_unforked()?;
            go_to(ledger, head).await?;
        }
        return Err(error);
    }
}

/// The furthest of the heads `held` by others that end at one of the offsets `wanted`. It is of no use if its tail lies
/// in one of the `groups` that are stored already.
fn fallback(charter: &Charter, held: impl Iterator<Item = Head>, wanted: Range<u64>, groups: u64) -> Option<Head> {
    let between = held.filter(|head| wanted.contains(&head.end.offset));
    between.max_by_key(|head| head.end.offset).filter(|head| charter.group_of(head.end.offset) >= groups)
}

/// Commits as much as it could get, even if that is not all.
async fn go_to(ledger: &Arc<Ledger>, target: Head) -> Result<()> {
    let before = ledger.state.followed()?;
    let checker = StreamChecker::new(ledger.charter, before.checked);
    let mut pass = Pass { ledger, target, written: before.clone(), checker };
    let outcome = pass.run().await;
    if outcome.is_ok() || pass.written.groups != before.groups || pass.written.checked != before.checked {
        pass.commit().await?;
    }
    outcome
}

/// One attempt to reach one head.
struct Pass<'a> {
    ledger: &'a Arc<Ledger>,
    target: Head,
    /// What is in the files, committed or not. That holds after any failure too.
    written: StoredPart,
    checker: StreamChecker,
}

impl Pass<'_> {
    async fn run(&mut self) -> Result<()> {
        let Ledger { charter, state, files, storage, .. } = &**self.ledger;
        let end = self.target.end;
        let numbers = charter.group_of(self.written.checked.offset)..charter.group_of(end.offset);
        let mut committed_groups = self.written.groups;
        let mut committed_at = Instant::now();
        let mut groups = fetch::groups(self.ledger, numbers.clone(), Breadth::Enough);
        for number in numbers.clone() {
            let Some(group) = groups.try_next().await? else { break };
            state.check_unforked()?;
            self.check_and_index(number, group.bytes.clone()).await?;
            // A long block is checked from its beginning again, through groups that an earlier pass has stored.
            if number >= self.written.groups {
                storage.put_group(number, &group, &self.written.retention).await?;
                self.written.groups = number + 1;
            }
            self.written.checked = self.checker.checked();
            let uncommitted_bytes = charter.start_of(self.written.groups - committed_groups);
            if uncommitted_bytes >= COMMIT_BYTES || committed_at.elapsed() >= COMMIT_TIME {
                self.commit().await?;
                committed_groups = self.written.groups;
                committed_at = Instant::now();
            }
        }
        let tail = fetch::tail(self.ledger, &self.target).await?;
        self.check_and_index(numbers.end, tail.clone()).await?;
        if self.checker.checked() != end || self.written.groups != numbers.end {
            return Err(report_fork(self.ledger, end.blocks, Some(self.target)).await);
        }
        let kept = self.written.tail_bytes(charter);
        let offset = charter.start_of(numbers.end) + kept as u64;
        files.put_whole(self.written.retention.newest(), offset, tail.slice(kept..)).await?;
        self.written.checked = end;
        self.written.reached = Some(self.target);
        Ok(())
    }

    /// Checks that the bytes continue what was here, and indexes the blocks that they end.
    async fn check_and_index(&mut self, group: u64, bytes: Bytes) -> Result<()> {
        let ledger = self.ledger;
        if let Some(old) = self.written.tail(&ledger.charter).filter(|_| group == self.written.groups)
            && ledger.storage.as_tail_of(&old, bytes.clone()).await.is_none()
        {
            return Err(report_fork(ledger, old.end.blocks, Some(self.target)).await);
        }
        let first = self.checker.checked().blocks;
        let entries = self.checker.feed(ledger, group, bytes).await?;
        Ok(ledger.files.put_entries(first, &entries).await?)
    }

    /// If this fails, it goes back to what was last committed: a second sync would succeed without writing anything.
    async fn commit(&mut self) -> Result<()> {
        let committed = self.ledger.state.followed()?;
        if let Err(error) = self.ledger.storage.commit(self.written.clone()).await {
            self.written = committed;
            let _ = self.ledger.storage.tidy().await;
            return Err(error);
        }
        // The old tail's file can go.
        if committed.groups != self.written.groups {
            self.ledger.files.trim_to(Some(&self.written)).await?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chain::testing::{charter, head};

    #[test]
    fn without_the_latest_head_it_goes_as_far_as_another_follower_has() {
        // This node has checked 2500 bytes, of 9500.
        for (held, groups, expected) in [
            (&[][..], 2, None),
            (&[1500, 2500], 2, None),
            (&[2501], 2, Some(2501)),
            (&[4500, 7500, 3500], 2, Some(7500)),
            (&[4500, 9500, 9900], 2, Some(4500)),
            (&[4500], 4, Some(4500)),
            (&[4500], 5, None),
        ] {
            let heads = held.iter().map(|offset| head(1, *offset, 1));
            let chosen = fallback(&charter(), heads, 2501..9500, groups);
            assert_eq!(chosen.map(|head| head.end.offset), expected, "{held:?} with {groups} groups");
        }
    }
}
