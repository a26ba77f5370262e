use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures::{TryStreamExt, stream};
use rand::{Rng, SeedableRng};
use skep_coding::{Address, Chunk, Level, Node, Parent, Reference};
use skep_protocol::backup::note_addresses;
use skep_protocol::device::{Devices, Target};
use skep_protocol::world::{Store, Underlay};
use skep_protocol::{
    Healing, Health, Peer, Prefix, ReadError, ReadOptions, Report, Settings, State, Strategy, UploadError,
    UploadOptions, Uploaded,
};
use skep_testnet::sim::Cluster;
use tokio::time::{Instant, sleep};

pub const GRACE: Duration = Duration::from_secs(60);

pub fn settings() -> Settings {
    let mut settings = Settings::default();
    settings.cache_bytes = 0;
    settings.grace = GRACE;
    settings
}

pub async fn cluster(nodes: usize, copies: usize) -> Cluster {
    grow(Cluster::new(1, copies, settings()), nodes).await
}

pub async fn grow(mut cluster: Cluster, nodes: usize) -> Cluster {
    for _ in 0..nodes {
        cluster.add().await.unwrap();
    }
    pass(Duration::from_secs(10)).await;
    cluster
}

/// Lets virtual time go by.
pub async fn pass(time: Duration) {
    sleep(time).await;
}

pub async fn timed<T>(work: impl Future<Output = T>) -> (T, Duration) {
    let began = Instant::now();
    (work.await, began.elapsed())
}

/// Returns once `condition` holds, and fails the test if that takes over `limit` of virtual time.
pub async fn within(limit: Duration, what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + limit;
    while !condition().await {
        assert!(Instant::now() < deadline, "{what} took over {limit:?}");
        pass(Duration::from_secs(1)).await;
    }
}

pub async fn health(cluster: &Cluster, reference: Reference) -> Health {
    cluster.peer(cluster.running().next().unwrap()).check(reference, false).await.unwrap()
}

pub async fn heals(cluster: &Cluster, reference: Reference, limit: Duration) {
    within(limit, "healing", async || health(cluster, reference).await.state == State::Healthy).await;
}

/// The sum of one counter over the running nodes.
pub fn total(cluster: &Cluster, counter: fn(Healing) -> u64) -> u64 {
    cluster.running().map(|index| counter(cluster.peer(index).status().healing)).sum()
}

pub fn random_bytes(seed: u64, length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    rand_chacha::ChaCha8Rng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes.into()
}

pub fn chunk(seed: u64) -> Chunk {
    Chunk::content([&100u64.to_le_bytes()[..], &random_bytes(seed, 100)].concat().into()).unwrap()
}

pub fn at_level(level: Level) -> UploadOptions {
    let mut options = UploadOptions::default();
    options.level = level;
    options
}

pub async fn try_put(peer: &Peer, data: &Bytes, options: UploadOptions) -> Result<Uploaded, UploadError> {
    peer.upload(options, stream::iter([Ok(data.clone())])).await
}

pub async fn put(peer: &Peer, data: &Bytes, level: Level) -> Reference {
    try_put(peer, data, at_level(level)).await.unwrap().reference
}

pub fn by(strategy: Strategy, fallback: bool) -> ReadOptions {
    let mut options = ReadOptions::default();
    options.strategy = strategy;
    options.fallback = fallback;
    options
}

pub async fn read_range(
    peer: &Peer,
    reference: Reference,
    options: ReadOptions,
    range: Range<u64>,
) -> Result<(Bytes, Report), ReadError> {
    let mut download = peer.open(reference, options).await?.read(range);
    let blocks: Vec<Bytes> = (&mut download).try_collect().await?;
    Ok((blocks.concat().into(), download.report()))
}

/// Reads the whole file, and fails the test if it arrives and is not `expected`.
pub async fn read(
    peer: &Peer,
    reference: Reference,
    options: ReadOptions,
    expected: &Bytes,
) -> Result<Report, ReadError> {
    let (data, report) = read_range(peer, reference, options, 0..u64::MAX).await?;
    assert!(data == *expected, "the file came back changed");
    Ok(report)
}

pub async fn root_group(peer: &Peer, reference: Reference) -> Parent {
    let root = peer.get_chunk(reference.address, false).await.unwrap();
    match Node::parse(&root, reference.key.as_ref()).unwrap() {
        Node::Parent(parent) => parent,
        Node::Leaf(_) => panic!("the file is one chunk"),
    }
}

/// The running nodes that store each chunk.
pub fn placement(cluster: &Cluster) -> BTreeMap<Address, Vec<usize>> {
    let mut placement: BTreeMap<Address, Vec<usize>> = BTreeMap::new();
    for index in cluster.running() {
        cluster
            .store(index)
            .addresses()
            .into_iter()
            .for_each(|address| placement.entry(address).or_default().push(index));
    }
    placement
}

/// The distinct chunks on the running nodes, without the note and the index that each upload adds.
pub async fn file_chunks(cluster: &Cluster) -> usize {
    let mut leases = BTreeSet::new();
    for index in cluster.running() {
        let holdings = cluster.store(index).holdings(Prefix::ALL, None, usize::MAX).await.unwrap();
        leases.extend(holdings.iter().map(|holding| holding.lease));
    }
    let mut chunks = placement(cluster);
    for key in (0..cluster.node_count()).map(|index| cluster.key(index)) {
        leases.iter().flat_map(|id| note_addresses(&key, *id)).for_each(|address| drop(chunks.remove(&address)));
    }
    chunks.len()
}

/// A chunk that is not on exactly its `copies` nearest nodes, if there is one.
pub fn misplaced(cluster: &Cluster, copies: usize) -> Option<(Address, Vec<usize>)> {
    placement(cluster).into_iter().find(|(address, holders)| {
        let nearest = cluster.nearest(address);
        holders.len() != copies || !nearest[..copies].iter().all(|index| holders.contains(index))
    })
}

pub fn assert_on_nearest(cluster: &Cluster, copies: usize) {
    assert_eq!(misplaced(cluster, copies), None);
}

pub async fn settles(cluster: &Cluster, copies: usize, limit: Duration) {
    within(limit, "settling", async || misplaced(cluster, copies).is_none()).await;
}

pub fn lose<'a>(cluster: &Cluster, addresses: impl IntoIterator<Item = &'a Address>) {
    for address in addresses {
        let copies = cluster.running().filter(|index| cluster.store(*index).lose(address)).count();
        assert!(copies > 0, "{address} was not stored");
    }
}

/// Pairs `asker` with `asked`, which listens at `underlay`, and lets the news reach the other devices.
pub async fn pair(asker: &Devices, asked: &Devices, underlay: Underlay) {
    let (here, there) =
        tokio::try_join!(asker.pair(Target::Address(vec![underlay])), asked.pair(Target::Anyone)).unwrap();
    assert_eq!(here.digits(), there.digits());
    tokio::try_join!(here.conclude(async { true }), there.conclude(async { true })).unwrap();
    pass(Duration::from_secs(1)).await;
}
