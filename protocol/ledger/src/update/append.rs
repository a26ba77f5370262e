//! The owner's side: adding blocks.

use std::io;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures::{Stream, StreamExt};
use tokio::sync::OwnedMutexGuard;

use super::repair::fetch_again;
use crate::chain::{Head, Header, Keep, Position, Seal, StoredPart};
use crate::local::IndexEntry;
use crate::tasks::run_to_end;
use crate::{BlockHash, BlockInfo, Ledger, LedgerError, Result, gossip, sha256};

/// A block is written and hashed in pieces of about this size.
const PIECE_BYTES: usize = 1 << 20;
/// A long run of blocks is published this often, so that followers can start and a crash loses little.
const PUBLISH_BYTES: u64 = 64 << 20;
const PUBLISH_BLOCKS: usize = 8192;

/// The right to add blocks to one ledger. What was appended since the last [`Appender::commit`] may be lost on drop.
pub struct Appender {
    ledger: Arc<Ledger>,
    committed: StoredPart,
    /// After the blocks that were appended since, whose entries these are.
    end: Position,
    entries: Vec<IndexEntry>,
    /// Why a commit failed. A second sync would succeed, and the blocks would still not be on disk.
    failure: Option<LedgerError>,
    /// Shared with a commit under way, so that nobody writes over what it is about to publish.
    writing: Arc<OwnedMutexGuard<()>>,
}

impl Appender {
    pub(crate) async fn open(ledger: Arc<Ledger>) -> Result<Appender> {
        let writing = Arc::new(ledger.files.lock().await);
        ledger.state.check_unforked()?;
        let (stored, heads) = ledger.state.snapshot();
        let committed = check_may_append(stored, &heads.latest)?;
        if ledger.storage.tail().await.is_none() {
            ledger.state.note_damage(committed.groups..committed.groups + 1);
            fetch_again(&ledger, &committed, committed.groups).await?;
        }
        // What a failed commit has left behind.
        ledger.state.resolve_failed_commit().await?;
        if ledger.files.failure().is_some() {
            ledger.storage.tidy().await?;
        }
        Ok(Appender { ledger, end: committed.checked, committed, entries: Vec::new(), failure: None, writing })
    }

    /// The height that the next block gets, and the hash that it must follow.
    pub fn next(&self) -> (u64, BlockHash) {
        (self.ledger.charter.first_height + self.end.blocks, self.end.tip)
    }

    /// Adds one block. If this fails, the blocks before it can still be committed.
    pub async fn append(&mut self, mut body: impl Stream<Item = io::Result<Bytes>> + Unpin) -> Result<BlockInfo> {
        self.failure.clone().map_or(Ok(()), Err)?;
        let ledger = self.ledger.clone();
        let at = self.end;
        let mut rule = ledger.charter.kind.rule();
        let mut length = 0;
        let mut is_over = false;
        // The block goes first, and its header into the gap before it once the length and the hash are known.
        while !is_over {
            let mut piece = BytesMut::new();
            while piece.len() < PIECE_BYTES && !is_over {
                match body.next().await {
                    Some(bytes) => {
                        piece.extend_from_slice(&bytes.map_err(|error| LedgerError::Input(error.to_string()))?)
                    }
                    None => is_over = true,
                }
            }
            let piece = piece.freeze();
            let offset = at.offset + Header::BYTES as u64 + length;
            length += piece.len() as u64;
            let taken = piece.clone();
            let taking = ledger.host.offload(move || {
                rule.take(&taken);
                rule
            });
            ledger.files.put_whole(Keep::Full, offset, piece).await?;
            rule = taking.await;
        }
        let checked = ledger.host.offload(move || rule.follows(&at.tip)).await;
        let (hash, own_time) = checked.map_err(|fault| LedgerError::Invalid { height: self.next().0, fault })?;
        let unix_secs = own_time.unwrap_or(ledger.host.unix_secs().try_into().unwrap_or(u32::MAX));
        let header = Header { length, unix_secs, previous: at.tip, hash };
        let signed = header.sign(&ledger.charter, &ledger.host.key, at.blocks, at.offset);
        ledger.files.put_whole(Keep::Full, at.offset, signed.into()).await?;
        self.entries.push(IndexEntry::of(&header, at.offset));
        self.end = at.after(&header);
        if self.end.offset - self.committed.checked.offset >= PUBLISH_BYTES || self.entries.len() >= PUBLISH_BLOCKS {
            self.commit().await?;
        }
        Ok(BlockInfo::of(&ledger, at.blocks, &header))
    }

