//! One running peer, as its driver sees it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::Stream;
use serde::{Deserialize, Serialize};
use skep_coding::{Address, Chunk, Feed, Level, Overlay, PublicKey, Reference};
use tokio::time::Instant;

use crate::context::{Context, Cx};
use crate::disk::{self, Watched};
use crate::file::recall;
use crate::health::pin;
use crate::overlay::{handshake, news, roster, twins, upkeep};
use crate::retrieval::Caching;
use crate::world::{Gauge, Notebook, StoreError, Underlay, Usage, World};
use crate::{Ailment, DiskTrouble, Twin, clock};
use crate::{FeedUnsure, PinCheck, RepairQueue, Update, Upload, feed};
use crate::{
    File, Healing, Health, Identity, JoinError, LeaveError, LeaveProgress, Miss, Network, ReadError, ReadOptions,
    RemoveError, RepairError, Repaired, Settings, UploadEntry, UploadError, UploadOptions, Uploaded, file, health,
    serve, sync,
};

/// A peer's state at a glance.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// Its place in the address space.
    pub overlay: Overlay,
    /// Its network.
    pub network_id: u64,
    /// How many nodes keep each chunk.
    pub copies: usize,
    /// Whether it has tried every peer that it wants.
    pub ready: bool,
    /// It knows every node that shares this many leading bits with it.
    pub depth: usize,
    /// Members that it has a link to.
    pub connected_peers: usize,
    /// Members that it remembers, itself included unless it is light. In a large network this is a sample.
    pub known_members: usize,
    /// What it stores.
    pub store: Usage,
    /// Chunks in its cache.
    pub cached_chunks: usize,
    /// Whether it has every chunk of its share that its neighbours have. A node that is full or cut off, or that
    /// has a failing disk or a twin, never has.
    pub in_sync: bool,
    /// What it has done to keep the network whole.
    pub healing: Healing,
    /// How far its hand-over has come, if it is leaving.
    pub leaving: Option<LeaveProgress>,
    /// Whether it stores nothing for others.
    #[serde(default)]
    pub light: bool,
    /// Whether there are other members and it can reach none.
    #[serde(default)]
    pub cut_off: bool,
    /// What is wrong with its disk, if anything.
    #[serde(default)]
    pub disk: Option<DiskTrouble>,
    /// Calls to its disk that have failed or been given up since it started.
    #[serde(default)]
    pub disk_errors: u64,
    /// Another running node with its identity, if one is seen.
    #[serde(default)]
    pub twin: Option<Twin>,
    /// Its troubles and those of its peers, each with the next step, for a person to read.
    #[serde(default)]
    pub warnings: Vec<String>,
}

impl Status {
    /// What keeps the node from doing its work, in a word or two.
    pub fn trouble(&self) -> Option<&'static str> {
        match &self.disk {
            _ if self.twin.is_some() => Some("duplicate identity"),
            Some(disk) => Some(if disk.hung { "disk hung" } else { "disk failing" }),
            None => (self.cut_off && self.ready).then_some("cut off"),
        }
    }
}

/// One remembered member.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PeerInfo {
    /// Its place in the address space.
    pub overlay: Overlay,
    /// Its proximity order with this node, and so its bin.
    pub proximity: u8,
    /// Whether there is a link to it.
    pub connected: bool,
    /// Whether it is in this node's neighbourhood.
    pub neighbour: bool,
    /// Where it listens.
    pub underlays: Vec<Underlay>,
    /// For how long it has been out of reach.
    pub down_secs: Option<u64>,
    /// Its key, if there is a link to it.
    pub key: Option<PublicKey>,
    /// What has been measured of that link.
    pub gauge: Option<Gauge>,
    /// What is wrong with its disk, by its own word or by what is seen of it.
    pub disk: Option<Ailment>,
    /// Whether two running nodes are seen with its identity.
    pub twin: bool,
}

/// Why a member was not written off.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ForgetError {
    /// It is not among the members.
    #[error("no member with that overlay is known here; `skep peers` lists them")]
    Unknown,
    /// It is alive.
    #[error("that node is running; stop it first")]
    Running,
    /// The change could not be saved.
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// A handle on a running peer. It runs until [`Peer::shutdown`].
#[derive(Clone)]
pub struct Peer {
    cx: Cx,
}

