//! What the routes share.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use parking_lot::Mutex;
use skep_coding::SecretKey;
use skep_protocol::device::Devices;
use skep_protocol::drive::Drive;
use skep_protocol::ledger::Ledgers;
use skep_protocol::world::{Notebook, StoreError};
use skep_protocol::{Network, Peer};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::devices::PendingAnswers;
use super::limits::Limits;
use super::metrics::Metrics;
use super::records::{Batches, Tags};
use crate::invitation::Invitation;
use crate::membership::Membership;
use crate::mount::Mounter;
use crate::net::Libp2p;
use crate::{Ticket, backup};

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
    /// Where programs on this machine reach the API.
    pub(crate) url: String,
    /// Cancelled when a client asks the node to stop.
    pub(crate) stop: CancellationToken,
    pub(crate) tags: Tags,
    pub(super) ledgers: Ledgers,
    pub(super) devices: Devices,
    pub(super) drive: Drive,
    pub(super) mounter: Arc<Mounter>,
    pub(super) backups: backup::Source,
    pub(super) pending_answers: PendingAnswers,
    pub(super) metrics: Metrics,
    pub(super) batches: Batches,
    pub(super) key: SecretKey,
    pub(super) transport: Arc<Libp2p>,
    pub(super) limits: Limits,
    /// The open websockets, appends to ledgers and changes of the mount, which outlive their connections in the server.
    pub(super) detached: TaskTracker,
    /// Cancelled to end them.
    pub(super) closing: CancellationToken,
    /// When a caller without the token last had a link closed.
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
        // Nobody can connect to the address that stands for all.
        match api.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => api.set_ip(Ipv4Addr::LOCALHOST.into()),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => api.set_ip(Ipv6Addr::LOCALHOST.into()),
            _ => {}
        }
        let notebook = peer.watch_notebook(notebook);
        Ok(Context {
            peer,
            ledgers,
            devices,
            drive,
            mounter,
            backups,
            pending_answers: PendingAnswers::default(),
            metrics: Metrics::new(),
            url: format!("http://{api}"),
            stop: CancellationToken::new(),
            tags: Tags::load(notebook.clone()).await?,
            batches: Batches::new(notebook),
            key: membership.key.clone(),
            transport,
            limits: Limits::default(),
            detached: TaskTracker::new(),
            closing: CancellationToken::new(),
            last_disconnect: Mutex::new(None),
            network: membership.network.clone(),
        })
    }

    /// Ends the websockets and appends, and saves what is only in memory, once the server has stopped.
    pub(crate) async fn close(&self) {
        self.closing.cancel();
        self.detached.close();
        self.detached.wait().await;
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
