//! `network.json`: the network that a data directory belongs to, and its present secret.
//!
//! The peer keeps a changed secret on a shelf of its notebook. Here that shelf is this file, so that there is one
//! secret on the disk, and an older release finds it.

use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use prost::Message;
use serde::{Deserialize, Serialize};
use skep_proto::rekey::Saved;
use skep_protocol::world::{Note, Notebook, Shelf, StoreError};
use skep_protocol::{Network, SECRET_SHELF};

use crate::blocking::blocking;
use crate::directory::{self, DataDir, Record};
use crate::store::OpenedDir;
use crate::{StartError, hex_bytes};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SavedNetwork {
    id: u64,
    #[serde(with = "hex_bytes")]
    secret: [u8; 32],
    copies: usize,
    #[serde(default)]
    pub(crate) epoch: u64,
    #[serde(default, with = "hex_bytes", skip_serializing_if = "Vec::is_empty")]
    former_secrets: Vec<u8>,
    #[serde(default, with = "hex_bytes", skip_serializing_if = "Vec::is_empty")]
    prepared_change: Vec<u8>,
}

impl Record for SavedNetwork {
    const FILE: &str = "network.json";
}

impl SavedNetwork {
    pub(crate) fn new(&Network { id, secret, copies }: &Network, epoch: u64) -> SavedNetwork {
        SavedNetwork { id, secret, copies, epoch, former_secrets: Vec::new(), prepared_change: Vec::new() }
    }

    pub(crate) fn network(&self) -> Network {
        Network { id: self.id, secret: self.secret, copies: self.copies }
    }

    fn to_note(&self) -> Vec<u8> {
        let saved = Saved {
            epoch: self.epoch,
            secret: self.secret.to_vec().into(),
            former: self.former_secrets.clone().into(),
            prepared: self.prepared_change.clone().into(),
        };
        saved.encode_to_vec()
    }

    fn update_from_note(&mut self, note: &[u8]) -> Option<()> {
        let saved = Saved::decode(note).ok()?;
        self.secret = saved.secret[..].try_into().ok()?;
        self.epoch = saved.epoch;
        self.former_secrets = saved.former.into();
        self.prepared_change = saved.prepared.into();
        Some(())
    }
}

/// What the file holds, or will once the first join has worked.
#[derive(Clone)]
pub(crate) struct NetworkFile {
    dir: OpenedDir,
    /// Never locked across a write, which may hang.
    saved: Arc<Mutex<SavedNetwork>>,
    /// Held from a change until it is on disk, so that writes keep their order.
    writing: Arc<tokio::sync::Mutex<()>>,
}

impl NetworkFile {
    pub(crate) fn new(dir: &DataDir, saved: SavedNetwork) -> NetworkFile {
        NetworkFile { dir: OpenedDir::at(dir.path()), saved: Arc::new(Mutex::new(saved)), writing: Arc::default() }
    }

    pub(crate) fn current(&self) -> SavedNetwork {
        self.saved.lock().clone()
    }

    /// This blocks.
    pub(crate) fn save(&self) -> Result<(), StartError> {
        let saved = self.current();
        self.dir.check().map_err(StartError::file(self.dir.path()))?;
        directory::save_in(self.dir.path(), &saved)
    }

    /// A notebook with the secret's shelf here, and every other in `rest`.
    pub(crate) fn wrap_notebook(&self, rest: Arc<dyn Notebook>) -> Arc<dyn Notebook> {
        Arc::new(SplitNotebook { file: self.clone(), rest })
    }
}

struct SplitNotebook {
    file: NetworkFile,
    rest: Arc<dyn Notebook>,
}

#[async_trait]
impl Notebook for SplitNotebook {
    async fn scan(&self, shelf: Shelf, from: Vec<u8>, limit: usize) -> Result<Vec<(Vec<u8>, Vec<u8>)>, StoreError> {
        if shelf != SECRET_SHELF {
            return self.rest.scan(shelf, from, limit).await;
        }
        Ok(if from.is_empty() && limit > 0 { vec![(from, self.file.saved.lock().to_note())] } else { Vec::new() })
    }

    async fn write(&self, notes: Vec<Note>) -> Result<(), StoreError> {
        if notes.iter().all(|note| note.shelf != SECRET_SHELF) {
            return self.rest.write(notes).await;
        }
        let Ok([Note { value: Some(note), .. }]) = <[Note; 1]>::try_from(notes) else {
            return Err(StoreError::Failed("the secret is written by itself, and never removed".into()));
        };
        let file = self.file.clone();
        let turn = file.writing.clone().lock_owned().await;
        blocking(move || {
            let _turn = turn;
            file.saved.lock().update_from_note(&note).ok_or_else(|| StoreError::Failed("that is no secret".into()))?;
            file.save().map_err(|error| StoreError::Failed(error.to_string()))
        })
        .await
    }
}
