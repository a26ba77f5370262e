//! Changes how much of a ledger this node keeps.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};

use crate::LedgerError;
use crate::draw::Breadth;
use crate::error::Result;
use crate::holdings::{Holdings, Keep, Keeping};
use crate::safety::assess;
use crate::state::Ledger;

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

/// Lets the others count on this node's whole holdings again, however the shrink ends.
struct Shrinking<'a>(&'a Arc<Ledger>);

impl Drop for Shrinking<'_> {
    fn drop(&mut self) {
        self.0.state.send_modify(|state| state.shrinking_to = None);
        self.0.start_census();
    }
}

impl Ledger {
    /// Keeps at most `rows` fragments of these blocks. None of any is the end of following.
    pub async fn shrink(self: &Arc<Self>, rows: usize, blocks: Blocks, force: bool) -> Result<()> {
        let _writing = self.writing.lock().await;
        let before = self.followed()?;
        let lowered = before.keeping.lowered(rows, self.first_spared(&before, blocks).await);
        if before.keeping.newest == Keep::Full && blocks != Blocks::All {
            return Err(LedgerError::Refused(
                "this node keeps the whole chain; first shrink all of it to some number of fragments".into(),
            ));
        }
        if lowered == before.keeping {
            let why = format!(
                "this node keeps no more than {rows} fragments of any such block; `skep ledger follow` raises the number"
            );
            return Err(LedgerError::Refused(why));
        }
        let keeping = Some(lowered).filter(|keeping| keeping.newest != Keep::Fragments(0));
        let _shrinking = Shrinking(self);
        self.state.send_modify(|state| state.shrinking_to = Some(keeping.clone()));
        if !force {
            self.check_spared(&before, keeping.clone()).await?;
        }
        match keeping {
            Some(keeping) if before.keeping.newest == Keep::Full => self.convert(before, keeping).await?,
            Some(keeping) => self.commit_holdings(Holdings { keeping, ..before }).await?,
            // The files go first: after a crash, nothing would know of them any more.
            None => {
                let leave = async {
                    self.archive.sweep(None).await?;
                    self.commit(|state| state.holdings = None).await
                };
                leave.await.inspect_err(|_| self.note_damage(0..before.groups + 1))?;
            }
        }
        self.tidy().await
    }

    /// Deletes what the holdings no longer need.
    pub async fn tidy(self: &Arc<Self>) -> Result<()> {
        self.resolve_failed_commit().await?;
        let holdings = self.holdings();
        if let Some(holdings) = &holdings {
            self.archive.erase_old(holdings).await?;
        }
        Ok(self.archive.sweep(holdings.as_ref()).await?)
    }

    /// Fails unless every group of which this node would have less can still be had.
    pub async fn check_spared(self: &Arc<Self>, before: &Holdings, keeping: Option<Keeping>) -> Result<()> {
        self.census().await;
        let after = keeping.map(|keeping| Holdings { keeping, ..before.clone() });
        let (charter, head, groups, has_tail) =
            (self.charter, self.latest(), before.groups, before.tail(&self.charter).is_some());
        let keepings = (before.keeping.clone(), after.as_ref().map(|after| after.keeping.clone()));
        let loses = move |group| match &keepings {
            (before, Some(after)) => group < groups && after.at(group) < before.at(group),
            (_, None) => group < groups || (group == groups && has_tail),
        };
        // Those who lie about a sample, or lack it, are left out of the count.
        let picked = (0..AUDITS).map(|_| u64::from_be_bytes(self.host.random()) % groups.max(1));
        let sample: BTreeSet<u64> =
            picked.chain([0, groups.saturating_sub(1)]).filter(|group| *group < groups && loses(*group)).collect();
        for group in sample {
            self.draw(group, Breadth::Everyone).await?;
        }
        self.check_unforked()?;
        let mut followers = self.followers(after);
        // With nothing in it, it adds only the places where this node's holdings changed.
        followers.push((charter.owner, Holdings { unsound: 0..u64::MAX, ..before.clone() }));
        match self.host.offload(move || assess(&charter, &head, &followers, loses)).await.lost {
            Some((group, found)) => Err(LedgerError::WouldLose { group, found, needed: charter.shape.k() }),
            None => Ok(()),
        }
    }

    /// The first group that has a part of a block which is not among `blocks`.
    async fn first_spared(&self, holdings: &Holdings, blocks: Blocks) -> Option<u64> {
        let count = holdings.checked.blocks;
        let spared = match blocks {
            Blocks::All => return None,
            Blocks::Below(height) => match height.saturating_sub(self.charter.first_height) {
                index if index >= count => None,
                index => Some(self.archive.entry(index).await.map_or(0, |entry| entry.offset)),
            },
            Blocks::OlderThan(age) => {
                let since = self.host.unix_secs().saturating_sub(age.as_secs());
                self.archive
                    .find(count, |entry| u64::from(entry.unix_secs) > since)
                    .await
                    .map(|(_, entry)| entry.offset)
            }
        };
        Some(self.charter.split(spared.unwrap_or(holdings.checked.offset)).0)
    }

    /// Goes through the chain again to store it another way. The old files serve until the new ones are whole.
    pub async fn convert(self: &Arc<Self>, before: Holdings, keeping: Keeping) -> Result<()> {
        let rewrite = async {
            let mut groups = stream::iter(0..before.groups)
                .map(|number| self.draw_ahead(number, Breadth::Enough))
                .buffered(self.window())
                .enumerate();
            while let Some((number, group)) = groups.next().await {
                self.store(number as u64, &group?, &keeping).await?;
            }
            let after = Holdings { keeping: keeping.clone(), ..before.clone() };
            if after.tail(&self.charter).is_some() {
                self.replace(&after, after.groups).await?;
            }
            self.commit_holdings(after).await
        };
        let outcome = rewrite.await;
        outcome.and(self.tidy().await)
    }
}
