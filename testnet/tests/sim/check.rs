use std::time::Duration;

use bytes::Bytes;
use skep_coding::{Level, Reference, replica};
use skep_protocol::{Prefix, ReadOptions, State};
use skep_testnet::sim::Cluster;

use crate::support::*;

const LEAF: usize = 4096;

/// Whether every way of losing `losses` nodes leaves the file readable, found by losing them and reading it.
async fn survives_every(cluster: &mut Cluster, reference: Reference, data: &Bytes, losses: usize) -> bool {
    let nodes = cluster.running().count();
    for dead in (0u32..1 << nodes).filter(|dead| dead.count_ones() as usize == losses) {
        let victims = || (0..nodes).filter(|index| dead >> index & 1 == 1);
        for victim in victims() {
            cluster.kill(victim).await;
        }
        let reader = cluster.running().next();
        let readable = match reader {
            Some(reader) => read(cluster.peer(reader), reference, ReadOptions::default(), data).await.is_ok(),
            None => false,
        };
        for victim in victims() {
            cluster.start(victim).await;
        }
        within(GRACE, "relinking", async || {
            (0..nodes).all(|index| cluster.peer(index).status().connected_peers == nodes - 1)
        })
        .await;
        if !readable {
            return false;
        }
    }
    true
}

#[tokio::test(start_paused = true)]
async fn survives_nodes_is_exactly_what_trying_every_subset_finds() {
    let zeros = Bytes::from([&[0; 60 * LEAF][..], &random_bytes(9, 3 * LEAF)].concat());
    let cases = [
        (1, Level::None, random_bytes(1, 20 * LEAF)),
        (1, Level::Paranoid, random_bytes(2, 42 * LEAF)),
        (1, Level::Strong, random_bytes(3, 100)),
        (1, Level::Insane, zeros),
        (2, Level::Insane, random_bytes(4, 12 * LEAF)),
        (3, Level::Medium, random_bytes(5, 30 * LEAF)),
    ];
    let mut seen = Vec::new();
    for (seed, (copies, level, data)) in (0..).zip(cases) {
        let mut cluster = Cluster::new(seed, copies, settings());
        for _ in 0..6 {
            if seed % 2 == 0 { cluster.add_at(Prefix::ALL).await } else { cluster.add().await }.unwrap();
        }
        let mut options = at_level(level);
        options.check = true;
        let uploaded = try_put(cluster.peer(0), &data, options).await.unwrap();
        let survives = health(&cluster, uploaded.reference).await.survives_nodes;
        assert_eq!(uploaded.survives_nodes, Some(survives));
        assert!(survives_every(&mut cluster, uploaded.reference, &data, survives).await, "case {seed}: too high");
        assert!(!survives_every(&mut cluster, uploaded.reference, &data, survives + 1).await, "case {seed}: too low");
        seen.push(survives);
    }
    assert!(seen.contains(&0) && seen.iter().any(|survives| *survives >= 2), "{seen:?}");
}

#[tokio::test(start_paused = true)]
async fn a_check_counts_what_is_missing_without_moving_leaves_or_trusting_the_cache() {
    let mut settings = settings();
    settings.cache_bytes = 4 << 20;
    let cluster = grow(Cluster::new(1, 1, settings), 6).await;
    let data = random_bytes(1, 119 * LEAF);
    let reference = put(cluster.peer(0), &data, Level::Medium).await;
    read(cluster.peer(0), reference, ReadOptions::default(), &data).await.unwrap();
    cluster.wire().reset_traffic();
    let whole = health(&cluster, reference).await;
    // The root twice, the first leaf, which tells a manifest from a file, and the last, which shows a false span.
    assert!(cluster.wire().traffic().chunk_bytes <= 4 * 4104);
    assert_eq!(
        (whole.state, whole.chunks, whole.weakest_margin, whole.root_replicas),
        (State::Healthy, 131, Some(9), 2)
    );

    let group = root_group(cluster.peer(0), reference).await;
    lose(&cluster, group.addresses()[5..14].iter().chain(&replica::addresses(&reference.address, Level::Medium)[..1]));
    let worn = health(&cluster, reference).await;
    assert_eq!(
        (worn.state, worn.missing_chunks, worn.weakest_margin, worn.root_replicas),
        (State::Degraded, 10, Some(0), 1)
    );
    let map = cluster.peer(0).check_groups(reference, false).await.unwrap().map.unwrap();
    let missing = |at: usize| {
        (0..)
            .zip(&map.groups[at].copies)
            .filter(|(_, copies)| **copies == 0)
            .map(|(position, _)| position)
            .collect::<Vec<_>>()
    };
    assert_eq!((map.groups.len(), map.groups[1].needed, missing(0), missing(1)), (2, 119, vec![1], (5..14).collect()));
    lose(&cluster, &group.addresses()[127..]);
    let gone = health(&cluster, reference).await;
    assert_eq!((gone.state, gone.recoverable, gone.lost), (State::Lost, false, Some(5 * LEAF as u64..6 * LEAF as u64)));
}

#[tokio::test(start_paused = true)]
async fn only_verifying_finds_rot() {
    let cluster = cluster(4, 2).await;
    let reference = put(cluster.peer(0), &random_bytes(1, 9 * LEAF), Level::Medium).await;
    let parity = *root_group(cluster.peer(0), reference).await.addresses().last().unwrap();
    assert!(cluster.store(cluster.nearest(&parity)[1]).rot(&parity));
    assert_eq!(health(&cluster, reference).await.state, State::Healthy);
    let verified = cluster.peer(0).check(reference, true).await.unwrap();
    assert_eq!((verified.state, verified.undercopied_chunks, verified.fewest_copies), (State::Degraded, 1, 1));
}

#[tokio::test(start_paused = true)]
async fn a_node_that_is_cut_off_declares_nothing_lost() {
    let cluster = cluster(5, 1).await;
    let reference = put(cluster.peer(0), &random_bytes(1, 50 * LEAF), Level::Medium).await;
    let before = placement(&cluster);
    cluster.wire().partition(&[0]);
    pass(Duration::from_secs(40)).await;
    for _ in 0..2 {
        assert_eq!(health(&cluster, reference).await.state, State::Unknown);
        pass(2 * GRACE).await;
    }
    assert_eq!(cluster.peer(0).uploads(None, 9).await.unwrap()[0].health, None);
    cluster.wire().heal();
    heals(&cluster, reference, GRACE).await;
    within(GRACE, "settling", async || placement(&cluster) == before).await;
}
