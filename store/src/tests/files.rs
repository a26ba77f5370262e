//! The files beside the store.

use std::os::unix::fs::PermissionsExt;

use futures::FutureExt;
use skep_host::world::{Files, StoreError};

use super::*;
use crate::DiskFiles;

#[tokio::test]
async fn chunks_and_files_displace_each_other() {
    let dir = TempDir::new().unwrap();
    let store = DiskStore::open(&dir.path().join("chunks"), Some(2_000_000)).unwrap();
    let files = DiskFiles::open(&dir.path().join("files"), &store).unwrap();
    files.write("big", 0, vec![1; 1_000_000].into()).await.unwrap();
    assert_eq!(store.write(upload(1, &chunks(0..150))).await, Err(StoreError::Full));
    assert!(store.usage().full);
    files.remove("big").await.unwrap();
    assert!(!store.usage().full);
    store.write(upload(1, &chunks(0..150))).await.unwrap();
    assert_eq!(files.write("big", 0, vec![1; 1_000_000].into()).await, Err(StoreError::Full));
}

#[tokio::test]
async fn a_dropped_write_does_not_outlast_a_later_one() {
    let dir = TempDir::new().unwrap();
    let store = DiskStore::open(&dir.path().join("chunks"), None).unwrap();
    let files = DiskFiles::open(&dir.path().join("files"), &store).unwrap();
    for _ in 0..20 {
        files.write("a/b", 0, vec![1; 1 << 20].into()).now_or_never();
        files.remove("a/b").await.unwrap();
        files.write("a/b", 0, vec![2].into()).await.unwrap();
        assert_eq!(files.read("a/b", 0, 9).await.unwrap(), vec![2]);
    }
    for name in ["files", "files/a", "files/a/b"] {
        assert_eq!(fs::metadata(dir.path().join(name)).unwrap().permissions().mode() & 0o077, 0);
    }
}

#[tokio::test]
async fn nothing_is_written_to_a_mount_point_whose_disk_has_gone() {
    let dir = TempDir::new().unwrap();
    let data = dir.path().join("data");
    let store = DiskStore::open(&data.join("chunks"), None).unwrap();
    let files = DiskFiles::open(&data.join("files"), &store).unwrap();
    files.write("old", 0, vec![1].into()).await.unwrap();
    std::fs::rename(&data, dir.path().join("gone")).unwrap();
    std::fs::create_dir(&data).unwrap();
    assert!(files.write("new", 0, vec![2].into()).await.unwrap_err().to_string().contains("unmounted"));
    assert!(files.read("old", 0, 1).await.is_err() && files.list("").await.is_err());

    std::fs::remove_dir(&data).unwrap();
    std::fs::rename(dir.path().join("gone"), &data).unwrap();
    assert_eq!(files.read("old", 0, 1).await.unwrap(), [1][..]);
}
