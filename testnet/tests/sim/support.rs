use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures::{TryStreamExt, stream};
use rand::{Rng, SeedableRng};
use skep_coding::{Address, Chunk, Level, Node, Parent, Reference};
use skep_protocol::{Peer, ReadError, ReadOptions, Report, Settings, Strategy, UploadError, UploadOptions, Uploaded};
use skep_testnet::sim::Cluster;
use tokio::time::{Instant, sleep};

pub const GRACE: Duration = Duration::from_secs(60);

pub fn settings() -> Settings {
    let mut settings = Settings::default();
    (settings.cache_bytes, settings.grace) = (0, GRACE);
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
    (options.strategy, options.fallback) = (strategy, fallback);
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

pub fn assert_on_nearest(cluster: &Cluster, copies: usize) {
    for (address, holders) in placement(cluster) {
        let mut nearest = cluster.nearest(&address)[..copies].to_vec();
        nearest.sort_unstable();
        assert_eq!(holders, nearest, "holders of {address}");
    }
}

pub fn lose<'a>(cluster: &Cluster, addresses: impl IntoIterator<Item = &'a Address>) {
    for address in addresses {
        let copies = cluster.running().filter(|index| cluster.store(*index).lose(address)).count();
        assert!(copies > 0, "{address} was not stored");
    }
}
