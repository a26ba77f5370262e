//! The files in memory and on disk, held to one model.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use skep_node::store::{DiskFiles, DiskStore};
use skep_protocol::world::{Files, StoreError};
use skep_testnet::sim::MemoryFiles;

/// `files` must have room for 1 MB, and for less than 2 MB.
async fn follows_the_model(files: &dyn Files) {
    let mut rng = ChaCha8Rng::seed_from_u64(8);
    let mut model = BTreeMap::<&str, Vec<u8>>::new();
    let room = files.room();
    for step in 0..600 {
        let name = ["top", "a/one", "a/two", "a/b/deep"][rng.random_range(0..4)];
        let at = rng.random_range(0..20_000);
        let length = rng.random_range(1..10_000);
        match rng.random_range(0..8) {
            0..4 => {
                files.write(name, at as u64, vec![step as u8 | 1; length].into()).await.unwrap();
                let file = model.entry(name).or_default();
                file.resize(file.len().max(at + length), 0);
                file[at..at + length].fill(step as u8 | 1);
            }
            4 => {
                files.erase(name, at as u64..(at + length) as u64).await.unwrap();
                model.get_mut(name).into_iter().flatten().skip(at).take(length).for_each(|byte| *byte = 0);
            }
            5 => {
                files.truncate(name, at as u64).await.unwrap();
                model.entry(name).and_modify(|file| file.truncate(at));
            }
            6 => {
                files.remove(name).await.unwrap();
                model.remove(name);
            }
            _ if step % 100 < 5 => files.sync((0..70).map(|number| format!("c/{number}")).collect()).await.unwrap(),
            _ if step % 10 == 0 => files.sync(vec![name.into(), "no/such".into()]).await.unwrap(),
            _ => {}
        }
        let file = model.get(name).cloned().unwrap_or_default();
        assert!(files.read(name, 0, usize::MAX).await.unwrap() == file, "step {step}");
        assert!(files.read(name, at as u64, 99).await.unwrap().iter().eq(file.iter().skip(at).take(99)));
        let listed = files.list("a").await.unwrap().into_iter().map(|file| (file.name, file.length as usize));
        let expected = ["one", "two"].map(|name| Some((name.to_owned(), model.get(&*format!("a/{name}"))?.len())));
        assert!(listed.eq(expected.into_iter().flatten()));
    }
    for name in ["", "../up", "/root", "a//b", "a/", "Big", "files.format"] {
        assert!(matches!(files.write(name, 0, Bytes::new()).await, Err(StoreError::Failed(_))), "{name}");
    }
    assert!(files.read("top", u64::MAX, 9).await.unwrap().is_empty());
    assert_eq!(files.write("top", u64::MAX, vec![1].into()).await, Err(StoreError::Full));
    for name in model.keys() {
        files.remove(name).await.unwrap();
    }
    assert_eq!(files.room(), room);
    files.write("big", 0, vec![1; room as usize].into()).await.unwrap();
    assert_eq!(files.write("more", 0, vec![1].into()).await, Err(StoreError::Full));
    if cfg!(target_os = "linux") {
        files.write("big", 5000, vec![2; 9000].into()).await.unwrap();
        files.erase("big", 0..u64::MAX).await.unwrap();
        assert_eq!((files.room(), files.list("").await.unwrap()[0].disk_bytes), (room, 0));
    }
}

#[tokio::test]
async fn both_kinds_follow_the_model() {
    follows_the_model(&MemoryFiles::new(Some(1 << 20))).await;
    let dir = tempfile::tempdir().unwrap();
    let store = DiskStore::open(&dir.path().join("chunks"), Some(2_000_000)).unwrap();
    follows_the_model(&DiskFiles::open(&dir.path().join("files"), &store).unwrap()).await;
}

#[tokio::test]
async fn the_disk_shares_its_capacity_across_restarts_and_knows_its_version() {
    let dir = tempfile::tempdir().unwrap();
    let chunks = dir.path().join("chunks");
    let path = dir.path().join("files");
    let store = DiskStore::open(&chunks, Some(2_000_000)).unwrap();
    let files = DiskFiles::open(&path, &store).unwrap();
    assert!(!path.exists() && !skep_protocol::world::Store::usage(&store).full);
    files.write("a/big", 0, vec![1; files.room() as usize].into()).await.unwrap();
    drop((files, store));
    let store = DiskStore::open(&chunks, Some(2_000_000)).unwrap();
    let files = DiskFiles::open(&path, &store).unwrap();
    assert!(files.room() == 0 && skep_protocol::world::Store::usage(&store).full);
    std::fs::write(path.join("files.format"), "skep-files 2\n").unwrap();
    assert!(DiskFiles::open(&path, &store).err().unwrap().to_string().contains("skep-files 2"));
}

#[tokio::test]
async fn a_crash_harms_only_what_was_not_synced() {
    let mut seen = BTreeSet::new();
    for seed in 0..100 {
        let files = MemoryFiles::new(None);
        for name in ["kept", "removed", "new"] {
            files.write(name, 0, vec![1; 100].into()).await.unwrap();
        }
        files.sync(vec!["kept".into(), "removed".into()]).await.unwrap();
        files.remove("removed").await.unwrap();
        files.crash(seed);
        assert_eq!(files.read("kept", 0, 999).await.unwrap(), vec![1; 100]);
        let whole = files.read("new", 0, 999).await.unwrap() == vec![1; 100];
        seen.insert((files.names(), whole));
    }
    // The new file is missing, torn or whole, and the removal holds or not.
    assert_eq!(seen.len(), 6);
}