impl Peer {
    /// Starts answering requests, and dials the members remembered from the last run.
    pub async fn start(
        identity: Identity,
        mut network: Network,
        settings: Settings,
        world: World,
    ) -> Result<Peer, StoreError> {
        network.copies = network.copies.clamp(1, skep_proto::limits::COPIES);
        let cx = Context::new(identity, network, settings, world);
        crate::rekey::load(&cx).await?;
        roster::load(&cx).await?;
        recall::start(&cx).await?;
        cx.spawn(serve::run(cx.clone()));
        disk::start(&cx);
        clock::start(&cx);
        upkeep::start(&cx);
        sync::start(&cx);
        health::start(&cx);
        cx.spawn(file::keeping::run(cx.clone()));
        cx.spawn(file::suspended::keep_alive(cx.clone()));
        Ok(Peer { cx })
    }

    pub(crate) fn context(&self) -> &Cx {
        &self.cx
    }

    /// Gives the calls to `notebook` the deadlines that the peer's own have, and notes their failures.
    #[doc(hidden)]
    pub fn watch_notebook(&self, notebook: Arc<dyn Notebook>) -> Arc<dyn Notebook> {
        Watched::new(&self.cx.disk, notebook)
    }

    /// Links to the member at `contacts`, and learns of others from it. The membership is on disk when this returns.
    pub async fn join(&self, contacts: &[Underlay]) -> Result<(), JoinError> {
        upkeep::join(&self.cx, contacts).await
    }

    /// Links to the member at `underlays`, and returns its overlay.
    pub async fn connect(&self, underlays: Vec<Underlay>) -> Result<Overlay, JoinError> {
        handshake::connect(&self.cx, underlays).await.map(|line| line.overlay)
    }

    /// Closes the link to a member, which is dialled again if it is wanted. Returns whether there was one.
    pub fn disconnect(&self, overlay: Overlay) -> bool {
        self.cx.view().lines().find(|line| line.overlay == overlay).map(|line| line.link.close()).is_some()
    }

    /// The round trip to a linked member, if it answers.
    pub async fn ping(&self, overlay: Overlay) -> Option<Duration> {
        let (view, sent) = (self.cx.view(), Instant::now());
        let line = view.lines().find(|line| line.overlay == overlay)?;
        line.ping(self.cx.settings.request_timeout).await.ok()?;
        Some(sent.elapsed())
    }

    /// Returns once every wanted peer has been tried, or after a few seconds.
    pub async fn ready(&self) {
        self.cx.membership.ready().await;
    }

    /// Stops every task of the peer and closes its links.
    pub async fn shutdown(&self) {
        self.cx.stop().await;
        file::keeping::close(&self.cx).await;
        if let Err(error) = roster::save(&self.cx).await {
            tracing::warn!(%error, "cannot write the notebook");
        }
        self.cx.view().lines().for_each(|line| line.link.close());
    }

    /// Stops every task and writes nothing more, as a crash does. For simulations.
    #[doc(hidden)]
    pub async fn halt(&self) {
        self.cx.stop().await;
    }

    /// The peer's state now.
    pub fn status(&self) -> Status {
        let cx = &self.cx;
        clock::notice_sleep(cx);
        let view = cx.view();
        let twin = twins::own(cx);
        Status {
            overlay: cx.overlay,
            network_id: cx.network.id,
            copies: cx.network.copies,
            ready: cx.membership.is_ready(),
            depth: view.depth,
            connected_peers: view.lines().count(),
            known_members: view.members,
            store: cx.world.store.usage(),
            cached_chunks: cx.cache.len(),
            in_sync: if view.light { !view.is_cut_off() && twin.is_none() } else { sync::is_in_sync(cx, &view) },
            light: view.light,
            healing: cx.sync.healing.lock().clone(),
            leaving: *cx.sync.leave_progress.lock(),
            cut_off: view.is_cut_off(),
            disk: disk::trouble(cx),
            disk_errors: cx.disk.errors(),
            twin,
            warnings: health::warnings(cx, &view),
        }
    }

