//! Saying how safe a file is, and seeing to it that what is missing is put back.

mod check;
mod map;
mod queue;
mod repair;
mod report;
mod survival;
pub(crate) mod verdict;
mod warnings;
mod watch;

pub(crate) use check::check;
use std::sync::Arc;

use futures::FutureExt;
use skep_host::Host;

use crate::holder::Holder;
use crate::overlay::Membership;
use crate::retrieval::Retriever;
use crate::sync::Syncer;
use crate::upload::Uploader;
pub use map::{GroupHealth, GroupKind, HealthMap};
pub(crate) use queue::list as queued_repairs;
pub use queue::{QueuedRepair, RepairQueue};
pub use repair::Repaired;
pub(crate) use repair::repair;
pub use report::Health;
pub(crate) use warnings::warnings;
pub(crate) use watch::{adopt, start};

pub(crate) struct Healer {
    pub host: Arc<Host>,
    pub membership: Arc<Membership>,
    pub holder: Arc<Holder>,
    pub retriever: Arc<Retriever>,
    pub uploader: Arc<Uploader>,
    watch: watch::WatchState,
}

impl Healer {
    pub fn new(syncer: &Arc<Syncer>, uploader: &Arc<Uploader>) -> Arc<Healer> {
        let healer = Arc::new(Healer {
            host: uploader.host.clone(),
            membership: uploader.membership.clone(),
            holder: uploader.holder.clone(),
            retriever: uploader.retriever.clone(),
            uploader: uploader.clone(),
            watch: watch::WatchState::default(),
        });
        syncer.roots_pulled.listen(&healer, |healer, roots| watch::take_over(healer, roots));
        uploader.stored.listen(&healer, |healer, reference| adopt(healer, *reference));
        uploader.check_wanted.listen(&healer, |healer, upload| {
            check::check_uploaded(healer.clone(), upload.trees.clone(), upload.level).boxed()
        });
        healer
    }
}
