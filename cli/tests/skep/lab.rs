//! Testnets with sites.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::netns::has_lab;
use crate::support::{Net, Sandbox, assert_mentions, members, on, processes_in, running, text, wait_until};

fn sandbox() -> Option<Sandbox> {
    has_lab().then(Sandbox::new)
}

fn site(sandbox: &Sandbox, index: usize) -> Value {
    sandbox.json("testnet status --dir net")["sites"][index].clone()
}

/// The entries of `skep peers` that have a link.
fn linked(sandbox: &Sandbox, node: usize) -> Vec<Value> {
    let list = sandbox.json(&format!("peers {}", on(node)));
    list["peers"].as_array().unwrap().iter().filter(|peer| peer["connected"] == true).cloned().collect()
}

#[test]
fn five_sites_link_through_their_nats_and_a_file_outlives_two_of_them() {
    let Some(sandbox) = sandbox() else { return };
    let link = "delay=37.5ms,up=10Mbit";
    let net =
        sandbox.testnet(&format!("--site {link} --site {link},nat=cone,count=2 --site {link},nat=symmetric,count=2"));
    let nodes = net.run("status");
    let entry = |from: usize, to: usize| {
        linked(&sandbox, from).into_iter().find(|peer| peer["overlay"] == json!(nodes[to].overlay)).unwrap_or_default()
    };
    wait_until("all have linked", || (0..5).all(|node| linked(&sandbox, node).len() == 4));
    wait_until("the cone pair is direct", || entry(1, 2)["route"] == "direct" && entry(2, 1)["route"] == "direct");
    assert_eq!(entry(3, 0)["route"], "direct");
    assert_eq!(entry(3, 4)["route"], "relayed");
    wait_until("the round trip is known", || {
        entry(3, 0)["round_trip_ms"].as_f64().is_some_and(|ms| (150.0..300.0).contains(&ms))
    });

    let data = sandbox.file("in", 2_000_000, 1);
    let reference = sandbox.line(&format!("put in {}", on(3)));
    net.kill(&[3, 1]);
    assert!(sandbox.run(&format!("get {reference} --no-cache {}", on(4))).stdout == data);
}

#[test]
fn a_detached_lab_is_used_changed_grown_and_brought_back() {
    let Some(sandbox) = sandbox() else { return };
    // The founder must be the public node, though it is not the first.
    let net = sandbox.testnet("--copies 2 --site nat=cone,delay=5ms,up=20Mbit --site nat=none");
    let data = sandbox.file("in", 500_000, 1);
    let reference = sandbox.line(&format!("put in --level none {}", on(0)));
    let home = site(&sandbox, 0);
    assert!(home["sent_bytes"].as_u64().unwrap() > 500_000, "{home}");
    assert!(home["received_bytes"].as_u64().unwrap() < 250_000, "the API's bytes are not on the link: {home}");
    assert_mentions(&text(&sandbox.run("testnet exec 0 --dir net -- cat /proc/net/tcp").stdout), &["00000000:0662"]);

    let added = net.run("add --site 0").remove(2);
    assert_eq!((added.site, added.address), (Some(0), Some([192, 168, 1, 3].into())));
    assert_mentions(&sandbox.error("testnet add --site nat=cone --flags=--nonsense --dir net"), &["--nonsense"]);
    assert_eq!(net.run("add --site nat=none")[3].address, Some([198, 18, 2, 2].into()));
    net.run("link 0 up=none,down=30Mbit");
    assert_mentions(&sandbox.error("testnet link 3 up=none --dir net"), &["no site 3"]);
    net.run("vanish 2");
    assert_eq!(site(&sandbox, 0)["vanished"], json!([2]));
    assert_eq!(sandbox.json(&format!("status {}", on(2)))["ready"], true);
    net.run("reappear 2");
    assert_eq!(site(&sandbox, 0)["vanished"], json!([]));
    assert_eq!(running(&net.kill(&[0])), [1, 2, 3]);
    assert_eq!(running(&net.run("restart 0")), [0, 1, 2, 3]);

    net.run("down");
    assert_eq!(processes_in(&sandbox.path("net")), 0);
    assert_mentions(&sandbox.error("testnet vanish 0 --dir net"), &["not running"]);
    assert_mentions(&sandbox.error("testnet up --site count=4 --dir net"), &["--site", "--dir"]);
    let api = net.run("up --detach").remove(0).api;
    assert!(sandbox.run(&format!("get {reference} --api {api}")).stdout == data);
    let home = site(&sandbox, 0);
    assert_eq!([&home["up_bits_per_sec"], &home["down_bits_per_sec"]], [&json!(null), &json!(30_000_000)]);
}

