//! Nodes on machines of their own: with many addresses, behind NAT, on slow links, and vanishing.

use serde_json::{Value, json};

use crate::devices::pair_at;
use crate::netns::{Hosts, INTERFACE, has_lab};
use crate::support::{Sandbox, assert_mentions, on, text, wait_until};

fn peer_count(sandbox: &Sandbox, node: usize) -> Value {
    sandbox.json(&format!("status {}", on(node)))["connected_peers"].clone()
}

fn ticket(hosts: &Hosts, host: usize) -> String {
    hosts.json(host, "invite")["ticket"].as_str().unwrap().to_owned()
}

fn site_bytes(sandbox: &Sandbox, direction: &str) -> u64 {
    sandbox.json("testnet status --dir net")["sites"][0][direction].as_u64().unwrap()
}

#[test]
fn machines_with_the_same_bridges_link_and_follow_a_change_of_address() {
    let Some(hosts) = Hosts::new(3) else { return };
    for host in 0..3 {
        let bridges =
            (17..32).map(|n| format!("ip link add br-{n} up type bridge; ip address add 172.{n}.0.1/16 dev br-{n}"));
        hosts.shell(host, &bridges.collect::<Vec<_>>().join(";"));
        hosts.shell(host, &format!("ip address add 192.168.1.{}/24 dev {INTERFACE}", host + 1));
    }
    hosts.shell(0, &format!("ip address add 10.8.0.6 peer 10.8.0.5 dev {INTERFACE}"));
    let _founder = hosts.start(0, "");
    let listen = hosts.json(0, "status")["listen"].to_string();
    assert!(listen.starts_with("[\"/ip4/192.168.1.1/tcp/1634\""), "{listen}");
    assert!(listen.contains("10.8.0.6") && !listen.contains("10.8.0.5"), "{listen}");
    assert_mentions(hosts.json(0, "invite")["warning"].as_str().unwrap(), &["local network", "--announce"]);

    let _others = [1, 2].map(|host| hosts.start(host, &format!("--join {}", ticket(&hosts, 0))));
    let have_met = || (0..3).all(|host| hosts.json(host, "status")["connected_peers"] == 2);
    wait_until("all have met", have_met);
    hosts.shell(2, &format!("ip -4 address flush dev {INTERFACE}; ip address add 192.168.1.77/24 dev {INTERFACE}"));
    wait_until("the others know where it is", || {
        have_met() && [0, 1].iter().all(|host| hosts.json(*host, "peers").to_string().contains("192.168.1.77"))
    });
}

#[test]
fn a_ticket_leads_past_a_node_of_another_network() {
    let Some(hosts) = Hosts::new(3) else { return };
    (0..3).for_each(|host| _ = hosts.shell(host, &format!("ip address add 192.0.2.{}/24 dev {INTERFACE}", host + 1)));
    let _stranger = hosts.start(1, "");
    let _founder = hosts.start(0, "--announce 192.0.2.2:1634");
    assert_eq!(hosts.json(0, "invite").get("warning"), None);
    let _newcomer = hosts.start(2, &format!("--join {}", ticket(&hosts, 0)));
    assert_eq!(hosts.json(2, "peers")["peers"][0]["overlay"], hosts.json(0, "status")["overlay"]);
    assert_eq!(hosts.json(1, "status")["known_members"], 1);
}

#[test]
fn a_slow_link_carries_an_upload_and_a_download_once() {
    if !has_lab() {
        return;
    }
    let sandbox = Sandbox::new();
    let _net = sandbox.testnet("--site delay=20ms,up=1Mbit,down=1Mbit --site nodes=3 --flags 0=--capacity=1");
    wait_until("all have met", || (0..4).all(|node| peer_count(&sandbox, node) == 3));
    // Each is several times as long on the link as a peer may be silent.
    sandbox.file("up", 800_000, 1);
    assert_eq!(sandbox.json(&format!("put up {}", on(0)))["survives_nodes"], 2);

    let data = sandbox.file("down", 1_500_000, 2);
    let reference = sandbox.line(&format!("put down {}", on(1)));
    let before = site_bytes(&sandbox, "received_bytes");
    assert!(sandbox.run(&format!("get {reference} {}", on(0))).stdout == data);
    let moved = site_bytes(&sandbox, "received_bytes") - before;
    assert!((1.0..1.15).contains(&(moved as f64 / data.len() as f64)), "{moved}");
}

