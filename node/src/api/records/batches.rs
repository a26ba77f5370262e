//! Postage batches. Storage is free, so a record only lets a client read back what it thinks it has bought.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use skep_coding::Address;
use skep_protocol::world::{Notebook, Shelf, StoreError};
use tokio::sync::Mutex;

use super::{note, read};

const BATCHES: Shelf = Shelf("postage-batches");
/// Beyond this the oldest is forgotten. Its id goes on working, as every id does.
const MAX_BATCHES: usize = 1000;
/// 16 TiB by a client's reckoning, so that none takes an unrecorded batch for too small.
const UNRECORDED_DEPTH: u8 = 32;

/// It is 32 bytes, spelled as an address is.
pub(crate) type BatchId = Address;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Batch {
    pub(crate) id: BatchId,
    pub(crate) amount: u128,
    pub(crate) depth: u8,
    pub(crate) label: String,
    pub(crate) immutable: bool,
    /// Its place in the order of recording.
    serial: u64,
}

impl Batch {
    fn unrecorded(id: BatchId, serial: u64) -> Batch {
        Batch { id, amount: 0, depth: UNRECORDED_DEPTH, label: String::new(), immutable: true, serial }
    }
}

pub(crate) struct Batches {
    notebook: Arc<dyn Notebook>,
    changing: Mutex<()>,
}

impl Batches {
    pub(crate) fn new(notebook: Arc<dyn Notebook>) -> Batches {
        Batches { notebook, changing: Mutex::new(()) }
    }

    /// The recorded batches, oldest first.
    pub(crate) async fn all(&self) -> Result<Vec<Batch>, StoreError> {
        let entries = self.notebook.scan(BATCHES, Vec::new(), usize::MAX).await?;
        let mut batches = entries.iter().map(|(_, value)| read(BATCHES, value)).collect::<Result<Vec<Batch>, _>>()?;
        batches.sort_by_key(|batch| batch.serial);
        Ok(batches)
    }

    /// Any id has a batch, since uploads accept any.
    pub(crate) async fn get(&self, id: BatchId) -> Result<Batch, StoreError> {
        let entry = self.notebook.scan(BATCHES, id.as_bytes().to_vec(), 1).await?.pop();
        let entry = entry.filter(|(key, _)| key == id.as_bytes());
        entry.map_or_else(|| Ok(Batch::unrecorded(id, 0)), |(_, value)| read(BATCHES, &value))
    }

    /// Records a change, unless `change` fails.
    pub(crate) async fn update<E: From<StoreError>>(
        &self,
        id: BatchId,
        change: impl FnOnce(&mut Batch) -> Result<(), E>,
    ) -> Result<(), E> {
        let _alone = self.changing.lock().await;
        let mut others = self.all().await?;
        let mut batch = match others.iter().position(|batch| batch.id == id) {
            Some(index) => others.remove(index),
            None => Batch::unrecorded(id, others.last().map_or(0, |last| last.serial.saturating_add(1))),
        };
        change(&mut batch)?;
        let mut notes = vec![note(BATCHES, id.as_bytes(), Some(&batch))?];
        for oldest in others.iter().rev().skip(MAX_BATCHES - 1) {
            notes.push(note(BATCHES, oldest.id.as_bytes(), None::<&Batch>)?);
        }
        Ok(self.notebook.write(notes).await?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::DiskNotebook;

    #[tokio::test]
    async fn one_batch_too_many_pushes_out_the_oldest() {
        let dir = tempfile::tempdir().unwrap();
        let notebook = Arc::new(DiskNotebook::open(&dir.path().join("notebook")).unwrap());
        let id = |serial: u64| BatchId::from(skep_coding::keccak256(&[&serial.to_be_bytes()]));
        let record = |serial| note(BATCHES, id(serial).as_bytes(), Some(&Batch::unrecorded(id(serial), serial)));
        notebook.write((0..MAX_BATCHES as u64).map(|serial| record(serial).unwrap()).collect()).await.unwrap();

        let batches = Batches::new(notebook);
        for serial in [0, u64::MAX] {
            batches.update(id(serial), |_| Ok::<(), StoreError>(())).await.unwrap();
        }
        let kept = batches.all().await.unwrap();
        assert_eq!((kept.len(), kept[0].id, kept[MAX_BATCHES - 1].id), (MAX_BATCHES, id(1), id(u64::MAX)));
    }
}