#[test]
fn some_nodes_run_another_program_or_have_more_flags() {
    let sandbox = Sandbox::new();
    let script = format!("#!/bin/sh\necho \"$*\" >> calls\nexec {} \"$@\"\n", env!("CARGO_BIN_EXE_skep"));
    fs::write(sandbox.path("other"), script).unwrap();
    fs::set_permissions(sandbox.path("other"), fs::Permissions::from_mode(0o755)).unwrap();
    let net = sandbox.testnet("--nodes 3 --program 1=other --flags 0-1=--grace=7m");
    net.run("restart 1 2");
    let calls = text(&sandbox.read("calls"));
    assert_eq!(calls.lines().count(), 2, "{calls}");
    calls.lines().for_each(|call| assert_mentions(call, &["node-1", "--grace=7m"]));
    assert_mentions(&sandbox.error("testnet restart 1 --program 2=other --dir net"), &["node 2"]);
    assert_mentions(&sandbox.error("testnet vanish 1 --dir net"), &["--site"]);
}

/// The network namespaces that a process is in, by any of its threads, or has open.
fn namespaces_of(process: &Path) -> BTreeSet<PathBuf> {
    let entries = |dir| fs::read_dir(process.join(dir)).into_iter().flatten().flatten().map(|entry| entry.path());
    let links = entries("task").map(|task| task.join("ns/net")).chain(entries("fd"));
    links.flat_map(fs::read_link).filter(|target| target.to_string_lossy().starts_with("net:")).collect()
}

fn processes() -> impl Iterator<Item = PathBuf> {
    fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.path())
}

fn keeper_of(dir: &Path) -> PathBuf {
    let arguments = format!("keep-lab\0--dir\0{}\0", dir.display());
    processes()
        .find(|process| fs::read_to_string(process.join("cmdline")).is_ok_and(|line| line.ends_with(&arguments)))
        .unwrap()
}

fn host_interfaces() -> Vec<String> {
    let table = fs::read_to_string("/proc/thread-self/net/dev").unwrap();
    table.lines().filter_map(|line| Some(line.split_once(':')?.0.to_owned())).collect()
}

#[test]
fn nothing_is_left_however_a_lab_ends() {
    let Some(sandbox) = sandbox() else { return };
    let interfaces = host_interfaces();
    let host = fs::read_link("/proc/thread-self/ns/net").unwrap();
    let dir = sandbox.path("net");
    let sites = "--site nat=none --site nat=symmetric,delay=1ms,up=50Mbit";
    let assert_ends = |end: &mut dyn FnMut(&Path)| {
        let keeper = keeper_of(&dir);
        let mut namespaces = namespaces_of(&keeper);
        namespaces.remove(&host);
        assert_eq!(namespaces.len(), 5, "the internet, two routers and two machines");
        assert_eq!(host_interfaces(), interfaces);
        // Picked now, since the number of a namespace that has ended is soon given to another.
        let users: Vec<_> = processes().filter(|process| !namespaces_of(process).is_disjoint(&namespaces)).collect();
        assert!(users.len() >= 3, "the keeper and two nodes");
        end(&keeper);
        wait_until("nothing holds a namespace", || users.iter().all(|user| namespaces_of(user).is_empty()));
        assert_eq!(processes_in(&dir), 0);
        assert!(!fs::read_to_string("/proc/mounts").unwrap().contains(dir.to_str().unwrap()));
    };

    let net = Net(&sandbox);
    let mut foreground = sandbox.spawn(&format!("testnet up --dir net --json {sites}"));
    assert_eq!(running(&members(&foreground.json_line())), [0, 1]);
    assert_ends(&mut |_| foreground.signal(Signal::KILL));

    net.run("up --detach");
    assert_ends(&mut |keeper| {
        let pid = keeper.file_name().unwrap().to_str().unwrap().parse().unwrap();
        kill_process(Pid::from_raw(pid).unwrap(), Signal::KILL).unwrap();
    });

    net.run("up --detach");
    assert_ends(&mut |_| fs::rename(&dir, sandbox.path("moved")).unwrap());
}
