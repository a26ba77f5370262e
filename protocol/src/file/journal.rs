//! This node's own uploads, on disk. Their leases are needed to release them.

use prost::Message;
use skep_proto::notes;

use crate::LeaseId;
use crate::context::Context;
use crate::world::{Note, Shelf, StoreError};

const UPLOADS: Shelf = Shelf("uploads");

pub(super) async fn record(cx: &Context, id: LeaseId, upload: &notes::Upload) -> Result<(), StoreError> {
    cx.world
        .notebook
        .write(vec![Note { shelf: UPLOADS, key: id.0.to_vec(), value: Some(upload.encode_to_vec()) }])
        .await
}