    /// The remembered members, nearest first.
    pub fn peers(&self) -> Vec<PeerInfo> {
        let (own, view) = (self.cx.overlay, self.cx.view());
        let mut peers: Vec<PeerInfo> = self.cx.membership.read(|table| {
            let members = table.members.iter();
            members
                .map(|(overlay, member)| PeerInfo {
                    overlay: *overlay,
                    proximity: own.proximity(&overlay.position()),
                    connected: member.line().is_some(),
                    neighbour: view.covers(&overlay.position()),
                    underlays: member.underlays(),
                    down_secs: member.down_since.map(|since| since.elapsed().as_secs()),
                    key: member.line().map(|line| line.link.remote_key()),
                    gauge: member.line().and_then(|line| line.link.gauge()),
                    disk: member.line().and(member.condition().ailment),
                    twin: table.twins.contains_key(overlay),
                })
                .collect()
        });
        peers.sort_by_key(|peer| own.distance(&peer.overlay.position()));
        peers
    }

    /// Writes off a dead member, here and on every node that counts it. It is a member again if it ever returns.
    pub async fn forget(&self, overlay: Overlay) -> Result<(), ForgetError> {
        match self.cx.membership.read(|table| table.members.get(&overlay).map(|member| member.line().cloned())) {
            None if overlay == self.cx.overlay => return Err(ForgetError::Running),
            None => return Err(ForgetError::Unknown),
            Some(Some(line)) if news::answers(&line).await => return Err(ForgetError::Running),
            Some(_) => news::write_off(&self.cx, &overlay),
        }
        Ok(roster::save(&self.cx).await?)
    }

    /// Stores a file, and returns once every chunk is on disk on as many nodes as the network requires.
    pub async fn upload<S>(&self, options: UploadOptions, body: S) -> Result<Uploaded, UploadError>
    where
        S: Stream<Item = io::Result<Bytes>> + Send + Unpin,
    {
        self.begin_upload(options).finish_with_file(body).await
    }

    /// Starts an upload of several files and a manifest.
    pub fn begin_upload(&self, options: UploadOptions) -> Upload {
        Upload::new(&self.cx, options)
    }

    /// Stores a few bare chunks, as safely as [`Peer::upload`]. The first one's address names the upload. Only
    /// single-owner chunks get replicas, and nothing is encrypted.
    pub async fn put_chunks(&self, options: UploadOptions, chunks: Vec<Chunk>) -> Result<Uploaded, UploadError> {
        self.begin_upload(options).finish_with_chunks(chunks).await
    }

    /// Stores bare chunks as a client sends them, one or a few at a time. Unlike those of [`Peer::put_chunks`], each
    /// is listed and removed by itself, or with the tree that it turns out to be a piece of.
    pub async fn add_chunks(&self, options: UploadOptions, chunks: Vec<Chunk>) -> Result<Uploaded, UploadError> {
        file::pool::add(&self.cx, options, chunks).await
    }

    /// Stores one chunk, with no replicas.
    pub async fn put_chunk(&self, chunk: Chunk) -> Result<(), UploadError> {
        self.put_chunks(UploadOptions { level: Level::None, ..UploadOptions::default() }, vec![chunk]).await.map(drop)
    }

    /// Fetches one chunk, and keeps it in the cache if `cache` is set. A single-owner chunk may come from a replica.
    pub async fn get_chunk(&self, address: Address, cache: bool) -> Result<Chunk, Miss> {
        feed::fetch_chunk(&self.cx, address, if cache { Caching::Keep } else { Caching::ReadOnly }).await
    }

    /// A feed's latest update, or `None` if it has none from index `first` on.
    pub async fn latest_update(&self, feed: &Feed, first: u64) -> Result<Option<Update>, FeedUnsure> {
        feed::latest(&self.cx, feed, first).await
    }

    /// Whether this node's own store has the chunk.
    pub async fn holds(&self, address: Address) -> Result<bool, StoreError> {
        Ok(self.cx.world.store.holds(vec![address], None).await? == [true])
    }

    /// Whether each bare chunk is on as many disks as the network requires.
    pub async fn have_copies(&self, addresses: &[Address]) -> Vec<bool> {
        let found = health::locate(&self.cx, addresses, health::Query::default()).await;
        let required = self.cx.view().required_copies();
        found.iter().map(|found| found.holders.len() >= required).collect()
    }

    /// Fetches a file's root, which gives its size.
    pub async fn open(&self, reference: Reference, options: ReadOptions) -> Result<File, ReadError> {
        file::open(&self.cx, reference, options).await.inspect(|_| health::adopt(&self.cx, reference))
    }

    /// Opens the plain file whose root is at hand, such as the chunk that a feed update wraps.
    pub fn open_root(&self, root: &Chunk, options: ReadOptions) -> Result<File, ReadError> {
        File::under(&self.cx, root, None, options)
    }

