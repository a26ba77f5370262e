//! Syncs that fail and forget what they covered, and power cuts after them.

use skep_host::world::{Files, Notebook};

use super::faults::{closed_with, edit, lose_index};
use super::model::Random;
use super::notebook::{notes, numbered};
use super::*;
use crate::chunks::directory::Directory;
use crate::chunks::place::{CELL_BYTES, HEAD_BYTES};
use crate::chunks::records::Record;
use crate::disk::testing::BadDisk;
use crate::{DiskFiles, DiskNotebook};

/// What is left if nothing unsynced reaches the disk.
fn after_power_cut(disk: &BadDisk) -> TempDir {
    let left = TempDir::new().unwrap();
    disk.cut_power(left.path(), || false);
    left
}

#[tokio::test]
async fn the_store_keeps_what_it_acknowledged_through_failed_syncs_restarts_and_power_cuts() {
    const NAMES: [&str; 3] = ["chunks.slots", "leases.slots", "index.redb"];
    let pool = chunks(0..360);
    let mut failed_syncs = 0;
    for seed in 0..12 {
        let mut random = Random(seed);
        let dir = TempDir::new().unwrap();
        let disk = BadDisk::under(dir.path());
        let mut store = open(&dir);
        let mut kept = Vec::new();
        let mut gone = Vec::new();
        for (number, part) in (0..).zip(pool.chunks(30)) {
            let name = NAMES[random.below(3) as usize];
            disk.fail_syncs(name, random.below(3) as usize, 1 + random.below(2) as usize);
            while store.write(upload(number, part)).await.is_err() {
                if random.below(2) == 0 {
                    drop(store);
                    store = open(&dir);
                }
            }
            match random.below(4) {
                0 => while store.discard(upload(number, part).holdings).await.is_err() {},
                1 => while store.write(advance(number, Stage::Released)).await.is_err() {},
                _ => {
                    kept.extend_from_slice(part);
                    continue;
                }
            }
            gone.extend_from_slice(part);
        }
        failed_syncs += disk.state().failed_syncs;
        // So that no idle checkpoint moves the files while they are copied.
        disk.hang(true);
        let cuts = [false, true].map(|rebuild| {
            let left = TempDir::new().unwrap();
            disk.cut_power(left.path(), || random.below(2) == 0);
            (left, rebuild)
        });
        disk.hang(false);
        for (left, rebuild) in cuts {
            if rebuild {
                lose_index(&left);
            }
            let after = open(&left);
            let lost = missing(&after, &kept).await;
            let revived = gone.len() - missing(&after, &gone).await.len();
            assert_eq!((lost, revived), (vec![], 0), "seed {seed}");
        }
    }
    assert!(failed_syncs > 30, "only {failed_syncs} syncs failed");
}

#[tokio::test]
async fn records_that_only_the_page_cache_has_are_written_before_they_are_acknowledged() {
    for sync_fails in [false, true] {
        let chunks = chunks(0..1);
        let dir = closed_with(&[]).await;
        let disk = BadDisk::under(dir.path());
        // What a process leaves that is killed before its sync, or right after one that failed.
        let directory = Directory::open(dir.path(), None).unwrap();
        let mut cell = [0; CELL_BYTES];
        Record::Lease(lease(2, Stage::Open)).encode(&mut cell, 1, 9);
        directory.cells.write(1, 0, &cell).unwrap();
        let fill = |slot: &mut [u8], number, chunk: &Chunk| {
            Record::Holding(upload(2, &chunks).holdings[0]).encode(&mut slot[..HEAD_BYTES], number, 9);
            Record::Chunk(chunk.address(), chunk.bytes()).encode(&mut slot[HEAD_BYTES..], number, 9);
        };
        directory.slots.write_units(&[(0, chunks[0].clone())], fill).unwrap();
        if sync_fails {
            disk.fail_syncs("chunks.slots", 0, 1);
            assert!(directory.sync().is_err());
        }
        drop(directory);

        let store = open(&dir);
        assert_eq!(store.usage().chunks, 1);
        store.write(upload(2, &chunks)).await.unwrap();
        assert_eq!(missing(&open(&after_power_cut(&disk)), &chunks).await, [0; 0]);
    }
}

