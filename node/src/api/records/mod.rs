//! What the API itself remembers, on shelves of the node's notebook. The values are JSON.

mod batches;
mod tags;

pub(crate) use batches::{Batch, BatchId, Batches};
use serde::Serialize;
use serde::de::DeserializeOwned;
use skep_protocol::world::{Note, Shelf, StoreError};
pub(crate) use tags::{Creator, Tag, Tags, Unfinished};

fn note(shelf: Shelf, key: &[u8], value: Option<&impl Serialize>) -> Result<Note, StoreError> {
    let value = value.map(serde_json::to_vec).transpose().map_err(|error| StoreError::Failed(error.to_string()))?;
    Ok(Note { shelf, key: key.to_vec(), value })
}

fn read<T: DeserializeOwned>(shelf: Shelf, value: &[u8]) -> Result<T, StoreError> {
    let damaged =
        |error| StoreError::Failed(format!("the notebook has a damaged entry among its {}: {error}", shelf.0));
    serde_json::from_slice(value).map_err(damaged)
}
