//! Random mixed faults. Once they stop, whatever is still recoverable must return to full health, and what was removed
//! must be gone.

use std::time::Duration;

use bytes::Bytes;
use rand::{RngExt, SeedableRng};
use skep_coding::{Level, Reference};
use skep_protocol::{Prefix, ReadOptions};
use skep_testnet::sim::Cluster;

use crate::support::*;

struct File {
    uploader: usize,
    reference: Reference,
    data: Bytes,
}

async fn churn(seed: u64) {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
    let copies = rng.random_range(1..=3);
    let mut cluster =
        grow(Cluster::new(seed, copies, settings()), rng.random_range(5..14) + if seed % 8 == 3 { 12 } else { 0 })
            .await;
    let mut files = Vec::new();
    let mut off = Vec::new();
    // Where no fault destroys anything, nothing that was acknowledged may be lost.
    let destroys = seed % 2 == 1;
    // A removal that nobody has heard yet dies with its node, and nothing can help that.
    let mut removers = Vec::new();
    for step in 0..24 {
        let running: Vec<usize> = cluster.running().collect();
        let node = running[rng.random_range(0..running.len())];
        match rng.random_range(0..if destroys { 15 } else { 12 }) {
            0..=2 => {
                let data = random_bytes(seed * 100 + step, rng.random_range(0..30_000));
                let level = Level::ALL[rng.random_range(0..4)];
                if let Ok(uploaded) = try_put(cluster.peer(node), &data, at_level(level)).await {
                    files.push(File { uploader: node, reference: uploaded.reference, data });
                }
            }
            3 if running.len() > 4 => {
                cluster.kill(node).await;
                off.push(node);
            }
            4 if !off.is_empty() => cluster.start(off.swap_remove(0)).await,
            5 => {
                cluster.wire().clear_faults();
                cluster.add_at(Prefix::ALL).await.unwrap();
            }
            6 => cluster.wire().partition(&running[..rng.random_range(1..running.len())]),
            7 if running.len() > 4 && cluster.peer(node).leave().await.is_ok() => cluster.kill(node).await,
            8 if !files.is_empty() && running.contains(&files[0].uploader) => {
                let File { uploader, reference, .. } = files.remove(0);
                removers.push(uploader);
                cluster.peer(uploader).remove(reference.address).await.unwrap();
            }
            9 => cluster.wire().set_silent(node, true),
            10 => cluster.wire().set_tail(Duration::from_millis(20), 1.2, seed),
            12 => {
                cluster.wipe(node).await;
                cluster.start(node).await;
            }
            13 => {
                let store = cluster.store(node);
                store.addresses().iter().filter(|_| rng.random_bool(0.3)).for_each(|address| _ = store.rot(address));
            }
            14 if running.len() > 4 && !removers.contains(&node) => cluster.kill(node).await,
            _ => cluster.wire().clear_faults(),
        }
        pass(Duration::from_millis(1 << rng.random_range(4..18))).await;
    }
    cluster.wire().clear_faults();
    for node in off {
        cluster.start(node).await;
    }
    pass(3 * GRACE).await;
    let reader = cluster.peer(cluster.running().last().unwrap());
    let mut chunks = 0;
    let mut all_recoverable = true;
    for File { reference, data, .. } in &files {
        let found = reader.check(*reference, true).await.unwrap();
        let readable = read(reader, *reference, ReadOptions::default(), data).await.is_ok();
        assert!(readable == found.recoverable && (readable || destroys), "readable: {readable}, {found:?}");
        all_recoverable &= readable;
        if readable {
            // A wiped disk tells nobody, so this may take a routine check.
            heals(&cluster, *reference, if destroys { 15 * GRACE } else { GRACE }).await;
            chunks += health(&cluster, *reference).await.chunks as usize;
        }
    }
    settles(&cluster, copies, 5 * GRACE).await;
    assert!(!all_recoverable || file_chunks(&cluster).await == chunks);
}

/// `SKEP_SEEDS=A..B` runs other seeds.
#[test]
fn the_network_converges_once_faults_stop() {
    let seeds = std::env::var("SKEP_SEEDS").unwrap_or("0..8".into());
    let (first, end) = seeds.split_once("..").unwrap();
    let fails = |seed: &u64| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| runtime.block_on(churn(*seed)))).is_err()
    };
    let failed: Vec<u64> = (first.parse().unwrap()..end.parse().unwrap()).filter(fails).collect();
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}
