//! One running peer, as its driver sees it.

use std::io;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use futures::Stream;
use skep_coding::{Address, Chunk, Feed, Level, Overlay, Reference};
use skep_host::members::Platform;
use skep_host::world::{Notebook, StoreError, Underlay, World};
use skep_host::{Host, Network, Secret, Settings};
use tokio::time::Instant;

use crate::download::{self, feed};
use crate::overlay::{handshake, news, own_disk, roster, sleep, twins, upkeep};
use crate::parts::Parts;
use crate::retrieval::{self, Caching, Query};
use crate::upload::{gaps, listing, pin, pool, recall, references, removal, suspended};
use crate::{
    FeedUnsure, File, Healing, Health, Identity, JoinError, LeaveError, LeaveProgress, Miss, PeerInfo, PinCheck,
    ReadError, ReadOptions, RekeyError, Rekeyed, RemoveError, RepairError, RepairQueue, Repaired, SecretState, Status,
    Update, Upload, UploadEntry, UploadError, UploadOptions, Uploaded, health, rekey, sync,
};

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
    platform: Platform,
    parts: Arc<Parts>,
}

/// So that the other products can be started on a `&Peer` without knowing it.
#[doc(hidden)]
impl Deref for Peer {
    type Target = Platform;

    fn deref(&self) -> &Platform {
        &self.platform
    }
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
        let host = Host::new(identity.key, identity.nonce, network, settings, world);
        let parts = Arc::new(Parts::start(&host).await?);
        host.register(parts.clone());
        host.start();
        Ok(Peer { platform: Platform::new(host, parts.membership.clone()), parts })
    }

    /// Gives the calls to `notebook` the deadlines that the peer's own have, and notes their failures.
    #[doc(hidden)]
    pub fn watch_notebook(&self, notebook: Arc<dyn Notebook>) -> Arc<dyn Notebook> {
        self.host.disk.watch_notebook(notebook)
    }

    /// Links to the member at `contacts`, and learns of others from it. The membership is on disk when this returns.
    pub async fn join(&self, contacts: &[Underlay]) -> Result<(), JoinError> {
        upkeep::join(&self.parts.membership, contacts).await
    }

    /// Links to the member at `underlays`, and returns its overlay.
    pub async fn connect(&self, underlays: Vec<Underlay>) -> Result<Overlay, JoinError> {
        handshake::connect(&self.parts.membership, underlays).await.map(|channel| channel.overlay)
    }

    /// Closes the link to a member, which is dialled again if it is wanted. Returns whether there was one.
    pub fn disconnect(&self, overlay: Overlay) -> bool {
        self.parts.membership.view().channel_to(&overlay).map(|channel| channel.link.close()).is_some()
    }

    /// The round trip to a linked member, if it answers.
    pub async fn ping(&self, overlay: Overlay) -> Option<Duration> {
        let view = self.parts.membership.view();
        let sent = Instant::now();
        let channel = view.channel_to(&overlay)?;
        channel.ping(self.host.settings.request_timeout).await.ok()?;
        Some(sent.elapsed())
    }

    /// Returns once every wanted peer has been tried, or after a few seconds.
    pub async fn ready(&self) {
        self.parts.membership.ready().await;
    }

    /// Stops every task of the peer and closes its links.
    pub async fn shutdown(&self) {
        self.host.stop().await;
        references::close(&self.parts.uploader).await;
        if let Err(error) = roster::save(&self.parts.membership).await {
            tracing::warn!(%error, "cannot write the notebook");
        }
        self.parts.membership.view().channels().for_each(|channel| channel.link.close());
    }

    /// Stops every task and writes nothing more, as a crash does. For simulations.
    #[doc(hidden)]
    pub async fn halt(&self) {
        self.host.stop().await;
    }

    /// The peer's state now.
    pub fn status(&self) -> Status {
        let Parts { membership, holder, retriever, uploader, syncer, healer, .. } = &*self.parts;
        sleep::notice_sleep(membership);
        let view = membership.view();
        let twin = twins::own(membership);
        Status {
            overlay: self.host.overlay,
            network_id: self.host.network.id,
            copies: self.host.network.copies,
            ready: membership.is_ready(),
            depth: view.depth,
            connected_peers: view.channels().count(),
            known_members: view.members,
            store: self.host.store.usage(),
            cached_chunks: retriever.cache.len(),
            in_sync: if view.light { !view.is_cut_off() && twin.is_none() } else { holder.is_in_sync(&view) },
            light: view.light,
            healing: Healing { chunks_repaired: uploader.chunks_repaired.load(Ordering::Relaxed), ..syncer.healing() },
            leaving: syncer.leave_progress(),
            cut_off: view.is_cut_off(),
            disk: own_disk::trouble(membership),
            disk_errors: self.host.disk.errors(),
            twin,
            warnings: health::warnings(healer, &view),
        }
    }

    /// The remembered members, nearest first.
    pub fn peers(&self) -> Vec<PeerInfo> {
        let own = self.host.overlay;
        let view = self.parts.membership.view();
        let mut peers: Vec<PeerInfo> = self.parts.membership.read(|table| {
            let members = table.members.iter();
            members
                .map(|(overlay, member)| PeerInfo {
                    overlay: *overlay,
                    proximity: own.proximity(&overlay.position()),
                    connected: member.channel().is_some(),
                    neighbour: view.covers(&overlay.position()),
                    underlays: member.underlays(),
                    down_secs: member.down_since.map(|since| since.elapsed().as_secs()),
                    key: member.channel().map(|channel| channel.link.remote_key()),
                    gauge: member.channel().and_then(|channel| channel.link.gauge()),
                    disk: member.channel().and(member.condition().ailment),
                    twin: table.twins.contains_key(overlay),
                })
                .collect()
        });
        peers.sort_by_key(|peer| own.distance(&peer.overlay.position()));
        peers
    }

    /// Writes off a dead member, here and on every node that counts it. It is a member again if it ever returns.
    pub async fn forget(&self, overlay: Overlay) -> Result<(), ForgetError> {
        match self.parts.membership.read(|table| table.members.get(&overlay).map(|member| member.channel().cloned())) {
            None if overlay == self.host.overlay => return Err(ForgetError::Running),
            None => return Err(ForgetError::Unknown),
            Some(Some(channel)) if news::answers(&channel).await => return Err(ForgetError::Running),
            Some(_) => news::write_off(&self.parts.membership, &overlay),
        }
        Ok(roster::save(&self.parts.membership).await?)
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
        Upload::new(&self.parts.uploader, options)
    }

    /// Stores a few bare chunks, as safely as [`Peer::upload`]. The first one's address names the upload. Only
    /// single-owner chunks get replicas, and nothing is encrypted.
    pub async fn put_chunks(&self, options: UploadOptions, chunks: Vec<Chunk>) -> Result<Uploaded, UploadError> {
        self.begin_upload(options).finish_with_chunks(chunks).await
    }

    /// Stores bare chunks as a client sends them, one or a few at a time. Unlike those of [`Peer::put_chunks`], each
    /// is listed and removed by itself, or with the tree that it turns out to be a piece of.
    pub async fn add_chunks(&self, options: UploadOptions, chunks: Vec<Chunk>) -> Result<Uploaded, UploadError> {
        pool::add(&self.parts.uploader, options, chunks).await
    }

    /// Stores one chunk, with no replicas.
    pub async fn put_chunk(&self, chunk: Chunk) -> Result<(), UploadError> {
        self.put_chunks(UploadOptions { level: Level::None, ..UploadOptions::default() }, vec![chunk]).await.map(drop)
    }

    /// Fetches one chunk, and keeps it in the cache if `cache` is set. A single-owner chunk may come from a replica.
    pub async fn get_chunk(&self, address: Address, cache: bool) -> Result<Chunk, Miss> {
        feed::fetch_chunk(&self.parts.retriever, address, if cache { Caching::Keep } else { Caching::ReadOnly }).await
    }

    /// A feed's latest update, or `None` if it has none from index `first` on.
    pub async fn latest_update(&self, feed: &Feed, first: u64) -> Result<Option<Update>, FeedUnsure> {
        gaps::latest(&self.parts.uploader, feed, first).await
    }

    /// Whether this node's own store has the chunk.
    pub async fn holds(&self, address: Address) -> Result<bool, StoreError> {
        Ok(self.host.store.holds(vec![address], None).await? == [true])
    }

    /// Whether each bare chunk is on as many disks as the network requires.
    pub async fn have_copies(&self, addresses: &[Address]) -> Vec<bool> {
        let found = retrieval::locate(&self.parts.retriever, addresses, Query::default()).await;
        let required = self.parts.membership.view().required_copies();
        found.iter().map(|found| found.holders.len() >= required).collect()
    }

    /// Fetches a file's root, which gives its size.
    pub async fn open(&self, reference: Reference, options: ReadOptions) -> Result<File, ReadError> {
        download::open(&self.parts.retriever, reference, options)
            .await
            .inspect(|_| health::adopt(&self.parts.healer, reference))
    }

    /// Opens the plain file whose root is at hand, such as the chunk that a feed update wraps.
    pub fn open_root(&self, root: &Chunk, options: ReadOptions) -> Result<File, ReadError> {
        File::under(&self.parts.retriever, root, None, options)
    }

    /// Keeps a whole copy of a chunk, a file or a manifest's files here, and a lease on it in the network. Returns
    /// false if it was pinned already.
    pub async fn pin(&self, reference: Reference) -> Result<bool, RepairError> {
        pin::pin(&self.parts.uploader, reference).await
    }

    /// Undoes [`Peer::pin`]. Returns false if it was not pinned.
    pub async fn unpin(&self, reference: Reference) -> Result<bool, StoreError> {
        recall::catch_up(&self.parts.uploader).await;
        pin::unpin(&self.parts.uploader, &reference).await
    }

    /// Whether `reference` is pinned here.
    pub async fn is_pinned(&self, reference: Reference) -> Result<bool, StoreError> {
        recall::catch_up(&self.parts.uploader).await;
        pin::is_pinned(&self.parts.uploader, &reference).await
    }

    /// Up to `limit` pins in order, starting after `after`. Only an empty page means the end.
    pub async fn pins(&self, after: Option<Reference>, limit: usize) -> Result<Vec<Reference>, StoreError> {
        if after.is_none() {
            recall::catch_up(&self.parts.uploader).await;
        }
        pin::list(&self.parts.uploader, after, limit).await
    }

    /// Reads and hashes this node's own copy of pinned content.
    pub async fn check_pin(&self, reference: Reference) -> Result<PinCheck, StoreError> {
        pin::check(&self.parts.uploader, reference).await
    }

    /// Asks the holders how safe a file is. With `verify` they hash their copies, and every chunk is downloaded too.
    pub async fn check(&self, reference: Reference, verify: bool) -> Result<Health, ReadError> {
        health::check(&self.parts.healer, reference, Query { verify, ..Default::default() }).await
    }

    /// Like [`Peer::check`], with [`Health::map`].
    pub async fn check_groups(&self, reference: Reference, verify: bool) -> Result<Health, ReadError> {
        health::check(&self.parts.healer, reference, Query { verify, map: true, ..Default::default() }).await
    }

    /// What this node has found damaged and has yet to repair.
    pub async fn repair_queue(&self) -> Result<RepairQueue, StoreError> {
        health::queued_repairs(&self.parts.healer).await
    }

    /// Rebuilds and pushes whatever a file lacks. With `replicas`, first gives the chunk at `reference` that level's
    /// dispersed replicas, whatever kind of chunk it is and whoever uploaded it.
    pub async fn repair(&self, reference: Reference, replicas: Option<Level>) -> Result<Repaired, RepairError> {
        health::repair(&self.parts.healer, reference, replicas).await
    }

    /// Up to `limit` of this node's uploads, in the order of their root addresses, starting after `after`.
    pub async fn uploads(&self, after: Option<Address>, limit: usize) -> Result<Vec<UploadEntry>, StoreError> {
        if after.is_none() {
            recall::catch_up(&self.parts.uploader).await;
        }
        let mut entries = listing::list(&self.parts.uploader, after, limit).await?;
        for entry in &mut entries {
            entry.health = health::verdict::last_check(&self.parts.healer, &entry.reference.address).await?;
        }
        Ok(entries)
    }

    /// Whether the network has confirmed, since this node started, that [`Peer::uploads`] lacks nothing.
    pub fn has_all_uploads(&self) -> bool {
        recall::is_complete(&self.parts.uploader)
    }

    /// The resumable uploads that have not finished. [`Peer::remove`] discards one, given its id.
    pub async fn suspended_uploads(&self) -> Result<Vec<crate::SuspendedUpload>, StoreError> {
        suspended::list(&self.parts.uploader).await
    }

    /// Releases this node's uploads of the content at `root`, and returns how many there were. Their chunks are freed
    /// on every node, now or when it returns, unless another upload keeps them.
    pub async fn remove(&self, root: Address) -> Result<usize, RemoveError> {
        Ok(self.remove_upload(Reference { address: root, key: None }, false).await?.uploads_removed)
    }

    /// Like [`Peer::remove`], and says what is still to happen. The key lets it find the pieces of an encrypted tree
    /// that came chunk by chunk. With `force` it goes ahead though that may harm a feed or another upload.
    pub async fn remove_upload(&self, reference: Reference, force: bool) -> Result<crate::Removal, RemoveError> {
        Box::pin(removal::remove(&self.parts.uploader, reference, force)).await
    }

    /// Hands every chunk over and ends the membership; the peer should then be shut down. If this fails or is dropped,
    /// the node stays a member. [`Status::leaving`] shows the progress.
    pub async fn leave(&self) -> Result<LeaveProgress, LeaveError> {
        sync::leave(&self.parts.syncer).await
    }

    /// Gives the members a new secret, and shuts out those in `without`. With `force`, it goes on although data may be
    /// lost or a member says that it is changing the secret too. Once any member has switched, dropping this does not
    /// stop the others.
    pub async fn rekey(&self, without: &[Overlay], force: bool) -> Result<Rekeyed, RekeyError> {
        Box::pin(rekey::lead(&self.parts.rekeyer, without.iter().copied().collect(), force)).await
    }

    /// The secret that the peer proves now, which after a rekey is not the one that it was started with.
    pub fn secret(&self) -> Secret {
        self.parts.membership.keyring.secret()
    }

    /// What the other members make of that secret.
    pub fn secret_state(&self) -> SecretState {
        self.parts.membership.keyring.state()
    }
}
