//! Removing one of this node's uploads.

use skep_coding::Address;

use super::journal::{COMMITTED, PAGE_ENTRIES, decode, lease_in, of_root};
use super::suspended;
use crate::context::Cx;
use crate::health::verdict::CHECKS;
use crate::world::{Note, StoreError};
use crate::{health, sync};

/// Why an upload was not removed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RemoveError {
    /// This node has no such upload.
    #[error("this node has no such upload, and only the uploader can remove one; `skep ls` lists this node's")]
    NotUploadedHere,
    /// The release could not be recorded.
    #[error("cannot record the removal: {0}")]
    Store(#[from] StoreError),
}

/// Releases every upload of this content that this node has made, and any pin of it, and returns how many. The
/// id of a suspended upload will do for a root.
pub(crate) async fn remove(cx: &Cx, root: Address) -> Result<usize, RemoveError> {
    super::recall::catch_up(cx).await;
    let mut removed = 0;
    loop {
        let entries = of_root(cx, COMMITTED, &root, PAGE_ENTRIES).await?;
        if entries.is_empty() {
            removed += usize::from(suspended::discard(cx, root).await?);
            return if removed == 0 { Err(RemoveError::NotUploadedHere) } else { Ok(removed) };
        }
        removed += entries.len();
        if let Some(upload) = decode(&entries[0].1) {
            health::unpin(cx, &upload.reference).await?;
        }
        sync::release(cx, &entries.iter().filter_map(|(key, _)| lease_in(key)).collect::<Vec<_>>()).await?;
        let gone = entries.into_iter().map(|(key, _)| (COMMITTED, key)).chain([(CHECKS, root.as_bytes().to_vec())]);
        cx.world.notebook.write(gone.map(|(shelf, key)| Note { shelf, key, value: None }).collect()).await?;
    }
}
