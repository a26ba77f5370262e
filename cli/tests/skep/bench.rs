//! `skep testnet bench`.

use serde_json::Value;

use crate::support::{Sandbox, assert_mentions, processes_in};

fn samples(report: &Value, name: &str) -> Vec<f64> {
    let row = report["rows"].as_array().unwrap().iter().find(|row| row["name"] == name);
    row.map_or_else(Vec::new, |row| serde_json::from_value(row["samples"].clone()).unwrap())
}

#[test]
fn the_bench_measures_every_part_and_leaves_nothing() {
    let sandbox = Sandbox::new();
    let report = sandbox.json("testnet bench --size 600kB --runs 1 --small 5 --idle 100ms");
    let metered = usize::from(cfg!(target_os = "linux"));
    let counts = [
        ("idle: memory of a node", 12 * metered),
        ("idle: anonymous memory of a node", 12 * metered),
        ("upload", 1),
        ("upload: CPU", metered),
        ("download NONE", 1),
        ("download DATA: first byte", 1),
        ("download PROX", 1),
        ("download RACE", 1),
        ("1 kB put", 5),
        ("1 kB get: 99th percentile", 1),
        ("peak memory of a node", 12 * metered),
        ("loss: damaged to intact", 1),
        ("scale 10x: peak memory of the reader", metered),
        ("scale: ratio of upload times", 1),
        ("distant: download", 1),
    ];
    for (name, count) in counts {
        assert_eq!(samples(&report, name).len(), count, "{name}: {report}");
    }
    assert_eq!(samples(&report, "loss: address space killed"), [9.375]);
    assert!(samples(&report, "loss: data chunks rebuilt")[0] > 0.0);
    assert!(samples(&report, "distant: through the relay")[0] > 0.6);
    assert_eq!((sandbox.list(".").len(), processes_in(&sandbox.path(""))), (0, 0));
}

#[test]
fn the_bench_measures_running_nodes_and_says_what_it_skips() {
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 2");
    let nodes = net.run("status");
    let first = &nodes[0].api;
    let second = &nodes[1].api;
    let report = sandbox.json(&format!("testnet bench --size 50kB --runs 2 --small 3 --api {first} --api {second}"));
    let counts = ["download RACE", "1 kB get", "upload: CPU", "loss: intact"].map(|name| samples(&report, name).len());
    assert_eq!(counts, [2, 3, 0, 0]);
    assert_mentions(&report["notes"].to_string(), &["unavailable", "under 5 nodes", "Skipped loss", "Skipped distant"]);

    let report = sandbox.json(&format!("--api {first} testnet bench --only small --small 1 --pid {}", nodes[0].pid));
    assert_eq!(samples(&report, "peak memory of a node").len(), usize::from(cfg!(target_os = "linux")));
    assert_mentions(&report["notes"].to_string(), &["no read was cold"]);
}
