//! This node's part as groups and a tail: reads that are checked, and writes that keep the files and the note in step.

use std::sync::Arc;

use bytes::Bytes;
use skep_coding::linear;
use skep_host::Host;
use skep_host::refusal::word;
use skep_proto::ledger::{Draw, Fragments, Place, find};

use super::{LedgerFiles, State};
use crate::chain::{Charter, Group, Head, Keep, Retention, Seal, StoredPart};
use crate::{BlockHash, Result, sha256};

pub(crate) struct Storage {
    host: Arc<Host>,
    charter: Charter,
    state: Arc<State>,
    files: Arc<LedgerFiles>,
}

impl Storage {
    pub fn new(host: Arc<Host>, charter: Charter, state: Arc<State>, files: Arc<LedgerFiles>) -> Storage {
        Storage { host, charter, state, files }
    }

    pub async fn seal(&self, group: u64) -> Option<Seal> {
        Seal::verify(&self.charter, &*self.host.compute, group, &self.files.seal(group).await)
    }

    /// A full node's copy of a group, if it has this digest.
    async fn whole_group(&self, group: u64, digest: [u8; 32]) -> Option<Bytes> {
        let length = self.charter.shape.group_bytes() as usize;
        let bytes = self.files.whole(Keep::Full, self.charter.start_of(group), length).await.ok()?;
        self.host.offload(move || Some(bytes).filter(|bytes| sha256(bytes) == digest)).await
    }

    /// The tail that this node keeps, with its head, if it is intact.
    pub async fn tail(&self) -> Option<(Head, Bytes)> {
        let stored = self.state.stored()?;
        let head = stored.tail(&self.charter)?;
        let start = self.charter.start_of(stored.groups);
        let bytes = self.files.whole(stored.retention.newest(), start, stored.tail_bytes(&self.charter)).await;
        Some((head, self.as_tail_of(&head, bytes.ok()?).await?))
    }

    /// The part of `bytes`, which start a group, that is the tail of `head`, if they begin with it.
    pub async fn as_tail_of(&self, head: &Head, bytes: Bytes) -> Option<Bytes> {
        let length = self.charter.offset_in_group(head.end.offset);
        let digest = head.tail_digest;
        let check = move || Some(bytes.slice_ref(bytes.get(..length)?)).filter(|tail| sha256(tail) == digest);
        self.host.offload(check).await
    }

    /// Whether this node's part of a group is as it was written. The tail is group number `stored.groups`.
    pub async fn is_intact(&self, stored: &StoredPart, group: u64) -> bool {
        if group >= stored.groups {
            return stored.tail(&self.charter).is_none() || self.tail().await.is_some();
        }
        let Some(seal) = self.seal(group).await else { return false };
        match stored.retention.at(group) {
            Keep::Full => self.whole_group(group, seal.digest).await.is_some(),
            Keep::Fragments(rows) => self.files.fragments(group, 0..rows).await.len() == rows,
        }
    }

    /// Only what passes its check: a node that signed what its disk had spoiled would be taken for a liar.
    pub async fn fragments(&self, &Draw { group, first, count }: &Draw) -> Option<Fragments> {
        let shape = self.charter.shape;
        let keep = self.state.stored().filter(|stored| group < stored.groups)?.retention.at(group);
        let count = (count as usize).min(shape.rows_per_reply());
        let end = keep.rows(shape.k()).min((first as usize).saturating_add(count));
        let rows = end.min(first as usize)..end;
        let seal = self.files.seal(group).await;
        let (intact, data): (Vec<u8>, Bytes) = match (keep, seal.first_chunk()) {
            (Keep::Full, Some(digest)) if let Some(bytes) = self.whole_group(group, *digest).await => {
                (rows.clone().map(|row| row as u8).collect(), linear::pieces(&bytes, shape.k(), rows.clone()))
            }
            (Keep::Fragments(_), Some(_)) => {
                let read = self.files.fragments(group, rows.clone()).await;
                let (intact, fragments): (_, Vec<Bytes>) = read.into_iter().unzip();
                (intact, fragments.concat().into())
            }
            _ => Default::default(),
        };
        if intact.len() < rows.len() {
            self.state.note_damage(group..group + 1);
        }
        Some(Fragments { seal, plain: keep == Keep::Full, rows: intact.into(), data, signature: Bytes::new() })
    }

    /// Where a block is, by this node's own index.
    pub async fn place(&self, block: &find::Block) -> Option<Place> {
        let blocks = self.state.stored()?.checked.blocks;
        let (index, entry) = match block {
            find::Block::Index(index) if *index < blocks => (*index, self.files.entry(*index).await?),
            find::Block::Index(_) => return None,
            find::Block::Hash(hash) => {
                let hash: BlockHash = word(hash, "hash").ok()?;
                self.files.find(blocks, |entry| entry.hash == hash).await?
            }
        };
        Some(Place { index, offset: entry.offset })
    }

    /// Writes this node's part of a group.
    pub async fn put_group(&self, number: u64, group: &Group, retention: &Retention) -> Result<()> {
        let bytes = group.bytes.clone();
        match retention.at(number) {
            Keep::Full => self.files.put_whole(Keep::Full, self.charter.start_of(number), bytes).await?,
            Keep::Fragments(rows) => {
                let coefficients = self.charter.coefficients(&self.host.key.public(), number, 0..rows);
                let k = self.charter.shape.k();
                let fragments = self.host.offload(move || linear::encode(&bytes, k, &coefficients)).await;
                self.files.put_fragments(number, &fragments).await?;
            }
        }
        Ok(self.files.put_seal(number, &group.seal).await?)
    }

    /// Rewrites own fragments that were wrong in spite of their checksums. It does not take the lock of the files, which
    /// the caller may be holding.
    pub async fn correct(&self, number: u64, group: &Group) {
        let Some(stored) = self.state.stored() else { return };
        if let Err(error) = self.put_group(number, group, &stored.retention).await {
            tracing::warn!(ledger = %self.charter.id, %error, "cannot replace this node's wrong fragments");
        }
        // The repair syncs them.
        self.state.note_damage(number..number + 1);
    }

    /// Syncs the files, and then commits `stored` as what they contain.
    pub async fn commit(&self, stored: StoredPart) -> Result<()> {
        self.files.sync(&stored).await?;
        self.state.commit_stored(stored).await
    }

    /// Deletes what the committed part does not need.
    pub async fn tidy(&self) -> Result<()> {
        self.state.resolve_failed_commit().await?;
        let stored = self.state.stored();
        if let Some(stored) = &stored {
            self.files.erase_old(stored).await?;
        }
        Ok(self.files.trim_to(stored.as_ref()).await?)
    }
}
