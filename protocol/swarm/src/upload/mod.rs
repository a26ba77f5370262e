//! This node's own uploads and pins: making them, listing them, finding them again and removing them.

mod abandon;
pub(crate) mod gaps;
mod intake;
pub(crate) mod journal;
pub(crate) mod last_check;
pub(crate) mod listing;
pub(crate) mod note;
mod options;
mod pieces;
pub(crate) mod pin;
pub(crate) mod pool;
pub(crate) mod recall;
pub(crate) mod references;
pub(crate) mod removal;
pub(crate) mod resend;
mod resume;
pub(crate) mod suspended;
mod transaction;
pub(crate) mod tree_repair;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use futures::future::BoxFuture;
use skep_coding::{Level, Reference};
use skep_host::Host;
use skep_host::world::StoreError;

use self::abandon::Unfinished;
use crate::event::Event;
use crate::holder::Holder;
use crate::overlay::Membership;
use crate::push::Pusher;
use crate::retrieval::Retriever;

pub use intake::{Upload, Uploaded};
pub use journal::UploadEntry;
pub use options::{Resume, UploadOptions};
pub use removal::{Removal, RemoveError};

/// An upload that has just been made, and whose maker wants to know how safe it is.
pub(crate) struct Unchecked {
    /// The last is the one that names it.
    pub trees: Vec<Reference>,
    pub level: Level,
}

pub(crate) struct Uploader {
    pub host: Arc<Host>,
    pub membership: Arc<Membership>,
    pub holder: Arc<Holder>,
    pub retriever: Arc<Retriever>,
    pub pusher: Arc<Pusher>,
    /// This node has uploaded or pinned that content, and so has its key if it is encrypted.
    pub stored: Event<Reference>,
    /// Answered by the number of lost nodes that the upload survives.
    pub check_wanted: Event<Unchecked, BoxFuture<'static, Option<usize>>>,
    /// Chunks that a repair has put back since the start.
    pub chunks_repaired: AtomicU64,
    references: references::ReferenceState,
    recall: recall::RecallState,
    /// Held from reading the note of a suspended upload until it is written back.
    suspended_turn: tokio::sync::Mutex<()>,
}

impl Uploader {
    pub fn new(pusher: &Arc<Pusher>) -> Arc<Uploader> {
        let uploader = Arc::new(Uploader {
            host: pusher.host.clone(),
            membership: pusher.membership.clone(),
            holder: pusher.holder.clone(),
            retriever: pusher.retriever.clone(),
            pusher: pusher.clone(),
            stored: Event::new(),
            check_wanted: Event::new(),
            chunks_repaired: AtomicU64::new(0),
            references: Default::default(),
            recall: Default::default(),
            suspended_turn: Default::default(),
        });
        uploader.membership.twin_gone.listen(&uploader, |uploader, ()| recall::look_again(uploader));
        uploader
    }
}

pub(crate) async fn start(uploader: &Arc<Uploader>) -> Result<(), StoreError> {
    pin::list_unfinished(uploader).await;
    gaps::load(uploader).await?;
    recall::start(uploader).await?;
    uploader.host.spawn(references::run(uploader.clone()));
    uploader.host.spawn(suspended::keep_alive(uploader.clone()));
    Ok(())
}
