use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use skep_coding::{Level, replica};
use skep_protocol::{Miss, ReadError, ReadOptions, Strategy};

use crate::support::*;

const LEAF: usize = 4096;

#[tokio::test(start_paused = true)]
async fn every_shape_reads_back_by_every_strategy() {
    let cluster = cluster(5, 1).await;
    // At PARANOID a group has 39 leaves, or 20 if encrypted: these include dangling chunks and three layers.
    let plain = [0, 1, LEAF, LEAF + 1, 39 * LEAF, 39 * LEAF + 1, 80 * LEAF + 7].map(|length| (length, false));
    for (length, encrypt) in plain.into_iter().chain([0, 20 * LEAF + 1, 401 * LEAF].map(|length| (length, true))) {
        let data = random_bytes(length as u64, length);
        let mut options = at_level(Level::Paranoid);
        options.encrypt = encrypt;
        let reference = try_put(cluster.peer(0), &data, options).await.unwrap().reference;
        for strategy in Strategy::ALL {
            read(cluster.peer(1), reference, by(strategy, false), &data).await.unwrap();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn each_strategy_asks_for_what_it_should() {
    let cluster = cluster(8, 1).await;
    let data = random_bytes(1, 39 * LEAF);
    let reference = put(cluster.peer(0), &data, Level::Paranoid).await;
    let reader = cluster.peer(1);
    for (strategy, asked) in [(Strategy::None, 39), (Strategy::Data, 39), (Strategy::Prox, 39), (Strategy::Race, 128)] {
        let report = read(reader, reference, by(strategy, true), &data).await.unwrap();
        assert_eq!(report.chunks_requested, 1 + asked, "{strategy}");
        assert!(
            strategy == Strategy::Race || (report.chunks_rebuilt > 0) == (strategy == Strategy::Prox),
            "{strategy}"
        );
    }

    let mut lazy = reader.open(reference, by(Strategy::None, true)).await.unwrap().read(0..u64::MAX);
    lazy.next().await.unwrap().unwrap();
    pass(Duration::from_secs(1)).await;
    assert!(lazy.report().chunks_requested <= 1 + 16);

    // PROX needs nothing from the far half of the address space.
    let root_holder = cluster.nearest(&reference.address)[0];
    let near_half = |index: &usize| cluster.overlay(root_holder).proximity(&cluster.overlay(*index).position()) > 0;
    cluster.running().filter(|index| !near_half(index)).for_each(|index| cluster.wire().set_silent(index, true));
    let (report, took) = timed(read(cluster.peer(root_holder), reference, by(Strategy::Prox, false), &data)).await;
    assert_eq!(report.unwrap().chunks_requested, 1 + 39);
    assert!(took < Duration::from_millis(100), "{took:?}");
}

#[tokio::test(start_paused = true)]
async fn as_many_losses_as_parities_are_survived_and_one_more_is_named() {
    let cluster = cluster(6, 1).await;
    let data = random_bytes(1, 119 * LEAF);
    let reference = put(cluster.peer(0), &data, Level::Medium).await;
    let reader = cluster.peer(1);
    let group = root_group(cluster.peer(1), reference).await;
    lose(&cluster, &group.addresses()[10..19]);
    let lost = |leaves: std::ops::Range<usize>| {
        Err(ReadError::Lost { range: (leaves.start * LEAF) as u64..(leaves.end * LEAF) as u64, miss: Miss::Absent })
    };
    for strategy in Strategy::ALL {
        assert_eq!(read(reader, reference, by(strategy, true), &data).await.unwrap().chunks_rebuilt, 9, "{strategy}");
    }
    assert_eq!(read(reader, reference, by(Strategy::Data, false), &data).await, lost(10..19));
    assert_eq!(read(reader, reference, by(Strategy::None, false), &data).await, lost(10..16));
    assert!(read(reader, reference, by(Strategy::Prox, false), &data).await.is_ok());

    lose(&cluster, &group.addresses()[19..20]);
    for strategy in Strategy::ALL {
        assert_eq!(read(reader, reference, by(strategy, true), &data).await, lost(10..20), "{strategy}");
    }
    let after = (20 * LEAF) as u64..u64::MAX;
    assert!(read_range(reader, reference, ReadOptions::default(), after).await.unwrap().0 == data[20 * LEAF..]);
}

#[tokio::test(start_paused = true)]
async fn a_failure_widens_the_request_only_by_what_is_needed() {
    let cluster = cluster(6, 1).await;
    let data = random_bytes(1, 39 * LEAF);
    let reference = put(cluster.peer(0), &data, Level::Paranoid).await;
    lose(&cluster, &root_group(cluster.peer(1), reference).await.addresses()[..2]);
    let report = read(cluster.peer(1), reference, by(Strategy::Data, true), &data).await.unwrap();
    assert_eq!((report.chunks_requested, report.chunks_rebuilt), (1 + 39 + 2, 2));
}

#[tokio::test(start_paused = true)]
async fn race_does_not_wait_for_a_slow_node() {
    let cluster = cluster(8, 1).await;
    let data = random_bytes(1, 200 * LEAF);
    let reference = put(cluster.peer(0), &data, Level::Paranoid).await;
    let nearest = cluster.nearest(&reference.address);
    cluster.wire().set_delay(nearest[3], Duration::from_millis(300));
    let (_, patient) = timed(read(cluster.peer(nearest[1]), reference, by(Strategy::Data, true), &data)).await;
    let (report, racing) = timed(read(cluster.peer(nearest[1]), reference, by(Strategy::Race, true), &data)).await;
    assert!(report.is_ok() && patient >= Duration::from_millis(600) && racing < Duration::from_millis(100));
}

#[tokio::test(start_paused = true)]
async fn a_range_fetches_only_its_own_chunks() {
    let cluster = cluster(4, 1).await;
    let data = random_bytes(1, 100 * LEAF + 5);
    let reference = put(cluster.peer(0), &data, Level::Paranoid).await;
    // With the root and the parents on the way.
    for (range, chunks) in [(5..6, 3), (38 * LEAF + 1..39 * LEAF + 1, 5), (100 * LEAF..100 * LEAF + 5, 3), (9..9, 1)] {
        for strategy in Strategy::ALL {
            let wanted = range.start as u64..range.end as u64;
            let (bytes, report) = read_range(cluster.peer(1), reference, by(strategy, true), wanted).await.unwrap();
            assert_eq!((bytes, report.chunks_requested), (data.slice(range.clone()), chunks), "{strategy} {range:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_stalled_reader_holds_only_a_window() {
    let cluster = cluster(4, 1).await;
    let reference = put(cluster.peer(0), &random_bytes(1, 4000 * LEAF), Level::None).await;
    let mut download = cluster.peer(1).open(reference, ReadOptions::default()).await.unwrap().read(0..u64::MAX);
    for _ in 0..3 {
        download.next().await.unwrap().unwrap();
        pass(Duration::from_secs(1)).await;
    }
    assert!((1000..2400).contains(&download.report().chunks_requested), "{:?}", download.report());
}

#[tokio::test(start_paused = true)]
async fn any_one_replica_serves_a_lost_root_at_once() {
    let cluster = cluster(8, 1).await;
    for survivor in [0, 15] {
        let data = random_bytes(survivor as u64, 3 * LEAF);
        let reference = put(cluster.peer(0), &data, Level::Paranoid).await;
        assert!(!read(cluster.peer(1), reference, ReadOptions::default(), &data).await.unwrap().root_from_replica);
        let mut replicas = replica::addresses(&reference.address, Level::Paranoid);
        let last = replicas.remove(survivor);
        lose(&cluster, replicas.iter().chain([&reference.address]));
        let (report, took) = timed(read(cluster.peer(1), reference, ReadOptions::default(), &data)).await;
        assert!(report.unwrap().root_from_replica && took < Duration::from_millis(150), "{took:?}");
        lose(&cluster, [&last]);
        assert_eq!(read(cluster.peer(1), reference, ReadOptions::default(), &data).await, Err(ReadError::NotFound));
    }
}

#[tokio::test(start_paused = true)]
async fn a_run_of_zeros_survives_the_loss_of_its_one_chunk() {
    let cluster = cluster(6, 1).await;
    let data = Bytes::from(vec![0; 300 * LEAF]);
    let reference = put(cluster.peer(0), &data, Level::Medium).await;
    let zeros = put(cluster.peer(0), &data.slice(..LEAF), Level::None).await;
    lose(&cluster, [&zeros.address]);
    for strategy in Strategy::ALL {
        assert!(read(cluster.peer(1), reference, by(strategy, true), &data).await.unwrap().chunks_rebuilt > 0);
    }
}
