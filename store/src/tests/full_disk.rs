//! A disk that refuses writes. Each test runs itself again in a child process, which it can confine.

use std::io::Write;
use std::process::Command;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use skep_host::Prefix;
use skep_host::world::StoreError;

use super::faults::edit;
use super::*;
use crate::chunks::place::SLOT_BYTES;

const CHILD: &str = "SKEP_FULL_DISK";

/// Runs the test `name` with `TMPDIR` at an empty directory, after the shell has run `setup`.
fn run_child(shell: &mut Command, setup: &str, name: &str) {
    let dir = TempDir::new().unwrap();
    shell.args(["-c", &format!("{setup} && exec \"$0\" --exact tests::full_disk::{name}")]);
    let output =
        shell.arg(std::env::current_exe().unwrap()).env(CHILD, "1").env("TMPDIR", dir.path()).output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && said.contains("1 passed"), "{said}");
}

/// `squeeze` takes all room away, or gives it back.
async fn refuses_serves_and_recovers(squeeze: impl Fn(bool)) {
    let chunks = chunks(0..200);
    let dir = TempDir::new().unwrap();
    let store = open(&dir);
    for (number, part) in (1..).zip(chunks[..90].chunks(30)) {
        store.write(upload(number, part)).await.unwrap();
    }
    edit(&dir, "chunks.slots", |bytes| bytes[5 * SLOT_BYTES + 120] ^= 1);
    squeeze(true);
    assert_eq!(store.write(upload(4, &chunks[90..])).await, Err(StoreError::Full));
    assert!(store.usage().full);
    assert_eq!(store.leases(vec![id(4)]).await.unwrap(), [None]);
    assert_eq!(missing(&store, &chunks[..90]).await, [5]);
    assert_eq!((store.usage().chunks, store.usage().damaged_chunks), (89, 1));
    squeeze(true);
    store.discard(upload(1, &chunks[..5]).holdings).await.unwrap();
    squeeze(true);
    store.expire(vec![id(1)]).await.unwrap();
    squeeze(true);
    store.write(advance(2, Stage::Released)).await.unwrap();
    assert_eq!(missing(&store, &chunks[..90]).await, Vec::from_iter(0..60));

    squeeze(false);
    let copy = killed_copy(&dir);
    assert_eq!(open(&copy).holdings(Prefix::ALL, None, 999).await.unwrap().len(), 30);
    store.write(upload(4, &chunks[90..])).await.unwrap();
    assert!(!store.usage().full);
    store.close().await;
    assert_eq!(missing(&open(&dir), &chunks).await, Vec::from_iter(0..60));
}

// Elsewhere a slot is erased by a write, which the limit would refuse too.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_file_size_limit() {
    if std::env::var_os(CHILD).is_none() {
        return run_child(&mut Command::new("sh"), "trap '' XFSZ", "a_file_size_limit");
    }
    let usual = getrlimit(Resource::Fsize);
    let limit = |tight: bool| Rlimit { current: if tight { Some(32 << 10) } else { usual.current }, ..usual };
    refuses_serves_and_recovers(|tight| setrlimit(Resource::Fsize, limit(tight)).unwrap()).await;
}

#[tokio::test]
async fn a_full_file_system() {
    const MOUNT: &str = "mount -t tmpfs -o size=8m tmpfs \"${TMPDIR:-/tmp}\"";
    if std::env::var_os(CHILD).is_none() {
        let shell = || {
            let mut command = Command::new("unshare");
            command.args(["--map-root-user", "--mount", "sh"]);
            command
        };
        if shell().args(["-c", MOUNT]).output().is_ok_and(|output| output.status.success()) {
            return run_child(&mut shell(), MOUNT, "a_full_file_system");
        }
        return skep_testing::skip("no tmpfs in a user namespace");
    }
    let ballast = std::env::temp_dir().join("ballast");
    refuses_serves_and_recovers(|tight| {
        let mut file = fs::File::options().create(true).append(true).open(&ballast).unwrap();
        while tight && file.write_all(&[1; 4096]).is_ok() {}
        if !tight {
            file.set_len(0).unwrap();
        }
    })
    .await;
}
