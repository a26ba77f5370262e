//! Replaces the damaged pieces of this node's own part from the other followers.

use std::sync::Arc;

use skep_proto::ledger::{Draw, answer, ask};

use crate::chain::{Keep, Seal, StoredPart};
use crate::fetch::{self, Breadth, Reader};
use crate::local::{INDEX_PAGE, IndexEntry, covering};
use crate::{Ledger, LedgerError, Result, gossip};

/// Followers that are asked in turn for a lost seal.
const SEAL_SOURCES: usize = 4;

/// Replaces what is damaged among the groups that were noted. One that cannot be had does not hold up the rest.
pub(super) async fn repair(ledger: &Arc<Ledger>) -> Result<()> {
    let Ledger { state, files, storage, .. } = &**ledger;
    state.begin_repair();
    let damaged = state.followed()?.damaged;
    if damaged.is_empty() {
        return Ok(());
    }
    let _writing = files.lock().await;
    let stored = state.followed()?;
    // The next run must know what is being written here, whatever becomes of the sync.
    state.save().await?;
    let may_be_unsynced = files.may_be_unsynced();
    let mut left = 0..0;
    let mut trouble = Ok(());
    for group in damaged.start..damaged.end.min(stored.groups + 1) {
        let outcome = match storage.is_intact(&stored, group).await {
            true if may_be_unsynced => write_again(ledger, &stored, group).await,
            true => Ok(()),
            false => repair_group(ledger, &stored, group).await,
        };
        if let Err(error) = outcome {
            left = covering(&left, &(group..group + 1));
            // The other groups would be fetched for nothing.
            if matches!(error, LedgerError::Store(_)) {
                return Err(error);
            }
            trouble = Err(error);
        }
    }
    files.sync(&stored).await?;
    files.set_may_be_unsynced(false);
    state.commit_repair(left).await?;
    trouble.and(repair_index(ledger).await)
}

/// Writes this node's part of a group as it reads now, so that the next sync covers it.
async fn write_again(ledger: &Arc<Ledger>, stored: &StoredPart, group: u64) -> Result<()> {
    if group >= stored.groups {
        return if stored.tail(&ledger.charter).is_some() { fetch_again(ledger, stored, group).await } else { Ok(()) };
    }
    if let Some(seal) = ledger.storage.seal(group).await
        && let Keep::Fragments(rows) = stored.retention.at(group)
    {
        let intact: Vec<_> = ledger.files.fragments(group, 0..rows).await.into_iter().map(|(_, it)| it).collect();
        if intact.len() == rows {
            ledger.files.put_fragments(group, &intact.concat()).await?;
            return Ok(ledger.files.put_seal(group, &seal).await?);
        }
    }
    fetch_again(ledger, stored, group).await
}

/// The seal comes first. Without it this node's own fragments cannot be used, and the others' may be too few.
async fn repair_group(ledger: &Arc<Ledger>, stored: &StoredPart, group: u64) -> Result<()> {
    if group < stored.groups
        && ledger.storage.seal(group).await.is_none()
        && let Some(seal) = fetch_seal(ledger, group).await
    {
        ledger.files.put_seal(group, &seal).await?;
        if ledger.storage.is_intact(stored, group).await {
            return Ok(());
        }
    }
    fetch_again(ledger, stored, group).await
}

async fn fetch_seal(ledger: &Arc<Ledger>, group: u64) -> Option<Seal> {
    gossip::first_poll(ledger).await;
    let mut holders = ledger.followers.sources();
    holders.retain(|(_, stored)| group < stored.groups);
    for (follower, _) in holders.into_iter().take(SEAL_SOURCES) {
        let no_rows = ask::Body::Draw(Draw { group, first: 0, count: 0 });
        if let Ok(answer::Body::Fragments(reply)) = follower.ask(no_rows).await
            && let Some(seal) = Seal::verify(&ledger.charter, &*ledger.host.compute, group, &reply.seal)
        {
            return Some(seal);
        }
    }
    None
}

/// Fetches a group or the tail, and writes what `stored` keeps of it.
pub(super) async fn fetch_again(ledger: &Arc<Ledger>, stored: &StoredPart, number: u64) -> Result<()> {
    if let Some(head) = stored.tail(&ledger.charter).filter(|_| number == stored.groups) {
        let tail = fetch::tail(ledger, &head).await?;
        return Ok(ledger.files.put_whole(stored.retention.newest(), ledger.charter.start_of(number), tail).await?);
    }
    let group = fetch::group(ledger, number, Breadth::Enough).await?;
    ledger.storage.put_group(number, &group, &stored.retention).await
}

/// The caller holds the lock of the files: a failed sync here would hide the loss of another's unsynced entries.
pub(super) async fn repair_index(ledger: &Arc<Ledger>) -> Result<()> {
    let stored = ledger.state.followed()?;
    let mut has_written = false;
    let outcome = repair_entries(ledger, stored.checked.blocks, &mut has_written).await;
    if has_written {
        ledger.files.sync(&stored).await?;
    }
    outcome
}

/// Reads each damaged entry again from the block's header, whose place follows from the entry before.
async fn repair_entries(ledger: &Arc<Ledger>, blocks: u64, has_written: &mut bool) -> Result<()> {
    let mut reader = Reader::new(ledger);
    let mut previous: Option<IndexEntry> = None;
    for first in (0..blocks).step_by(INDEX_PAGE as usize) {
        for (index, entry) in (first..).zip(ledger.files.entries(first, INDEX_PAGE.min(blocks - first)).await) {
            if entry.is_some() {
                previous = entry;
                continue;
            }
            let mut offset = 0;
            if let Some(before) = previous {
                let Some(header) = reader.header(index - 1, before.offset).await? else { return Ok(()) };
                offset = before.offset + header.stream_bytes();
            }
            let Some(header) = reader.header(index, offset).await? else { return Ok(()) };
            previous = Some(IndexEntry::of(&header, offset));
            ledger.files.put_entries(index, previous.as_slice()).await?;
            *has_written = true;
        }
    }
    Ok(())
}
