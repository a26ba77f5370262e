mod bad_sectors;
mod failed_syncs;
mod faults;
mod files;
mod full_disk;
mod model;
mod notebook;
mod purge;
mod rot;
mod unwritable;

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use skep_coding::{Address, Chunk};
use skep_host::world::{Batch, Store};
use skep_host::{Holding, Lease, LeaseId, Stage};
use tempfile::TempDir;

use super::DiskStore;

fn chunk(number: u32) -> Chunk {
    let length = if number.is_multiple_of(5) { 4096 } else { 4 + number as usize % 900 };
    let payload = number.to_le_bytes().into_iter().cycle().take(length);
    Chunk::content((length as u64).to_le_bytes().into_iter().chain(payload).collect()).unwrap()
}

fn chunks(numbers: std::ops::Range<u32>) -> Vec<Chunk> {
    numbers.map(chunk).collect()
}

fn addresses(chunks: &[Chunk]) -> Vec<Address> {
    chunks.iter().map(Chunk::address).collect()
}

fn id(number: u32) -> LeaseId {
    let mut id = [7; 32];
    id[..4].copy_from_slice(&number.wrapping_mul(0x9e37_79b9).to_be_bytes());
    LeaseId(id)
}

// The store does not check signatures.
fn lease(number: u32, stage: Stage) -> Lease {
    Lease::from_stored(&[&id(number).0[..], &[stage as u8; 66]].concat()).unwrap()
}

fn upload(number: u32, chunks: &[Chunk]) -> Batch {
    let holdings = chunks.iter().map(|chunk| Holding { address: chunk.address(), lease: id(number), mark: None });
    Batch { leases: vec![lease(number, Stage::Open)], chunks: chunks.to_vec(), holdings: holdings.collect() }
}

fn advance(number: u32, stage: Stage) -> Batch {
    Batch { leases: vec![lease(number, stage)], ..Batch::default() }
}

fn open(dir: &TempDir) -> DiskStore {
    DiskStore::open(dir.path(), None).unwrap()
}

/// The files as a kill would leave them: redb has had no chance to close.
fn killed_copy(dir: &TempDir) -> TempDir {
    let copy = TempDir::new().unwrap();
    // The index first, in case an idle checkpoint comes in between.
    for name in ["checkpoint", "index.redb", "format", "leases.slots", "chunks.slots"] {
        fs::copy(dir.path().join(name), copy.path().join(name)).unwrap();
    }
    copy
}

fn directory_bytes(dir: &Path) -> u64 {
    fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().metadata().unwrap().len()).sum()
}

async fn until(condition: impl Fn() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60), "the condition never held");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

/// The positions of the chunks that do not read back.
async fn missing(store: &DiskStore, chunks: &[Chunk]) -> Vec<usize> {
    let found = store.get(addresses(chunks)).await.unwrap();
    (0..chunks.len()).filter(|index| found[*index].as_ref() != Some(&chunks[*index])).collect()
}
