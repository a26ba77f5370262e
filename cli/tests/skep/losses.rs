//! The main job: put a file, lose nodes, get it back.

use serde_json::Value;

use crate::support::{Sandbox, assert_mentions, root_holder, running};

#[test]
fn every_survivor_reads_after_the_uploader_and_the_root_holder_die() {
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 8");
    let data = sandbox.file("in", 2_000_000, 1);
    let holder = root_holder(&net.run("status"), &sandbox.line("hash in --level none"));
    let uploader = (holder + 1) % 8;
    // With no parity, only the copies can save the file.
    let reference = sandbox.line(&format!("put in --level none --data-dir net/node-{uploader}"));
    let survivors = running(&net.kill(&[uploader, holder]));
    assert_eq!(survivors.len(), 6);
    for index in survivors {
        assert!(sandbox.run(&format!("get {reference} --no-cache --data-dir net/node-{index}")).stdout == data);
    }
}

#[test]
fn parity_outlives_five_of_sixteen_nodes_and_a_plain_file_does_not() {
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 16 --copies 1 --cache 0 --grace 1h");
    let data = sandbox.file("safe", 3_000_000, 2);
    let _ = sandbox.file("plain", 1_000_000, 3);
    let safe = sandbox.line("put safe --level paranoid --data-dir net/node-0");
    let plain = sandbox.line("put plain --level none --data-dir net/node-0");

    let members = net.run("status");
    let safe_root = root_holder(&members, &safe);
    let plain_root = root_holder(&members, &plain);
    assert_ne!(safe_root, plain_root, "these seeds put the roots on different nodes");
    let mut victims = vec![safe_root];
    victims.extend((0..16).filter(|index| ![safe_root, plain_root].contains(index)).take(4));
    let survivors = running(&net.kill(&victims));
    assert_eq!(survivors.len(), 11);
    let reader = format!("--data-dir net/node-{}", survivors[0]);

    for strategy in ["prox", "race"] {
        let report = sandbox.json(&format!("get {safe} -o {strategy} --strategy {strategy} {reader}"));
        assert!(sandbox.read(strategy) == data);
        assert!(report["chunks_rebuilt"].as_u64().unwrap() > 0, "{report}");
        assert_eq!(report["root_from_replica"], true);
    }
    assert_mentions(&sandbox.error(&format!("get {safe} -o out --no-fallback {reader}")), &["--no-fallback"]);

    let failure: Value = serde_json::from_str(&sandbox.error(&format!("get {plain} -o out --json {reader}"))).unwrap();
    let [start, end] = ["start", "end"].map(|side| failure["lost"][side].as_u64().unwrap());
    assert!(start < end && end <= 1_000_000);
    assert_mentions(failure["error"].as_str().unwrap(), &["bytes", &start.to_string(), &(end - 1).to_string()]);
    sandbox.error(&format!("get {plain} -o out --range {start}-{start} {reader}"));
    assert_eq!(sandbox.list("."), ["net", "plain", "prox", "race", "safe"]);
}
