//! docs/operation.md's guide to several machines, on hosts with addresses of their own.

use std::process::Output;

use crate::netns::{Hosts, INTERFACE};
use crate::support::{assert_mentions, text, wait_until};

fn numbered(count: usize) -> Option<Hosts> {
    let hosts = Hosts::new(count)?;
    (0..count)
        .for_each(|host| _ = hosts.shell(host, &format!("ip address add 192.0.2.{}/24 dev {INTERFACE}", host + 1)));
    Some(hosts)
}

fn run(hosts: &Hosts, host: usize, arguments: &str) -> Output {
    hosts.command(host, arguments).output().unwrap()
}

fn put(hosts: &Hosts, host: usize, seed: u64) -> (String, Vec<u8>) {
    let data = hosts.sandbox.file("file", 300_000, seed);
    (hosts.json(host, "put file")["reference"].as_str().unwrap().to_owned(), data)
}

fn assert_reads(hosts: &Hosts, host: usize, (reference, data): &(String, Vec<u8>)) {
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
    assert_eq!(hosts.json(3, &format!("check {}", during.0))["survives_nodes"], 2);
}

#[test]
fn nodes_behind_nat_put_and_get_and_a_light_one_stores_nothing() {
    let Some(hosts) = numbered(5) else { return };
    // Host 2 is the router of 3 and 4, whose network the others have no route to.
    let inside = |host: usize| format!("ip address add 198.51.100.{host}/24 dev {INTERFACE}");
    let rules = "add table ip nat; add chain ip nat out { type nat hook postrouting priority 100; }; \
                 add rule ip nat out ip saddr 198.51.100.0/24 masquerade";
    let no_redirects = "for file in /proc/sys/net/ipv4/conf/*/send_redirects; do echo 0 > $file; done";
    hosts.shell(2, &format!("{}; echo 1 > /proc/sys/net/ipv4/ip_forward; {no_redirects}; nft '{rules}'", inside(2)));
    for host in [3, 4] {
        hosts.shell(
            host,
            &format!("ip -4 address flush dev {INTERFACE}; {}; ip route add default via 198.51.100.2", inside(host)),
        );
    }
    let _founder = hosts.start(0, "--copies 3");
    let hidden = hosts.start(3, &join_option(&hosts, 0));
    let _light = hosts.start(4, &format!("--light {}", join_option(&hosts, 0)));
    // It cannot dial the hidden one, which must hear of it and dial. The light node's ticket names the members.
    let _late = hosts.start(1, &join_option(&hosts, 4));
    wait_until("all members have met", || {
        [0, 1, 3].iter().all(|host| hosts.json(*host, "status")["connected_peers"] == 2)
    });
    wait_until("the light one has met them", || hosts.json(4, "status")["connected_peers"] == 3);
    for (seed, (writer, reader)) in (1..).zip([(3, 1), (4, 0), (1, 3), (0, 4)]) {
        assert_reads(&hosts, reader, &put(&hosts, writer, seed));
    }
    let stored = |host| hosts.json(host, "status")["store"]["chunks"].as_u64().unwrap();
    assert_eq!((stored(3), stored(4), &hosts.json(0, "status")["known_members"]), (stored(0), 0, &3.into()));
    drop(hidden);
    assert_mentions(&text(&run(&hosts, 3, "start --light --data-dir new").stderr), &["cannot found a network"]);
}
