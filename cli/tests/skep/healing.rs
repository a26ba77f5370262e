//! A network that keeps its files through churn, crashes, rot and full disks.

use std::os::unix::fs::FileExt;
use std::time::Duration;

use rand::{Rng, SeedableRng};
use skep_coding::{Level, Reference, replica};

use crate::support::{Sandbox, assert_mentions, on, root_holder, running, wait_until};

#[test]
fn a_file_outlives_every_node_that_first_held_it() {
    const NODES: usize = 8;
    let sandbox = Sandbox::new();
    let net = sandbox.testnet(&format!("--nodes {NODES} --copies 1 --cache 0 --grace 1s"));
    let data = sandbox.file("in", 150_000, 1);
    let reference = sandbox.line(&format!("put in --level paranoid {}", on(0)));
    // The upload's note and index have no parity, so they go with their only holders.
    let chunks = net.stored() - 2;
    for first in (0..NODES).step_by(2) {
        net.kill(&[first, first + 1]);
        net.run("add");
        net.run("add");
        // Counting the stores leaves the healing wholly unasked.
        wait_until("the lost chunks are back", || (chunks..=chunks + 2).contains(&net.stored()) && net.is_in_sync());
    }
    assert_eq!(running(&net.run("status")), Vec::from_iter(NODES..2 * NODES));
    wait_until("only the file is left", || net.stored() == chunks && net.is_in_sync());
    let health = sandbox.json(&format!("check {reference} --verify {}", on(2 * NODES - 1)));
    assert_eq!((&health["missing_chunks"], &health["root_replicas"]), (&0.into(), &16.into()));
    assert!(sandbox.run(&format!("get {reference} --no-fallback {}", on(NODES + 1))).stdout == data);
}

#[test]
fn replicas_that_a_repair_restored_stand_in_for_the_root() {
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 8 --copies 1 --cache 0 --grace 1h");
    let members = net.run("status");
    let replica_holders = |reference: &str| -> Vec<usize> {
        let replicas = replica::addresses(&reference.parse::<Reference>().unwrap().address, Level::Medium);
        replicas.iter().map(|address| root_holder(&members, &address.to_string())).collect()
    };
    let has_root_apart = |_: &Vec<u8>| {
        let reference = sandbox.line("hash in");
        !replica_holders(&reference).contains(&root_holder(&members, &reference))
    };
    let data = (0..50).map(|seed| sandbox.file("in", 10_000, seed)).find(has_root_apart).unwrap();
    let reference = sandbox.line("hash in");
    let root = root_holder(&members, &reference);
    let holders = replica_holders(&reference);
    let user = on((0..8).find(|index| *index != root && !holders.contains(index)).unwrap());
    assert_eq!(sandbox.line(&format!("put in {user}")), reference);

    net.kill(&holders);
    let (code, health) = sandbox.verdict(&format!("check {reference} {user}"));
    assert_eq!((code, &health["root_replicas"], &health["survives_nodes"]), (3, &0.into(), &0.into()), "{health}");
    let repaired = sandbox.json(&format!("repair {reference} {user}"));
    assert_eq!(repaired["chunks_repaired"], health["missing_chunks"], "only what was missing is pushed");
    assert_eq!((&repaired["state"], &repaired["root_replicas"]), (&"healthy".into(), &2.into()));

    net.kill(&[root]);
    assert_eq!(sandbox.json(&format!("get {reference} -o out {user}"))["root_from_replica"], true);
    assert!(sandbox.read("out") == data);
}

#[test]
fn restarts_within_the_grace_period_move_nothing() {
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 5 --grace 10m");
    sandbox.file("in", 500_000, 1);
    sandbox.line(&format!("put in {}", on(0)));
    wait_until("the nodes are in sync", || net.is_in_sync());
    // Each node counts from its own start, and a round of sync may have overlapped the upload.
    let moved = || -> Vec<u64> {
        let counters = net.statuses().into_iter().map(|status| status.peer.healing);
        counters.map(|it| it.chunks_pulled + it.chunks_handed_over + it.chunks_repaired).collect()
    };
    let stored = net.stored();
    let mut expected = moved();
    expected[2] = 0;
    for _ in 0..4 {
        net.kill(&[2]);
        net.run("restart 2");
        wait_until("the nodes are in sync", || net.is_in_sync());
        assert_eq!(moved(), expected);
    }
    assert_eq!(net.stored(), stored);
}

#[test]
fn acknowledged_uploads_outlive_kills_and_rot() {
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 4 --copies 2 --cache 0 --grace 1h");
    let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(5);
    let mut acknowledged = Vec::new();
    for round in 0..8 {
        let data = sandbox.file("in", 600_000, round);
        let put = sandbox.command(&format!("put in --level none {}", on(0))).spawn().unwrap();
        // The first upload is left in peace, so that there is always something to read back.
        let victim = (round > 0).then_some(round as usize % 4);
        if let Some(victim) = victim {
            std::thread::sleep(Duration::from_millis(random.next_u64() % 200));
            net.kill(&[victim]);
        }
        let output = put.wait_with_output().unwrap();
        if output.status.success() {
            acknowledged.push((String::from_utf8(output.stdout).unwrap().trim().to_owned(), data));
        }
        victim.map(|victim| net.run(&format!("restart {victim}")));
    }
    assert!(!acknowledged.is_empty());

    let slots = std::fs::File::options().read(true).write(true).open(sandbox.path("net/node-1/chunks/chunks.slots"));
    let slots = slots.unwrap();
    let mut byte = [0];
    for offset in (1000..slots.metadata().unwrap().len()).step_by(3 * 4352) {
        slots.read_exact_at(&mut byte, offset).unwrap();
        slots.write_all_at(&[!byte[0]], offset).unwrap();
    }
    for (reference, data) in &acknowledged {
        for index in [1, 3] {
            assert!(sandbox.run(&format!("get {reference} {}", on(index))).stdout == *data);
        }
    }
    assert!(net.statuses()[1].peer.store.damaged_chunks > 0);
}

#[test]
fn two_full_nodes_of_six_are_passed_over_and_four_refuse_an_upload() {
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 6 --cache 0");
    net.run("restart 0 1 --capacity 300kB");
    net.run("restart 1");
    let data = sandbox.file("in", 400_000, 1);
    let uploaded = sandbox.json(&format!("put in {}", on(5)));
    let reference = uploaded["reference"].as_str().unwrap();
    let full: Vec<_> = net.statuses().iter().map(|status| status.peer.store.full).collect();
    assert_eq!(full, [true, true, false, false, false, false]);
    assert_eq!(uploaded["copies"], 3);
    assert_eq!(sandbox.json(&format!("check {reference} {}", on(0)))["fewest_copies"], 3);
    for index in 0..6 {
        assert!(sandbox.run(&format!("get {reference} --no-fallback {}", on(index))).stdout == data);
    }

    net.run("restart 2 3 --capacity 300kB");
    sandbox.file("more", 400_000, 2);
    assert_mentions(&sandbox.error(&format!("put more {}", on(5))), &["full"]);
    assert!(sandbox.run(&format!("get {reference} {}", on(2))).stdout == data);
    net.run("restart 2 --capacity 1GB");
    sandbox.line(&format!("put more {}", on(5)));
}
