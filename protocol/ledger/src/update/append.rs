//! The owner's side: adding blocks.

use std::io;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures::{Stream, StreamExt};
use tokio::sync::OwnedMutexGuard;

use crate::archive::Entry;
use crate::error::Result;
use crate::holdings::{Holdings, Keep};
use crate::names::sha256;
use crate::signed::{Head, Header, Position, Seal};
use crate::state::Ledger;
use crate::{BlockHash, BlockInfo, LedgerError};

/// A block is written and hashed in pieces of about this size.
const PIECE_BYTES: usize = 1 << 20;
/// A long run of blocks is published this often, so that followers can start and a crash loses little.
const PUBLISH_BYTES: u64 = 64 << 20;
const PUBLISH_BLOCKS: usize = 8192;

/// The right to add blocks to one ledger. What was appended since the last [`Appender::commit`] may be lost on drop.
pub struct Appender {
    ledger: Arc<Ledger>,
    /// As last committed.
    holdings: Holdings,
    end: Position,
    entries: Vec<Entry>,
    /// Why a commit failed. A second sync would succeed, and the blocks would still not be on disk.
    failure: Option<LedgerError>,
    /// Shared with a commit under way, so that nobody writes over what it is about to publish.
    writing: Arc<OwnedMutexGuard<()>>,
}

impl Appender {
    pub(crate) async fn open(ledger: Arc<Ledger>) -> Result<Appender> {
        let refuse = |why: &str| Err(LedgerError::Refused(why.into()));
        let writing = Arc::new(ledger.writing.clone().lock_owned().await);
        ledger.check_unforked()?;
        let Some(holdings) = ledger.holdings().filter(|holdings| holdings.keeping.newest == Keep::Full) else {
            return refuse(
                "followers take new blocks from the owner's whole copy; run `skep ledger follow ID --full` first",
            );
        };
        if !ledger.state.borrow().is_caught_up() {
            return refuse(
                "this node lacks some of the ledger's blocks; run `skep ledger follow ID --full --wait` first",
            );
        }
        if ledger.own_tail().await.is_none() {
            ledger.note_damage(holdings.groups..holdings.groups + 1);
            ledger.replace(&holdings, holdings.groups).await?;
        }
        // What a failed commit has left behind.
        ledger.resolve_failed_commit().await?;
        if ledger.archive.failure().is_some() {
            ledger.tidy().await?;
        }
        Ok(Appender { ledger, end: holdings.checked, holdings, entries: Vec::new(), failure: None, writing })
    }

    /// The height that the next block gets, and the hash that it must follow.
    pub fn next(&self) -> (u64, BlockHash) {
        (self.ledger.charter.first_height + self.end.blocks, self.end.tip)
    }

    /// Adds one block. If this fails, the blocks before it can still be committed.
    pub async fn append(&mut self, mut body: impl Stream<Item = io::Result<Bytes>> + Unpin) -> Result<BlockInfo> {
        self.failure.clone().map_or(Ok(()), Err)?;
        let (ledger, at) = (self.ledger.clone(), self.end);
        let (mut rule, mut length, mut is_over) = (ledger.charter.kind.rule(), 0, false);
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
            let (piece, offset) = (piece.freeze(), at.offset + Header::BYTES as u64 + length);
            length += piece.len() as u64;
            let taken = piece.clone();
            let taking = ledger.host.offload(move || {
                rule.take(&taken);
                rule
            });
            ledger.archive.put_whole(Keep::Full, offset, piece).await?;
            rule = taking.await;
        }
        let checked = ledger.host.offload(move || rule.follows(&at.tip)).await;
        let (hash, own_time) = checked.map_err(|fault| LedgerError::Invalid { height: self.next().0, fault })?;
        let unix_secs = own_time.unwrap_or(ledger.host.unix_secs().try_into().unwrap_or(u32::MAX));
        let header = Header { length, unix_secs, previous: at.tip, hash };
        let signed = header.sign(&ledger.charter, &ledger.host.key, at.blocks, at.offset);
        ledger.archive.put_whole(Keep::Full, at.offset, signed.into()).await?;
        self.entries.push(Entry::of(&header, at.offset));
        self.end = at.after(&header);
        if self.end.offset - self.holdings.checked.offset >= PUBLISH_BYTES || self.entries.len() >= PUBLISH_BLOCKS {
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
        let (ledger, charter, key) = (&self.ledger, &self.ledger.charter, &self.ledger.host.key);
        if ledger.latest().end != self.holdings.checked {
            let why = "another node with this one's key has added blocks meanwhile; stop one of the two, and try again";
            return Err(LedgerError::Refused(why.into()));
        }
        let (last, tail_bytes) = charter.split(self.end.offset);
        let digest = async |group, length| {
            let bytes = ledger.archive.whole(Keep::Full, charter.start_of(group), length).await?;
            Ok::<_, LedgerError>(ledger.host.offload(move || sha256(&bytes)).await)
        };
        for group in self.holdings.groups..last {
            let seal = Seal::sign(charter, key, group, digest(group, charter.shape.group_bytes() as usize).await?);
            ledger.archive.put_seal(group, &seal).await?;
        }
        let head = Head::sign(charter, key, self.end, digest(last, tail_bytes).await?);
        ledger.archive.put_entries(self.holdings.checked.blocks, &self.entries).await?;
        let holdings = Holdings { groups: last, checked: self.end, reached: Some(head), ..self.holdings.clone() };
        let (committed, writing) = (holdings.clone(), self.writing.clone());
        let publish = |ledger: Arc<Ledger>| async move {
            ledger.commit_holdings(committed).await?;
            drop(writing);
            ledger.start_census();
            Ok(())
        };
        // In case the caller stops waiting.
        self.failure = Some(LedgerError::Refused("an earlier commit of these blocks was interrupted".into()));
        self.failure = ledger.finish(publish).await.err();
        self.failure.clone().map_or(Ok(()), Err)?;
        (self.holdings, self.entries) = (holdings, Vec::new());
        Ok(())
    }
}

/// Gives back the space of a block that never ended.
impl Drop for Appender {
    fn drop(&mut self) {
        let ledger = self.ledger.clone();
        self.ledger.host.spawn(async move {
            // Whoever is writing now will sweep in turn.
            tokio::task::yield_now().await;
            if let Ok(_writing) = ledger.writing.try_lock()
                && ledger.resolve_failed_commit().await.is_ok()
                && let Some(holdings) = ledger.holdings()
            {
                let _ = ledger.archive.sweep(Some(&holdings)).await;
            }
        });
    }
}