    /// Keeps a whole copy of a chunk, a file or a manifest's files here, and a lease on it in the network. Returns
    /// false if it was pinned already.
    pub async fn pin(&self, reference: Reference) -> Result<bool, RepairError> {
        pin::pin(&self.cx, reference).await
    }

    /// Undoes [`Peer::pin`]. Returns false if it was not pinned.
    pub async fn unpin(&self, reference: Reference) -> Result<bool, StoreError> {
        recall::catch_up(&self.cx).await;
        pin::unpin(&self.cx, &reference).await
    }

    /// Whether `reference` is pinned here.
    pub async fn is_pinned(&self, reference: Reference) -> Result<bool, StoreError> {
        recall::catch_up(&self.cx).await;
        pin::is_pinned(&self.cx, &reference).await
    }

    /// Up to `limit` pins in order, starting after `after`. Only an empty page means the end.
    pub async fn pins(&self, after: Option<Reference>, limit: usize) -> Result<Vec<Reference>, StoreError> {
        if after.is_none() {
            recall::catch_up(&self.cx).await;
        }
        pin::list(&self.cx, after, limit).await
    }

    /// Reads and hashes this node's own copy of pinned content.
    pub async fn check_pin(&self, reference: Reference) -> Result<PinCheck, StoreError> {
        pin::check(&self.cx, reference).await
    }

    /// Asks the holders how safe a file is. With `verify` they hash their copies, and every chunk is downloaded too.
    pub async fn check(&self, reference: Reference, verify: bool) -> Result<Health, ReadError> {
        health::check(&self.cx, reference, health::Query { verify, ..Default::default() }).await
    }

    /// Like [`Peer::check`], with [`Health::map`].
    pub async fn check_groups(&self, reference: Reference, verify: bool) -> Result<Health, ReadError> {
        health::check(&self.cx, reference, health::Query { verify, map: true, ..Default::default() }).await
    }

    /// What this node has found damaged and has yet to repair.
    pub async fn repair_queue(&self) -> Result<RepairQueue, StoreError> {
        health::queued_repairs(&self.cx).await
    }

    /// Rebuilds and pushes whatever a file lacks. With `replicas`, first gives the chunk at `reference` that level's
    /// dispersed replicas, whatever kind of chunk it is and whoever uploaded it.
    pub async fn repair(&self, reference: Reference, replicas: Option<Level>) -> Result<Repaired, RepairError> {
        health::repair(&self.cx, reference, replicas).await
    }

    /// Up to `limit` of this node's uploads, in the order of their root addresses, starting after `after`.
    pub async fn uploads(&self, after: Option<Address>, limit: usize) -> Result<Vec<UploadEntry>, StoreError> {
        if after.is_none() {
            recall::catch_up(&self.cx).await;
        }
        file::listing::list(&self.cx, after, limit).await
    }

    /// Whether the network has confirmed, since this node started, that [`Peer::uploads`] lacks nothing.
    pub fn has_all_uploads(&self) -> bool {
        recall::is_complete(&self.cx)
    }

    /// The resumable uploads that have not finished. [`Peer::remove`] discards one, given its id.
    pub async fn suspended_uploads(&self) -> Result<Vec<crate::SuspendedUpload>, StoreError> {
        file::suspended::list(&self.cx).await
    }

    /// Releases this node's uploads of the content at `root`, and returns how many there were. Their chunks are freed
    /// on every node, now or when it returns, unless another upload keeps them.
    pub async fn remove(&self, root: Address) -> Result<usize, RemoveError> {
        Ok(self.remove_upload(Reference { address: root, key: None }, false).await?.uploads_removed)
    }

    /// Like [`Peer::remove`], and says what is still to happen. The key lets it find the pieces of an encrypted tree
    /// that came chunk by chunk. With `force` it goes ahead though that may harm a feed or another upload.
    pub async fn remove_upload(&self, reference: Reference, force: bool) -> Result<crate::Removal, RemoveError> {
        Box::pin(file::removal::remove(&self.cx, reference, force)).await
    }

    /// Hands every chunk over and ends the membership; the peer should then be shut down. If this fails or is dropped,
    /// the node stays a member. [`Status::leaving`] shows the progress.
    pub async fn leave(&self) -> Result<LeaveProgress, LeaveError> {
        sync::leave(&self.cx).await
    }
}