#[tokio::test]
async fn a_repair_whose_sync_fails_is_made_again() {
    let chunks = chunks(0..3);
    let dir = closed_with(&chunks).await;
    edit(&dir, "chunks.slots", |bytes| bytes[500] ^= 1);
    let disk = BadDisk::under(dir.path());
    let store = open(&dir);
    disk.fail_syncs("chunks.slots", 0, 1);
    assert!(store.write(upload(1, &chunks)).await.is_err());
    store.write(upload(1, &chunks)).await.unwrap();
    assert_eq!(missing(&open(&after_power_cut(&disk)), &chunks).await, [0; 0]);
}

#[tokio::test]
async fn the_notebook_builds_on_no_page_that_a_failed_sync_covered() {
    for after in 0..2 {
        for count in [1, 2, 5] {
            for restart in [false, true] {
                let dir = TempDir::new().unwrap();
                let file = dir.path().join("notes.redb");
                let mut notebook = DiskNotebook::open(&file).unwrap();
                let disk = BadDisk::under(dir.path());
                notebook.write(numbered(0..100)).await.unwrap();
                disk.fail_syncs("notes.redb", after, count);
                let acknowledged = notebook.write(numbered(100..200)).await.is_ok();
                if restart {
                    drop(notebook);
                    notebook = DiskNotebook::open(&file).unwrap();
                }
                while notebook.write(numbered(200..201)).await.is_err() {}
                let shown = notes(&notebook).await;
                assert!(shown.len() == 201 || (shown.len() == 101 && !acknowledged));
                let left = after_power_cut(&disk);
                assert_eq!(notes(&DiskNotebook::open(&left.path().join("notes.redb")).unwrap()).await, shown);
            }
        }
    }
}

#[tokio::test]
async fn a_sync_of_files_that_works_covers_what_a_failed_one_did() {
    // Enough files for one sync of the file system, and too few.
    for (count, failing) in [(2, "files/a/0"), (70, "files")] {
        for restart in [false, true] {
            let dir = TempDir::new().unwrap();
            let chunks = TempDir::new().unwrap();
            let store = open(&chunks);
            let disk = BadDisk::under(dir.path());
            let mut files = DiskFiles::open(&dir.path().join("files"), &store).unwrap();
            let names: Vec<_> = (0..count).map(|number| format!("a/{number}")).collect();
            files.write("a/0", 0, vec![1; 20_000].into()).await.unwrap();
            files.sync(vec!["a/0".into()]).await.unwrap();
            files.erase("a/0", 8192..12_288).await.unwrap();
            for name in names.iter().map(String::as_str).chain(["other"]) {
                files.write(name, 100, vec![2; 5000].into()).await.unwrap();
            }
            disk.fail_syncs(failing, 0, 1);
            assert!(files.sync(names.clone()).await.is_err());
            if restart {
                files = DiskFiles::open(&dir.path().join("files"), &store).unwrap();
            } else {
                assert_eq!(files.sync(vec!["other".into()]).await.is_err(), failing == "files");
            }
            files.sync([names.clone(), vec!["other".into()]].concat()).await.unwrap();
            let left = after_power_cut(&disk);
            for name in names.iter().map(String::as_str).chain(["other"]) {
                let shown = files.read(name, 0, 30_000).await.unwrap();
                assert!(fs::read(left.path().join("files").join(name)).unwrap() == shown, "{name}");
            }
        }
    }
}

#[tokio::test]
async fn a_folder_whose_sync_failed_is_synced_again() {
    let dir = TempDir::new().unwrap();
    let disk = BadDisk::under(dir.path());
    let store = DiskStore::open(&dir.path().join("chunks"), None).unwrap();
    let files = DiskFiles::open(&dir.path().join("files"), &store).unwrap();
    files.write("a/b", 0, vec![1].into()).await.unwrap();
    disk.fail_syncs("files/a", 0, 2);
    assert!(files.sync(vec!["a/b".into()]).await.is_err());
    assert!(files.sync(vec!["a/b".into()]).await.is_err());
    files.sync(vec!["a/b".into()]).await.unwrap();
    assert_eq!(dir.path().join("files/a").read_dir().unwrap().count(), 1);
}
