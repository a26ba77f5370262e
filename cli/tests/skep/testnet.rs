//! The life of a testnet.

use std::fs;
use std::net::TcpListener;
use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;

use crate::support::{Net, Process, Sandbox, assert_mentions, members, processes_in, running, wait_until};

#[test]
fn data_outlasts_kill_restart_and_down() {
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 3 --copies 1 --cache 0 --grace 1h");
    let first = net.run("status");
    let data = sandbox.file("in", 1_000_000, 1);
    let get = format!("get {} --data-dir net/node-0", sandbox.line("put in --level none --data-dir net/node-0"));

    assert_eq!(running(&net.kill(&[1, 2])), [0]);
    assert_eq!(processes_in(&sandbox.path("net")), 1);
    sandbox.error(&format!("{get} -o out"));
    let _squatter = TcpListener::bind(first[2].api.trim_start_matches("http://"));
    let restarted = net.run("restart 1 2");
    assert_eq!(running(&restarted), [0, 1, 2]);
    assert_ne!(restarted[2].api, first[2].api);
    assert!(sandbox.run(&get).stdout == data);

    assert_mentions(&sandbox.error("testnet up --dir net"), &["already up"]);
    assert_mentions(&sandbox.error("testnet kill 3 --dir net"), &["no node 3"]);
    for _ in 0..2 {
        assert!(running(&net.run("down")).is_empty());
        assert_eq!(processes_in(&sandbox.path("net")), 0);
    }
    assert_mentions(&sandbox.error("testnet up --dir net --copies 2"), &["--copies 1"]);
    let again = net.run("up --detach");
    assert!(again.iter().map(|member| member.overlay).eq(first.iter().map(|member| member.overlay)));
    assert!(sandbox.run(&get).stdout == data);
}

#[test]
fn a_node_is_added_over_quic_through_any_survivor() {
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 2 --quic");
    net.kill(&[0]);
    assert_eq!(running(&net.run("add --capacity 50MB")), [1, 2]);
    let status = sandbox.json("status --data-dir net/node-2");
    assert_eq!((&status["connected_peers"], &status["store"]["capacity_bytes"]), (&1.into(), &50_000_000.into()));
    assert_mentions(status["listen"][0].as_str().unwrap(), &["/ip4/127.0.0.1/udp/"]);
}

#[test]
fn a_reused_pid_is_never_signalled() {
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 1");
    net.kill(&[0]);
    let mut bystander = Process(Command::new("sleep").arg("600").spawn().unwrap());
    let mut state: Value = serde_json::from_slice(&sandbox.read("net/testnet.json")).unwrap();
    state["nodes"][0]["pid"] = bystander.0.id().into();
    fs::write(sandbox.path("net/testnet.json"), state.to_string()).unwrap();
    assert!(running(&net.kill(&[0])).is_empty() && running(&net.run("down")).is_empty());
    assert!(bystander.0.try_wait().unwrap().is_none());
}

#[test]
fn a_failed_start_names_the_node_and_leaves_nothing_running() {
    let sandbox = Sandbox::new();
    let net = Net(&sandbox);
    assert_mentions(&sandbox.error("testnet status --dir net"), &["no testnet", "skep testnet up"]);
    fs::create_dir(sandbox.path("net")).unwrap();
    fs::write(sandbox.path("net/node-2"), "in the way").unwrap();
    let message = sandbox.error("testnet up --dir net --nodes 4 --detach");
    assert_mentions(&message, &["node 2 did not start", "not a directory", "node-2.log"]);
    assert_eq!(processes_in(&sandbox.path("net")), 0);

    fs::remove_file(sandbox.path("net/node-2")).unwrap();
    assert_eq!(running(&net.run("up --detach --nodes 2 --copies 1")), [0, 1]);
    assert_eq!(sandbox.json("status --data-dir net/node-0")["known_members"], 2);
}

#[test]
fn a_signal_takes_down_a_testnet_that_is_starting_or_in_the_foreground() {
    let sandbox = Sandbox::new();
    let _net = Net(&sandbox);
    let mut up = sandbox.spawn("testnet up --dir net --nodes 200 --detach");
    wait_until("nodes are starting", || sandbox.path("net/node-2").exists());
    up.signal(Signal::INT);
    assert_eq!(up.wait().code(), Some(130));
    assert_eq!(processes_in(&sandbox.path("net")), 0);

    let mut up = sandbox.spawn("testnet up --dir net --nodes 2 --json");
    assert_eq!(running(&members(&up.json_line())), [0, 1]);
    assert_eq!(processes_in(&sandbox.path("net")), 2);
    up.signal(Signal::TERM);
    assert!(up.wait().success());
    assert_eq!(processes_in(&sandbox.path("net")), 0);
}