    /// Returns once the blocks are on this node's disk under a signed head. The followers are then told. If the disk
    /// fails, so does every later call, and the blocks must be appended again through a new appender.
    pub async fn commit(&mut self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)?;
        if self.entries.is_empty() {
            return Ok(());
        }
        let ledger = self.ledger.clone();
        let charter = &ledger.charter;
        let key = &ledger.host.key;
        if ledger.state.latest().end != self.committed.checked {
            let why = "another node with this one's key has added blocks meanwhile; stop one of the two, and try again";
            return Err(LedgerError::Refused(why.into()));
        }
        let last = charter.group_of(self.end.offset);
        let digest = async |group, length| {
            let bytes = ledger.files.whole(Keep::Full, charter.start_of(group), length).await?;
            Ok::<_, LedgerError>(ledger.host.offload(move || sha256(&bytes)).await)
        };
        for group in self.committed.groups..last {
            let seal = Seal::sign(charter, key, group, digest(group, charter.shape.group_bytes() as usize).await?);
            ledger.files.put_seal(group, &seal).await?;
        }
        let head = Head::sign(charter, key, self.end, digest(last, charter.offset_in_group(self.end.offset)).await?);
        ledger.files.put_entries(self.committed.checked.blocks, &self.entries).await?;
        let stored = StoredPart { groups: last, checked: self.end, reached: Some(head), ..self.committed.clone() };
        let publishing = publish(ledger.clone(), stored.clone(), self.writing.clone());
        // In case the caller stops waiting.
        self.failure = Some(LedgerError::Refused("an earlier commit of these blocks was interrupted".into()));
        self.failure = run_to_end(&ledger.host, publishing).await.err();
        self.failure.clone().map_or(Ok(()), Err)?;
        self.committed = stored;
        self.entries = Vec::new();
        Ok(())
    }
}

/// An owner appends only to a whole copy that ends at the latest head.
fn check_may_append(stored: Option<StoredPart>, latest: &Head) -> Result<StoredPart> {
    let why = match stored.filter(StoredPart::is_full_copy) {
        Some(stored) if stored.has_reached(latest) => return Ok(stored),
        Some(_) => "this node lacks some of the ledger's blocks; run `skep ledger follow ID --full --wait` first",
        None => "followers take new blocks from the owner's whole copy; run `skep ledger follow ID --full` first",
    };
    Err(LedgerError::Refused(why.into()))
}

async fn publish(ledger: Arc<Ledger>, stored: StoredPart, writing: Arc<OwnedMutexGuard<()>>) -> Result<()> {
    ledger.storage.commit(stored).await?;
    drop(writing);
    gossip::start_poll(&ledger);
    Ok(())
}

/// Gives back the space of a block that never ended.
impl Drop for Appender {
    fn drop(&mut self) {
        let ledger = self.ledger.clone();
        self.ledger.host.spawn(async move {
            // Lets the appender's own lock go. Whoever else is writing will trim the files in turn.
            tokio::task::yield_now().await;
            if let Some(_writing) = ledger.files.try_lock()
                && ledger.state.resolve_failed_commit().await.is_ok()
                && let Some(stored) = ledger.state.stored()
            {
                let _ = ledger.files.trim_to(Some(&stored)).await;
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chain::testing::{charter, head, stored_at};

    #[test]
    fn an_owner_appends_only_to_a_whole_copy_of_the_latest_head() {
        let latest = head(5, 5500, 5);
        assert!(check_may_append(Some(stored_at(latest, Keep::Full)), &latest).is_ok());
        for (stored, reason) in [
            (None, "whole copy"),
            (Some(stored_at(latest, Keep::Fragments(4))), "whole copy"),
            (Some(StoredPart::new(&charter(), Keep::Full)), "lacks some"),
            (Some(stored_at(head(4, 4500, 4), Keep::Full)), "lacks some"),
            (Some(stored_at(head(5, 5500, 99), Keep::Full)), "lacks some"),
        ] {
            let refusal = check_may_append(stored, &latest).err().expect(reason).to_string();
            assert!(refusal.contains(reason), "{refusal}");
        }
    }
}
