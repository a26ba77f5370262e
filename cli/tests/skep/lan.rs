//! Devices that find each other with no infrastructure. `--lan` is only ever given inside a namespace.

use std::io::Write;

use rustix::process::Signal;

use crate::netns::{Hosts, INTERFACE};
use crate::support::{Process, assert_mentions, wait_until};

fn start(hosts: &Hosts, host: usize) -> Process {
    hosts.start(host, &format!("--lan --device-name dev{host}"))
}

/// The unpaired devices that `host` sees.
fn nearby(hosts: &Hosts, host: usize) -> Vec<String> {
    let list = hosts.json(host, "device list");
    list["nearby"].as_array().unwrap().iter().map(|device| device["name"].as_str().unwrap().to_owned()).collect()
}

/// Waits until each of `among` says that its one paired device is online, or is not.
fn wait_for_link(hosts: &Hosts, online: bool, among: &[usize]) {
    let agrees = |host: &usize| hosts.json(*host, "device list")["paired"][0]["online"] == online;
    wait_until(&format!("online is {online}"), || among.iter().all(agrees));
}

fn stop(mut node: Process) {
    node.signal(Signal::TERM);
    assert!(node.wait().success());
}

/// Host 0 asks for `target`, host 1 waits, and both say yes to the same digits.
fn pair(hosts: &Hosts, target: &str) {
    let mut sides = [hosts.spawn(1, "device pair"), hosts.spawn(0, &format!("device pair {target}"))];
    for side in &mut sides {
        side.0.stdin.take().unwrap().write_all(b"y\n").unwrap();
    }
    let digits = sides.map(|mut side| {
        let succeeded = side.wait().success();
        let said = std::io::read_to_string(side.0.stdout.take().unwrap()).unwrap()
            + &std::io::read_to_string(side.0.stderr.take().unwrap()).unwrap();
        assert!(succeeded, "{said}");
        let numbers = said.split_whitespace().filter(|word| word.bytes().all(|byte| byte.is_ascii_digit()));
        let digits: String = numbers.filter(|word| word.len() % 3 == 0).collect();
        assert_eq!(digits.len(), 6, "{said}");
        digits
    });
    assert_eq!(digits[0], digits[1]);
    wait_for_link(hosts, true, &[0, 1]);
}

#[test]
fn devices_on_a_bare_cable_pair_by_name_and_find_each_other_again() {
    let Some(hosts) = Hosts::new(2) else { return };
    // One cable is plugged in late, and the other host's address is still being checked for duplicates.
    hosts.cut(1);
    let _first = start(&hosts, 0);
    let second = start(&hosts, 1);
    hosts.restore(1);
    wait_until("each sees the other", || nearby(&hosts, 0) == ["dev1"] && nearby(&hosts, 1) == ["dev0"]);
    pair(&hosts, "dev1");

    stop(second);
    wait_for_link(&hosts, false, &[0]);
    let second = start(&hosts, 1);
    wait_for_link(&hosts, true, &[0, 1]);

    // Both move, so that no remembered address is of use, and one of them while it runs.
    drop(second);
    wait_for_link(&hosts, false, &[0]);
    for host in 0..2 {
        let link = format!("ip link set {INTERFACE}");
        hosts.shell(host, &format!("{link} down; {link} address 02:00:00:00:00:0{host}; {link} up"));
    }
    let _second = start(&hosts, 1);
    wait_for_link(&hosts, true, &[0, 1]);
    assert_eq!(hosts.link_local(1), "fe80::ff:fe00:1");
}

#[test]
fn ipv4_alone_is_enough_even_on_a_port_of_its_own() {
    let Some(hosts) = Hosts::new(2) else { return };
    for host in 0..2 {
        hosts.shell(host, "echo 1 > /proc/sys/net/ipv6/conf/all/disable_ipv6");
    }
    let _first = start(&hosts, 0);
    let _second = hosts.start(1, "--lan --device-name dev1 --listen /ip6/::/tcp/7006 --listen /ip4/0.0.0.0/tcp/7004");
    // As the system does when no DHCP server has answered.
    for host in 0..2 {
        hosts.shell(host, &format!("ip address add 169.254.7.{}/16 dev {INTERFACE} scope link", host + 1));
    }
    wait_until("the first sees the second", || nearby(&hosts, 0) == ["dev1"]);
    pair(&hosts, "dev1");
    assert!(!hosts.json(0, "status").to_string().contains("169.254"), "the storage network is not told");
}

#[test]
fn namesakes_are_both_listed_and_a_clean_stop_withdraws() {
    let Some(hosts) = Hosts::new(4) else { return };
    std::fs::write(hosts.sandbox.path("lan.toml"), "lan = true").unwrap();
    let _unseen = hosts.start(3, "--config lan.toml --lan=false");
    let _watcher = start(&hosts, 0);
    let killed = hosts.start(1, "--config lan.toml --device-name twin");
    let mut command = hosts.command(2, "start --json --device-name twin");
    let mut stopped = Process(command.env("SKEP_LAN", "1").spawn().unwrap());
    stopped.json_line();
    wait_until("two are seen", || nearby(&hosts, 0).len() == 2);
    let names = nearby(&hosts, 0);
    assert!(names[0] != names[1] && names.iter().all(|name| name.starts_with("twin#")), "{names:?}");

    // The records of the one that is killed first would expire first.
    drop(killed);
    stop(stopped);
    wait_until("one has gone", || nearby(&hosts, 0).len() < 2);
    let key = hosts.json(0, "device list")["nearby"][0]["key"].clone();
    let _again = hosts.start(1, "--device-name twin");
    assert_eq!(key, hosts.json(1, "device list")["key"]);
    assert_eq!(hosts.shell(3, "cat /proc/net/udp /proc/net/udp6").matches(":14E9 ").count(), 0, "port 5353 is bound");
}

#[test]
fn a_link_local_address_pairs_without_discovery() {
    let Some(hosts) = Hosts::new(2) else { return };
    let first = hosts.start(0, "--device-name dev0");
    let _second = hosts.start(1, "--device-name dev1");
    let addresses = [0, 1].map(|host| hosts.link_local(host));
    let shown = format!("[{}%INTERFACE]:1634", addresses[1]);
    assert!(hosts.json(1, "device list")["addresses"].as_array().unwrap().contains(&shown.clone().into()));
    pair(&hosts, &shown.replace("INTERFACE", INTERFACE));
    stop(first);
    wait_for_link(&hosts, false, &[1]);
    let _first = hosts.start(0, "--device-name dev0");
    wait_for_link(&hosts, true, &[0, 1]);
}

#[test]
fn a_node_on_loopback_refuses_to_advertise() {
    let Some(hosts) = Hosts::new(1) else { return };
    let mut node = hosts.spawn(0, "start --lan --listen /ip4/127.0.0.1/tcp/0");
    assert_eq!(node.wait().code(), Some(1));
    let message = std::io::read_to_string(node.0.stderr.take().unwrap()).unwrap();
    assert_mentions(&message, &["--lan", "listens only on /ip4/127.0.0.1", "--listen /ip6/::/tcp/1634"]);
}
