//! Random mixed faults. Once they stop, what was kept must be whole and what was removed must be gone.

use std::time::Duration;

use bytes::Bytes;
use rand::{RngExt, SeedableRng};
use skep_coding::{Level, Reference};
use skep_protocol::{Prefix, ReadOptions};
use skep_testnet::sim::Cluster;

use crate::support::*;

async fn churn(seed: u64) {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
    let copies = rng.random_range(1..=3);
    let mut cluster = grow(Cluster::new(seed, copies, settings()), rng.random_range(5..24)).await;
    let (mut files, mut off): (Vec<(usize, Reference, Bytes)>, Vec<usize>) = Default::default();
    for step in 0..30 {
        let running: Vec<usize> = cluster.running().collect();
        let node = running[rng.random_range(0..running.len())];
        // No fault here destroys a disk, so nothing that was acknowledged may be lost.
        match rng.random_range(0..10) {
            0..=2 => {
                let data = random_bytes(seed * 100 + step, rng.random_range(0..60_000));
                let level = Level::ALL[rng.random_range(0..4)];
                if let Ok(uploaded) = try_put(cluster.peer(node), &data, at_level(level)).await {
                    files.push((node, uploaded.reference, data));
                }
            }
            3 if running.len() > 4 => {
                cluster.kill(node).await;
                off.push(node);
            }
            4 if !off.is_empty() => cluster.start(off.swap_remove(0)).await,
            5 => {
                cluster.wire().heal();
                cluster.add_at(Prefix::ALL).await.unwrap();
            }
            6 => cluster.wire().partition(&running[..rng.random_range(1..running.len())]),
            7 if running.len() > 4 && cluster.peer(node).leave().await.is_ok() => cluster.kill(node).await,
            8 if !files.is_empty() && running.contains(&files[0].0) => {
                let (uploader, reference, _) = files.remove(0);
                cluster.peer(uploader).remove(reference.address).await.unwrap();
            }
            _ => cluster.wire().heal(),
        }
        pass(Duration::from_millis(1 << rng.random_range(4..18))).await;
    }
    cluster.wire().heal();
    for node in off {
        cluster.start(node).await;
    }
    pass(3 * GRACE).await;
    let mut chunks = 0;
    for (_, reference, data) in &files {
        heals(&cluster, *reference, GRACE).await;
        chunks += health(&cluster, *reference).await.chunks as usize;
        read(cluster.peer(cluster.running().last().unwrap()), *reference, ReadOptions::default(), data).await.unwrap();
    }
    settles(&cluster, copies, 5 * GRACE).await;
    assert_eq!(placement(&cluster).len(), chunks);
}

/// `SKEP_SEEDS=A..B` runs other seeds.
#[test]
fn the_network_converges_once_faults_stop() {
    let seeds = std::env::var("SKEP_SEEDS").unwrap_or("0..4".into());
    let (first, end) = seeds.split_once("..").unwrap();
    let fails = |seed: &u64| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| runtime.block_on(churn(*seed)))).is_err()
    };
    let failed: Vec<u64> = (first.parse().unwrap()..end.parse().unwrap()).filter(fails).collect();
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}
