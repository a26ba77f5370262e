//! `check`, `repair`, `ls`, `rm` and `leave`.

use rustix::process::Signal;
use serde_json::json;

use crate::support::{LOOPBACK, Sandbox, assert_mentions, on, root_holder, running, text, wait_until};

#[test]
fn the_exit_code_of_a_check_tells_the_verdicts_apart() {
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 4 --copies 2 --cache 0 --grace 1h");
    sandbox.file("in", 300_000, 1);
    let put = sandbox.run(&format!("put in --level none {}", on(0)));
    assert_mentions(&text(&put.stderr), &["survives any 1 node"]);
    let check = format!("check {} {}", text(&put.stdout).trim(), on(0));
    let verdict = || {
        let (code, health) = sandbox.verdict(&check);
        (code, json!([health["state"], health["recoverable"], health["survives_nodes"]]))
    };
    let report = || text(&sandbox.command(&check).output().unwrap().stdout);

    assert_eq!(verdict(), (0, json!(["healthy", true, 1])));
    assert_mentions(&report(), &["healthy, survives any 1 node", "at least 2 of 2"]);
    net.kill(&[1]);
    assert_eq!(verdict(), (3, json!(["degraded", true, 0])));
    assert_mentions(&report(), &["skep repair"]);
    // Nodes 1 and 3 share a half of the address space.
    net.kill(&[3]);
    assert_eq!(verdict(), (4, json!(["lost", false, 0])));
    assert!(!sandbox.command(&check.replace("check", "repair")).output().unwrap().status.success());
    net.kill(&[2]);
    assert_eq!(verdict(), (5, json!(["unknown", false, 0])));
    assert_mentions(&sandbox.error(&format!("check 12 {}", on(0))), &["mistyped"]);
}

#[test]
fn any_member_can_give_a_root_replicas() {
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 4 --copies 1 --cache 0 --grace 1h");
    let data = sandbox.file("in", 1000, 1);
    let reference = sandbox.line(&format!("put in --level none {}", on(0)));
    let repaired = sandbox.json(&format!("repair {reference} --replicas strong {}", on(1)));
    assert_eq!(repaired["root_replicas"], 4);
    let survivors = running(&net.kill(&[root_holder(&net.run("status"), &reference)]));
    assert!(sandbox.run(&format!("get {reference} {}", on(survivors[0]))).stdout == data);
}

#[test]
fn a_shared_chunk_stays_until_its_last_upload_is_removed() {
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 4 --cache 0");
    let shared = sandbox.file("in", 4096, 1);
    let content = |number: u8| [&shared[..], &[number]].concat();
    let put = |number| text(&sandbox.run_with_input(&format!("put - --level none {}", on(0)), &content(number)).stdout);
    let references: Vec<_> = (0..12).map(|number| put(number).trim().to_owned()).collect();
    assert_eq!(put(3).trim(), references[3]);
    let (last, others) = references.split_last().unwrap();

    assert_mentions(&sandbox.error(&format!("rm {last} {}", on(1))), &["only the uploader"]);
    net.kill(&[3]);
    let removed = sandbox.json(&format!("rm {} {}", others.join(" "), on(0)));
    assert_eq!(removed["removed"][3], json!({ "root": references[3], "uploads": 2 }));
    net.run("restart 3");
    wait_until("three copies remain of three chunks, a note and an index", || net.stored() == 15);
    assert!(sandbox.run(&format!("get {last} {}", on(2))).stdout == content(11));

    // A reference that is refused does not keep the next from being removed.
    assert_mentions(&sandbox.error(&format!("rm {} {last} {}", others[0], on(0))), &[&others[0]]);
    wait_until("every store is empty", || net.stored() == 0);
    assert_eq!(sandbox.json(&format!("ls {}", on(0))), json!({ "uploads": [] }));
}

