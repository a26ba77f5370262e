//! What the routes share.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use parking_lot::Mutex;
use skep_coding::SecretKey;
use skep_protocol::device::Devices;
use skep_protocol::drive::Drive;
use skep_protocol::ledger::Ledgers;
use skep_protocol::world::{Notebook, StoreError};
use skep_protocol::{Network, Peer};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::devices::Questions;
use super::metrics::Replies;
use super::records::{Batches, Tags};
use super::reply::ApiError;
use crate::invitation::Invitation;
use crate::membership::Membership;
use crate::mount::Mounter;
use crate::net::Libp2p;
use crate::{Ticket, backup};

// Each transfer holds a window of chunks, so these bound the node's memory.
const UPLOADS: usize = 16;
const DOWNLOADS: usize = 32;
const CHECKS: usize = 8;
const REPAIRS: usize = 4;
const REMOVALS: usize = 16;
const STREAMS: usize = 32;
const DIALS: usize = 4;
const PAIRINGS: usize = 4;
const TURN_DEADLINE: Duration = Duration::from_secs(30);

/// What runs on the peer.
pub(crate) struct Services {
    pub(crate) ledgers: Ledgers,
    pub(crate) devices: Devices,
    pub(crate) drive: Drive,
    pub(crate) mounter: Arc<Mounter>,
    pub(crate) backups: backup::Source,
}

pub(crate) struct Context {
    pub(crate) peer: Peer,
    pub(crate) url: String,
    /// Cancelled when a client asks the node to stop.
    pub(crate) stop: CancellationToken,
    pub(crate) tags: Tags,
    pub(super) ledgers: Ledgers,
    pub(super) devices: Devices,
    pub(super) drive: Drive,
    pub(super) mounter: Arc<Mounter>,
    pub(super) backups: backup::Source,
    pub(super) questions: Questions,
    pub(super) replies: Replies,
    pub(super) batches: Batches,
    pub(super) key: SecretKey,
    pub(super) transport: Arc<Libp2p>,
    pub(super) uploads: Turns,
    pub(super) downloads: Turns,
    pub(super) checks: Turns,
    pub(super) repairs: Turns,
    pub(super) removals: Turns,
    pub(super) streams: Turns,
    pub(super) dials: Turns,
    pub(super) pairings: Turns,
    /// The open websockets, appends to ledgers and changes of the mount, which outlive their connections in the server.
    pub(super) sockets: TaskTracker,
    /// Cancelled to end them.
    pub(super) closing: CancellationToken,
    pub(super) last_disconnect: Mutex<Option<Instant>>,
    network: Network,
}

impl Context {
    pub(crate) async fn load(
        peer: Peer,
        Services { ledgers, devices, drive, mounter, backups }: Services,
        transport: Arc<Libp2p>,
        notebook: Arc<dyn Notebook>,
        membership: &Membership,
        mut api: SocketAddr,
    ) -> Result<Context, StoreError> {
        match api.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => api.set_ip(Ipv4Addr::LOCALHOST.into()),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => api.set_ip(Ipv6Addr::LOCALHOST.into()),
            _ => {}
        }
        let notebook = peer.watch_notebook(notebook);
        let turns = |kind, count| Turns::new(kind, count, TURN_DEADLINE);
        Ok(Context {
            peer,
            ledgers,
            devices,
            drive,
            mounter,
            backups,
            questions: Questions::default(),
            replies: Replies::default(),
            url: format!("http://{api}"),
            stop: CancellationToken::new(),
            tags: Tags::load(notebook.clone()).await?,
            batches: Batches::new(notebook),
            key: membership.key.clone(),
            transport,
            uploads: turns("uploads", UPLOADS),
            downloads: turns("downloads", DOWNLOADS),
            checks: turns("checks", CHECKS),
            repairs: turns("repairs and pins", REPAIRS),
            removals: turns("removals", REMOVALS),
            streams: turns("chunk streams", STREAMS),
            dials: turns("dials", DIALS),
            pairings: turns("pairings", PAIRINGS),
            sockets: TaskTracker::new(),
            closing: CancellationToken::new(),
            last_disconnect: Mutex::new(None),
            network: membership.network.clone(),
        })
    }

    /// Ends the websockets and appends, and saves what is only in memory, once the server has stopped.
    pub(crate) async fn close(&self) {
        self.closing.cancel();
        self.sockets.close();
        self.sockets.wait().await;
        if let Err(error) = self.tags.save().await {
            tracing::warn!(%error, "cannot write tags to the notebook");
        }
    }

    pub(crate) fn ticket(&self) -> Ticket {
        let secret = self.peer.secret();
        let addresses = Invitation::new(&self.transport, &self.peer).addresses;
        Ticket::new(Network { secret: secret.bytes, ..self.network }, secret.epoch, addresses)
    }
}

/// A bound on requests of one kind. The queue behind it is bounded by the number of connections.
pub(super) struct Turns {
    kind: &'static str,
    free: Arc<Semaphore>,
    deadline: Duration,
}

impl Turns {
    fn new(kind: &'static str, count: usize, deadline: Duration) -> Turns {
        Turns { kind, free: Arc::new(Semaphore::new(count)), deadline }
    }

    pub(super) async fn take(&self) -> Result<OwnedSemaphorePermit, ApiError> {
        let turn = tokio::time::timeout(self.deadline, self.free.clone().acquire_owned()).await;
        turn.ok().and_then(Result::ok).ok_or_else(|| {
            let message = format!("the node is busy with other {}; try again when some have finished", self.kind);
            ApiError::new(StatusCode::SERVICE_UNAVAILABLE, message)
        })
    }
}

#[cfg(test)]
mod tests {
    use axum::response::IntoResponse;

    use super::*;

    #[tokio::test]
    async fn a_transfer_too_many_waits_for_a_turn_and_then_gives_up() {
        let turns = Turns::new("uploads", 1, Duration::from_millis(20));
        let first = turns.take().await.unwrap();
        assert_eq!(turns.take().await.unwrap_err().into_response().status(), StatusCode::SERVICE_UNAVAILABLE);
        let (second, ()) = tokio::join!(biased; turns.take(), async { drop(first) });
        assert!(second.is_ok());
    }
}
