//! Sectors that cannot be read, and a disk that reads nothing for a while.

use skep_host::Prefix;
use skep_host::world::{Files, Notebook};

use super::faults::{closed_with, lose_index};
use super::notebook::{notes, numbered};
use super::*;
use crate::disk::testing::BadDisk;
use crate::{DiskFiles, DiskNotebook};

/// Chunks that fill their slots.
fn large(count: u32) -> Vec<Chunk> {
    (0..count).map(|number| chunk(number * 5)).collect()
}

async fn written(dir: &TempDir, chunks: &[Chunk]) -> DiskStore {
    let store = open(dir);
    store.write(upload(1, chunks)).await.unwrap();
    store
}

#[tokio::test]
async fn a_bad_sector_costs_the_chunks_in_it_and_is_healed() {
    let chunks = large(20);
    for start in ["running", "replay", "rebuild"] {
        let first = TempDir::new().unwrap();
        let store = written(&first, &chunks).await;
        let dir = killed_copy(&first);
        drop(store);
        let disk = BadDisk::under(dir.path());
        let running = (start == "running").then(|| open(&dir));
        disk.spoil("chunks.slots", 5);
        if start == "rebuild" {
            lose_index(&dir);
        }
        let store = running.unwrap_or_else(|| open(&dir));
        // Reading one of the two finds the other.
        assert_eq!(missing(&store, &chunks[..5]).await, [4], "{start}");
        assert_eq!((store.usage().chunks, store.usage().damaged_chunks), (18, 2), "{start}");
        assert_eq!(missing(&store, &chunks).await, [4, 5]);
        assert_eq!(disk.bad_pages("chunks.slots"), 0);
        store.write(upload(1, &chunks)).await.unwrap();
        assert_eq!(missing(&store, &chunks).await, [0; 0]);
    }
}

#[tokio::test]
async fn writes_and_erasures_get_past_bad_sectors_that_no_read_has_met() {
    let chunks = large(12);
    let dir = closed_with(&chunks[..10]).await;
    let disk = BadDisk::under(dir.path());
    let store = open(&dir);
    // The last page, which the next slot shares with chunk 9.
    disk.spoil("chunks.slots", 10);
    store.write(upload(2, &chunks[10..])).await.unwrap();
    disk.spoil("chunks.slots", 3);
    store.discard(upload(1, &chunks[3..4]).holdings).await.unwrap();
    disk.spoil("chunks.slots", 6);
    store.write(upload(1, &chunks[5..7])).await.unwrap();
    assert_eq!(disk.bad_pages("chunks.slots"), 0);
    assert_eq!(missing(&store, &chunks).await, [2, 3, 9]);
}

#[tokio::test]
async fn a_bad_sector_in_any_other_file_of_the_store_costs_nothing() {
    let chunks = chunks(0..30);
    for name in ["leases.slots", "index.redb", "checkpoint", "format"] {
        for rebuild in [false, true] {
            let dir = closed_with(&chunks).await;
            let disk = BadDisk::under(dir.path());
            if rebuild {
                lose_index(&dir);
            }
            if dir.path().join(name).exists() {
                disk.spoil(name, (name == "index.redb").into());
            }
            let store = open(&dir);
            assert_eq!(missing(&store, &chunks).await, [0; 0], "{name}");
            assert!(rebuild || store.usage().damaged_chunks == 1, "{name}");
            store.write(advance(1, Stage::Committed)).await.unwrap();
            store.close().await;
            assert_eq!(disk.bad_pages(name), 0, "{name}");
            lose_index(&dir);
            assert_eq!(open(&dir).holdings(Prefix::ALL, None, 99).await.unwrap().len(), 30, "{name}");
        }
    }
}

