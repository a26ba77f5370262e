//! Times the disk store's starts and a large release, and measures its size against its capacity.
//!
//! `cargo bench -p skep-store --bench store -- [CHUNKS]` needs 5 KB in `TMPDIR` for each chunk. With
//! `capacity` in place of the number, it measures sizes.

use std::fs;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use skep_coding::Chunk;
use skep_host::world::{Batch, Store};
use skep_host::{Holding, Lease, Stage};
use skep_store::DiskStore;
use tempfile::TempDir;

/// Makes the process a child that writes to this directory and exits without closing the store.
const CRASH: &str = "SKEP_BENCH_CRASH";
/// Nearly as many chunks as a start can have to replay.
const REPLAYED: u32 = 30_000;

fn lease(number: u32, stage: Stage) -> Lease {
    let id = number.wrapping_mul(0x9e37_79b9).to_be_bytes().repeat(8);
    Lease::from_stored(&[id, vec![stage as u8; 66]].concat()).unwrap()
}

// Short chunks, since each takes a whole slot all the same.
fn upload(number: u32, chunks: Range<u32>) -> Batch {
    let lease = lease(number, Stage::Open);
    let chunk =
        |n: u32| Chunk::content([4, u64::from(n)].map(u64::to_le_bytes).concat()[..12].to_vec().into()).unwrap();
    let chunks: Vec<_> = chunks.map(chunk).collect();
    let holdings = chunks.iter().map(|chunk| Holding { address: chunk.address(), lease: lease.id(), mark: None });
    Batch { leases: vec![lease], holdings: holdings.collect(), chunks }
}

fn release(numbers: Range<u32>) -> Batch {
    Batch { leases: numbers.map(|number| lease(number, Stage::Released)).collect(), ..Batch::default() }
}

async fn fill(store: &DiskStore, number: u32, chunks: Range<u32>) {
    for first in chunks.clone().step_by(4000) {
        store.write(upload(number, first..chunks.end.min(first + 4000))).await.unwrap();
    }
}

/// The processor time so far, on Linux. Unlike the clock, it says something on a busy machine.
fn processor() -> Duration {
    let stat = fs::read_to_string("/proc/self/stat").unwrap_or_default();
    let ticks: u32 = stat.split(' ').skip(13).take(2).map(|field| field.parse::<u32>().unwrap()).sum();
    Duration::from_secs(ticks.into()) / rustix::param::clock_ticks_per_second() as u32
}

fn timed_open(what: &str, dir: &Path, chunks: u32) -> DiskStore {
    let start = Instant::now();
    let used = processor();
    let store = DiskStore::open(dir, None).unwrap();
    println!("{what}, {chunks} chunks: {:.3?}, processor {:?}", start.elapsed(), processor() - used);
    assert_eq!(store.usage().chunks, u64::from(chunks));
    store
}

async fn speed(count: u32) {
    let dir = TempDir::new().unwrap();
    let store = DiskStore::open(dir.path(), None).unwrap();
    fill(&store, 1, 0..count / 2).await;
    fill(&store, 2, count / 2..count - REPLAYED).await;
    store.close().await;
    let mut child = Command::new(std::env::current_exe().unwrap());
    assert!(child.args(["--bench", &count.to_string()]).env(CRASH, dir.path()).status().unwrap().success());
    timed_open("unclean reopen", dir.path(), count).close().await;
    let store = timed_open("clean reopen", dir.path(), count);

    let start = Instant::now();
    let used = processor();
    store.write(release(1..2)).await.unwrap();
    let mut longest = start.elapsed();
    let mut writes = 0;
    // The last phases of the purge show in no total, so the writes go on for as long again.
    let mut gone = None;
    while gone.is_none_or(|gone| start.elapsed() < 2 * gone) {
        let asked = Instant::now();
        store.write(upload(3, count + writes..count + writes + 1)).await.unwrap();
        longest = longest.max(asked.elapsed());
        writes += 1;
        if store.usage().chunks == u64::from(count - count / 2 + writes) {
            gone.get_or_insert(start.elapsed());
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    println!("release of {}: gone in {:.3?}, slowest of {writes} writes {longest:.3?}", count / 2, gone.unwrap());
    println!("  processor, with those writes: {:?}", processor() - used);
    store.close().await;
    fs::remove_file(dir.path().join("index.redb")).unwrap();
    timed_open("index rebuild", dir.path(), count - count / 2 + writes);
}

/// The most bytes that the files have been seen to take. A kill leaves just these.
#[derive(Clone, Copy, Debug, Default)]
struct Peak {
    length: u64,
    blocks: u64,
}

impl Peak {
    fn measure(&mut self, dir: &Path) -> Peak {
        let files: Vec<_> = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().metadata().unwrap()).collect();
        self.length = self.length.max(files.iter().map(|file| file.len()).sum());
        self.blocks = self.blocks.max(files.iter().map(|file| file.blocks() * 512).sum());
        *self
    }
}

async fn room(capacity: u64) {
    let dir = TempDir::new().unwrap();
    let open = || DiskStore::open(dir.path(), Some(capacity)).unwrap();
    let mut store = open();
    let step = (capacity / 200_000) as u32;
    let mut next = 0;
    let mut oldest = 0;
    let mut peak = Peak::default();
    let mut note = || peak.measure(dir.path());
    for round in 0..=6 {
        while store.write(upload(next, next * step..(next + 1) * step)).await.is_ok() {
            next += 1;
            note();
        }
        if round % 2 == 0 {
            store.close().await;
            store = open();
        }
        if round == 0 {
            println!("capacity {capacity}: {} chunks, {:?}", store.usage().chunks, note());
        }
        if round < 6 {
            let half = oldest + (next - oldest) / 2;
            store.write(release(oldest..half)).await.unwrap();
            oldest = half;
            drop(store);
            store = open();
            note();
        }
    }
    println!("  after churn and replays: {:?}", note());
    let mut taken = 0;
    while let Peak { length, blocks } = note()
        && length.max(blocks) <= capacity
    {
        let total = taken + step.max(taken / 8);
        store.write(release(1_000_000 + taken..1_000_000 + total)).await.unwrap();
        store.close().await;
        store = open();
        taken = total;
    }
    println!("  exceeded after {taken} further releases");
}

fn main() {
    if !std::env::args().any(|argument| argument == "--bench") {
        return;
    }
    let count = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(1_000_000).max(2 * REPLAYED);
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        if let Some(dir) = std::env::var_os(CRASH) {
            let store = DiskStore::open(dir.as_ref(), None).unwrap();
            fill(&store, 2, count - REPLAYED..count).await;
            std::process::exit(0);
        }
        let sizes = async {
            for capacity in [1_000_000, 5_000_000, 100_000_000] {
                room(capacity).await;
            }
        };
        if std::env::args().any(|argument| argument == "capacity") { sizes.await } else { speed(count).await }
    });
}
