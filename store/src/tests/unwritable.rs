//! A disk that is read-only, or whose writes hang.

use std::sync::Arc;

use futures::FutureExt;
use skep_host::Prefix;
use skep_host::world::{Files, Notebook};
use tokio::time::timeout;

use super::faults::{edit, lose_index};
use super::notebook::{notes, numbered};
use super::*;
use crate::disk::testing::BadDisk;
use crate::{DiskFiles, DiskNotebook};

async fn serves(store: &DiskStore, chunks: &[Chunk]) {
    assert_eq!(missing(store, chunks).await, [0; 0]);
    assert!(store.holds(addresses(chunks), None).await.unwrap().iter().all(|held| *held));
    assert_eq!(store.holdings(Prefix::ALL, None, 9999).await.unwrap().len(), chunks.len());
    assert_eq!(store.summarize_holdings(vec![Prefix::ALL]).await.unwrap()[0].count, chunks.len() as u64);
}

#[tokio::test]
async fn a_read_only_store_serves_and_recovers_by_itself() {
    let chunks = chunks(0..610);
    let (old, new) = chunks.split_at(600);
    for start in ["running", "replay", "rebuild"] {
        let first = TempDir::new().unwrap();
        let store = open(&first);
        store.write(upload(1, &old[..550])).await.unwrap();
        store.write(upload(1, &old[550..])).await.unwrap();
        let dir = killed_copy(&first);
        let disk = BadDisk::under(dir.path());
        let running = (start == "running").then(|| open(&dir));
        if start == "rebuild" {
            lose_index(&dir);
        }
        disk.state().read_only = true;
        let store = running.unwrap_or_else(|| open(&dir));
        for _ in 0..2 {
            let refusals = [store.write(upload(2, new)).await.err(), store.expire(vec![id(1)]).await.err()];
            for refusal in refusals.map(|refusal| refusal.unwrap().to_string()) {
                assert!(refusal.contains("Read-only"), "{start}: {refusal}");
            }
            serves(&store, old).await;
        }
        disk.state().read_only = false;
        store.write(upload(2, new)).await.unwrap();
        serves(&open(&killed_copy(&dir)), &chunks).await;
    }
}

#[tokio::test]
async fn a_read_only_notebook_opens_serves_and_recovers_by_itself() {
    let dir = TempDir::new().unwrap();
    let file = dir.path().join("notes.redb");
    let disk = BadDisk::under(dir.path());
    let mut notebook = DiskNotebook::open(&file).unwrap();
    notebook.write(numbered(0..9)).await.unwrap();
    disk.state().read_only = true;
    for _ in 0..2 {
        assert!(notebook.write(numbered(50..60)).await.unwrap_err().to_string().contains("Read-only"));
        assert_eq!(notes(&notebook).await, Vec::from_iter(0..9));
        drop(notebook);
        notebook = DiskNotebook::open(&file).unwrap();
    }
    disk.state().read_only = false;
    notebook.write(numbered(9..20)).await.unwrap();
    drop(notebook);
    assert_eq!(notes(&DiskNotebook::open(&file).unwrap()).await, Vec::from_iter(0..20));
}

/// Frees the disk when a test fails too, or its runtime would wait for ever.
struct Hanging(Arc<BadDisk>);

impl Drop for Hanging {
    fn drop(&mut self) {
        self.0.hang(false);
    }
}

#[tokio::test]
async fn writes_that_hang_hold_up_no_read_and_few_threads() {
    let chunks = chunks(0..21);
    let dir = TempDir::new().unwrap();
    let disk = BadDisk::under(dir.path());
    let store = open(&dir);
    let notebook = DiskNotebook::open(&dir.path().join("notes.redb")).unwrap();
    let files = DiskFiles::open(&dir.path().join("files"), &store).unwrap();
    store.write(upload(1, &chunks[..20])).await.unwrap();
    notebook.write(numbered(0..9)).await.unwrap();
    files.write("a", 0, vec![1].into()).await.unwrap();

    let hanging = Hanging(disk.clone());
    disk.hang(true);
    // It hangs inside a checkpoint.
    store.discard(upload(1, &chunks[19..20]).holdings).now_or_never();
    for number in 0..100 {
        store.write(upload(2, &chunks[20..])).now_or_never();
        notebook.write(numbered(9..10)).now_or_never();
        files.write(&format!("b{number}"), 0, vec![1].into()).now_or_never();
    }
    until(|| disk.state().waiting >= 10).await;
    let reads = async {
        serves(&store, &chunks[..20]).await;
        assert_eq!(notes(&notebook).await, Vec::from_iter(0..9));
        assert_eq!(files.read("a", 0, 9).await.unwrap(), vec![1]);
        // Dropping a damaged chunk needs the writer.
        edit(&dir, "chunks.slots", |bytes| bytes[500] ^= 1);
        for _ in 0..50 {
            assert_eq!(missing(&store, &chunks[..20]).await, [0]);
        }
    };
    timeout(Duration::from_secs(60), reads).await.unwrap();
    assert!(disk.state().waiting <= 12);

    drop(hanging);
    store.write(upload(2, &chunks)).await.unwrap();
    assert_eq!(missing(&store, &chunks).await, [0; 0]);
    notebook.write(numbered(9..10)).await.unwrap();
}

#[tokio::test]
async fn a_disk_that_hangs_does_not_hold_up_a_stop() {
    let dir = TempDir::new().unwrap();
    let disk = BadDisk::under(dir.path());
    let store = open(&dir);
    let notebook = DiskNotebook::open(&dir.path().join("notes.redb")).unwrap();
    store.write(upload(1, &chunks(0..3))).await.unwrap();
    let _hanging = Hanging(disk.clone());
    disk.hang(true);
    assert!(timeout(Duration::from_millis(100), store.close()).await.is_err());
    let dropping = tokio::task::spawn_blocking(move || drop((store, notebook)));
    timeout(Duration::from_secs(20), dropping).await.unwrap().unwrap();
}