#[test]
fn uploads_are_listed_with_their_health_and_no_key_is_logged() {
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 1");
    sandbox.file("old\u{1b}[2J", 5000, 1);
    let put = sandbox.run(&format!("put old\u{1b}[2J --level strong {}", on(0)));
    assert_mentions(&text(&put.stderr), &["warning", "skep invite"]);
    let second = || std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let then = second();
    wait_until("the node's clock has moved on", || second() > then + 1);
    sandbox.file("new", 10, 2);
    let secret = sandbox.line(&format!("put new --encrypt {}", on(0)));

    let listing = text(&sandbox.run(&format!("ls {}", on(0))).stdout);
    let lines: Vec<_> = listing.lines().collect();
    assert_mentions(lines[1], &["new", "10 B", "medium", &secret]);
    assert_mentions(lines[2], &[r"old\u{1b}[2J", "5.0 kB", "strong", "healthy", "s ago", text(&put.stdout).trim()]);
    assert_eq!(sandbox.json(&format!("ls {}", on(0)))["uploads"][1]["health"]["survives_nodes"], 0);

    for command in ["check", "repair", "rm"] {
        sandbox.run(&format!("{command} {secret} {}", on(0)));
    }
    net.run("down");
    let log = text(&sandbox.read("net/node-0.log"));
    let (address, key) = secret.split_at(64);
    assert!(log.contains(address) && !log.contains(key), "{log}");
}

#[test]
fn nodes_that_leave_take_no_data_with_them_and_can_return() {
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 3 --copies 2 --cache 0 --grace 1h");
    let data = sandbox.file("in", 300_000, 1);
    let reference = sandbox.line(&format!("put in --level none {}", on(0)));

    assert_mentions(&text(&sandbox.run(&format!("leave {}", on(0))).stderr), &["warning", "1 upload"]);
    assert_eq!(running(&net.run("status")), [1, 2]);
    assert_eq!(sandbox.json(&format!("check {reference} {}", on(2)))["fewest_copies"], 2);
    let left = sandbox.json(&format!("leave {}", on(1)));
    assert_mentions(left["warnings"][0].as_str().unwrap(), &["only 1 member"]);
    // The file's 75, its note and its index.
    assert_eq!((&left["chunks_done"], &left["stopped"]), (&77.into(), &true.into()));
    assert_mentions(&sandbox.error(&format!("leave {}", on(2))), &["only member"]);
    assert!(sandbox.run(&format!("get {reference} {}", on(2))).stdout == data);

    net.run("restart 0");
    wait_until("it is a member again", || net.statuses().iter().all(|status| status.peer.known_members == 2));
    sandbox.run(&format!("rm {reference} {}", on(0)));
    wait_until("every store is empty", || net.stored() == 0);
}

#[test]
fn an_interrupted_leave_keeps_the_node_a_member() {
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 2 --copies 1 --grace 1h");
    sandbox.file("in", 100_000, 1);
    sandbox.line(&format!("put in {}", on(1)));
    // A frozen peer keeps the hand-over from ending.
    let frozen = net.freeze(1);
    let mut leave = sandbox.spawn(&format!("leave {}", on(0)));
    let is_leaving = || text(&sandbox.run(&format!("status {}", on(0))).stdout).contains("leaving");
    wait_until("the node is leaving", is_leaving);
    leave.signal(Signal::INT);
    assert_eq!(leave.wait().code(), Some(130));
    wait_until("the node has given up leaving", || !is_leaving());
    drop(frozen);
    assert_eq!(running(&net.run("status")), [0, 1]);
}

#[test]
fn a_repair_rate_of_zero_is_refused() {
    let sandbox = Sandbox::new();
    assert_mentions(&sandbox.error(&format!("start {LOOPBACK} --repair-rate 0")), &["repair rate of 0"]);
    std::fs::write(sandbox.path("skep.toml"), "scrub_rate = \"2MB/s\"\nrepair_rate = 0\n").unwrap();
    assert_mentions(&sandbox.error(&format!("start {LOOPBACK} --config skep.toml")), &["line 2", "repair rate of 0"]);
    let _node = sandbox.start(&format!("{LOOPBACK} --repair-rate 1MB/s --scrub-rate 0"));
}
