//! docs/operation.md's guide to several machines, on hosts with addresses of their own.

use std::process::Output;

use crate::netns::{Hosts, INTERFACE, has_lab};
use crate::support::{Sandbox, assert_mentions, on, text, wait_until};

fn numbered(count: usize) -> Option<Hosts> {
    let hosts = Hosts::new(count)?;
    (0..count)
        .for_each(|host| _ = hosts.shell(host, &format!("ip address add 192.0.2.{}/24 dev {INTERFACE}", host + 1)));
    Some(hosts)
}

fn run(hosts: &Hosts, host: usize, arguments: &str) -> Output {
    hosts.command(host, arguments).output().unwrap()
}

struct Stored {
    reference: String,
    data: Vec<u8>,
}

fn put(hosts: &Hosts, host: usize, seed: u64) -> Stored {
    let data = hosts.sandbox.file("file", 300_000, seed);
    Stored { reference: hosts.json(host, "put file")["reference"].as_str().unwrap().to_owned(), data }
}

fn assert_reads(hosts: &Hosts, host: usize, Stored { reference, data }: &Stored) {
    let read = run(hosts, host, &format!("get {reference} --no-cache"));
    assert!(read.stdout == *data, "{}", text(&read.stderr));
}

fn join_option(hosts: &Hosts, host: usize) -> String {
    format!("--join {}", hosts.json(host, "invite")["ticket"].as_str().unwrap())
}

#[test]
fn the_larger_side_of_a_partition_goes_on_and_the_other_catches_up() {
    let Some(hosts) = numbered(4) else { return };
    let _founder = hosts.start(0, "--grace 5s");
    let _others = [1, 2, 3].map(|host| hosts.start(host, &format!("--grace 5s {}", join_option(&hosts, 0))));
    wait_until("all have met", || (0..4).all(|host| hosts.json(host, "status")["connected_peers"] == 3));
    let before = put(&hosts, 3, 1);

    hosts.cut(3);
    assert_reads(&hosts, 1, &before);
    let during = std::thread::scope(|scope| {
        scope.spawn(|| {
            hosts.sandbox.file("refused", 10_000, 3);
            assert_mentions(&text(&run(&hosts, 3, "put refused").stderr), &["error:", "3 "]);
        });
        put(&hosts, 0, 2)
    });
    hosts.restore(3);
    wait_until("it has its share", || {
        let status = hosts.json(3, "status");
        status["connected_peers"] == 3 && status["in_sync"] == true
    });
    assert_reads(&hosts, 3, &during);
    assert_eq!(hosts.json(3, &format!("check {}", during.reference))["survives_nodes"], 2);
}

#[test]
fn nodes_behind_nat_put_and_get_and_a_light_one_stores_nothing() {
    if !has_lab() {
        return;
    }
    let sandbox = Sandbox::new();
    let status = |node| sandbox.json(&format!("status {}", on(node)));
    // Node 1 stores and node 2 is light, in one home.
    let net = sandbox.testnet("--site nat=none --site nat=cone,nodes=2 --flags 2=--light");
    // It cannot dial the hidden one, which must hear of it. The light node's ticket names the members.
    let invite = sandbox.json(&format!("invite {}", on(2)));
    net.run(&format!("add --site nat=none --flags=--join={}", invite["ticket"].as_str().unwrap()));
    wait_until("all members have met", || [0, 1, 3].into_iter().all(|node| status(node)["connected_peers"] == 2));
    wait_until("the light one has met them", || status(2)["connected_peers"] == 3);
    for (seed, (writer, reader)) in (1..).zip([(1, 3), (2, 0), (3, 1), (0, 2)]) {
        let data = sandbox.file("file", 300_000, seed);
        let reference = sandbox.line(&format!("put file {}", on(writer)));
        assert!(sandbox.run(&format!("get {reference} --no-cache {}", on(reader))).stdout == data);
    }
    let stored = |node| status(node)["store"]["chunks"].as_u64().unwrap();
    assert_eq!((stored(1), stored(2), &status(0)["known_members"]), (stored(0), 0, &3.into()));
    net.kill(&[1]);
    let alone = format!("testnet exec 1 --dir net -- {} start --light --data-dir new", env!("CARGO_BIN_EXE_skep"));
    assert_mentions(&sandbox.error(&alone), &["cannot found a network"]);
}