#[test]
fn an_upload_gives_up_a_vanished_holder_only_if_another_can_stand_in() {
    if !has_lab() {
        return;
    }
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--site count=4");
    wait_until("all have met", || (0..4).all(|node| peer_count(&sandbox, node) == 3));
    let passed_over = || text(&sandbox.read("net/node-0.log")).matches("stopped answering").count();
    net.run("vanish 3");
    sandbox.file("first", 500_000, 1);
    assert_eq!(sandbox.json(&format!("put first {}", on(0)))["copies"], 3);
    assert_eq!(passed_over(), 1);

    net.run("vanish 2");
    sandbox.file("second", 500_000, 2);
    assert_mentions(&sandbox.error(&format!("put second {}", on(0))), &["only 2 of the 3 copies"]);
    assert_eq!(passed_over(), 1);
}

#[test]
fn devices_in_two_homes_pair_and_find_each_other_through_a_member() {
    if !has_lab() {
        return;
    }
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--site nat=none --site nat=symmetric,delay=5ms,count=2 --flags 2=--device-name=laptop");
    let relayed = || {
        let addresses = sandbox.json(&format!("device list {}", on(2)))["addresses"].clone();
        addresses
            .as_array()
            .unwrap()
            .iter()
            .flat_map(Value::as_str)
            .find(|it| it.contains("circuit"))
            .map(str::to_owned)
    };
    wait_until("the laptop has a relay", || relayed().is_some());
    pair_at(&sandbox, "net/node-1", "net/node-2", &relayed().unwrap());
    let are_linked = || {
        let paired = sandbox.json(&format!("device list {}", on(1)))["paired"].clone();
        paired.as_array().unwrap().iter().any(|device| device["name"] == "laptop" && device["online"] == json!(true))
    };
    wait_until("the two homes are linked", are_linked);
    net.kill(&[0]);
    wait_until("the link has ended with its relay", || !are_linked());
    net.run("restart 0");
    wait_until("they are linked again", are_linked);
}

#[test]
fn homes_link_through_a_later_public_node_once_the_first_is_gone() {
    if !has_lab() {
        return;
    }
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--site nat=none --site nat=symmetric,delay=5ms --site nat=cone,delay=5ms");
    wait_until("all have met", || (0..3).all(|node| peer_count(&sandbox, node) == 2));
    // It dials the homes through the founder, so they have no reason to dial it.
    let later = net.run("add --site nat=none").remove(3).address.unwrap();
    wait_until("both homes have reserved with it", || {
        (1..3).all(|node| {
            sandbox.json(&format!("status {}", on(node)))["listen"].to_string().contains(&format!("{later}/"))
        })
    });
    net.kill(&[0]);
    sandbox.file("file", 100_000, 1);
    wait_until("an upload reaches all three", || {
        sandbox.command(&format!("put file {}", on(1))).output().unwrap().status.success()
    });
}

#[test]
fn every_node_of_a_cone_home_punches_its_own_holes() {
    if !has_lab() {
        return;
    }
    let sandbox = Sandbox::new();
    let _net = sandbox.testnet("--site nat=none --site nat=cone,delay=10ms,nodes=2,count=2");
    let direct = |node| sandbox.json(&format!("peers {}", on(node))).to_string().matches("\"direct\"").count();
    wait_until("every link is direct", || (0..5).all(|node| direct(node) == 4));
}

#[test]
fn a_link_turns_to_quic_where_large_packets_are_dropped_in_silence() {
    let Some(hosts) = Hosts::new(2) else { return };
    for host in 0..2 {
        hosts.shell(host, &format!("ip address add 192.0.2.{}/24 dev {INTERFACE}", host + 1));
        let chain = "add table ip path; add chain ip path in { type filter hook prerouting priority 0; }";
        hosts.shell(host, &format!("nft '{chain}; add rule ip path in iifname != lo ip length > 1400 drop'"));
    }
    let _founder = hosts.start(0, "");
    let _other = hosts.start(1, &format!("--join {}", ticket(&hosts, 0)));
    hosts.sandbox.file("file", 300_000, 1);
    wait_until("an upload works", || hosts.command(1, "put file").output().unwrap().status.success());
}