#[tokio::test]
async fn a_lease_is_written_into_a_bad_sector_without_harm_to_those_beside_it() {
    let chunks = chunks(0..6);
    let dir = TempDir::new().unwrap();
    let disk = BadDisk::under(dir.path());
    let store = written(&dir, &chunks[..3]).await;
    disk.spoil("leases.slots", 0);
    store.write(upload(2, &chunks[3..])).await.unwrap();
    store.close().await;
    lose_index(&dir);
    assert_eq!(missing(&open(&dir), &chunks).await, [0; 0]);
}

#[tokio::test]
async fn a_disk_that_reads_nothing_for_a_while_loses_nothing() {
    for count in [1, 40] {
        let chunks = large(count);
        let dir = closed_with(&chunks).await;
        let disk = BadDisk::under(dir.path());
        disk.state().unplugged = true;
        assert!(DiskStore::open(dir.path(), None).is_err());
        disk.state().unplugged = false;
        let store = open(&dir);
        disk.state().unplugged = true;
        assert!(store.get(addresses(&chunks)).await.is_err());
        assert!(store.write(upload(2, &chunks)).await.is_err());
        disk.state().unplugged = false;
        assert_eq!(missing(&store, &chunks).await, [0; 0]);
        store.write(upload(2, &chunks)).await.unwrap();
        assert_eq!(store.usage().damaged_chunks, 0);
    }
}

#[tokio::test]
async fn a_file_that_reads_nowhere_is_not_taken_for_bad_sectors() {
    let chunks = large(20);
    let dir = closed_with(&chunks).await;
    let disk = BadDisk::under(dir.path());
    let store = open(&dir);
    (0..22).for_each(|page| disk.spoil("chunks.slots", page));
    assert!(store.get(addresses(&chunks)).await.is_err());
    drop(disk);
    assert_eq!(missing(&store, &chunks).await, [0; 0]);
}

#[tokio::test]
async fn a_bad_sector_anywhere_in_the_notebook_is_healed_from_its_copy() {
    let dir = TempDir::new().unwrap();
    let file = dir.path().join("notes.redb");
    let notebook = DiskNotebook::open(&file).unwrap();
    notebook.write(numbered(0..200)).await.unwrap();
    drop(notebook);
    let disk = BadDisk::under(dir.path());
    let bytes = fs::read(&file).unwrap();
    let used: Vec<_> = (0..).zip(bytes.chunks(4096)).filter(|(_, page)| page.iter().any(|byte| *byte != 0)).collect();
    assert!(used.len() > 5);
    for (page, _) in used {
        disk.spoil("notes.redb", page);
        let notebook = DiskNotebook::open(&file).unwrap();
        assert_eq!(notes(&notebook).await, Vec::from_iter(0..200), "page {page}");
    }
    let notebook = DiskNotebook::open(&file).unwrap();
    disk.spoil("notes.redb", 0);
    notebook.write(numbered(200..201)).await.unwrap();
    drop(notebook);

    fs::remove_file(dir.path().join("notes.copy")).unwrap();
    let before = fs::read(&file).unwrap();
    disk.spoil("notes.redb", 0);
    assert!(DiskNotebook::open(&file).err().unwrap().to_string().contains("a sector is unreadable"));
    assert!(fs::read(&file).unwrap() == before);
}

#[tokio::test]
async fn a_change_to_part_of_a_bad_sector_in_a_file_heals_it() {
    let dir = TempDir::new().unwrap();
    let disk = BadDisk::under(dir.path());
    let store = DiskStore::open(&dir.path().join("chunks"), None).unwrap();
    let files = DiskFiles::open(&dir.path().join("files"), &store).unwrap();
    files.write("a", 0, vec![1; 20_000].into()).await.unwrap();
    disk.spoil("files/a", 1);
    disk.spoil("files/a", 3);
    files.write("a", 4100, vec![2; 4].into()).await.unwrap();
    files.erase("a", 12_300..12_400).await.unwrap();
    assert_eq!(disk.bad_pages("files/a"), 0);
    assert_eq!(files.read("a", 4095, 10).await.unwrap(), vec![1, 0, 0, 0, 0, 2, 2, 2, 2, 0]);
}
