//! `skep testnet demo`.

use std::io::{BufRead, BufReader};

use rustix::process::Signal;

use crate::support::{Sandbox, assert_mentions, processes_in, wait_until};

#[test]
fn the_demo_shows_parity_saving_a_file() {
    let sandbox = Sandbox::new();
    sandbox.file("in", 1_000_000, 1);
    let summary = sandbox.json("testnet demo in");
    let killed = summary["killed"].as_array().unwrap();
    assert!(killed.contains(&summary["uploader"]) && killed.contains(&summary["root_holder"]));

    let readings = summary["readings"].as_array().unwrap();
    assert_eq!(readings.len(), 25);
    for reading in readings {
        let uses_parity = reading["fallback"] == true || reading["strategy"] == "prox" || reading["strategy"] == "race";
        if reading["level"] == "none" || !uses_parity {
            assert_eq!(reading["verdict"], "lost", "{reading}");
        } else if reading["level"] == "paranoid" {
            assert_eq!(
                (&reading["verdict"], &reading["root_from_replica"]),
                (&"read".into(), &true.into()),
                "{reading}"
            );
            assert!(reading["chunks_rebuilt"].as_u64().unwrap() > 0);
        }
    }
    assert_eq!((sandbox.list("."), processes_in(&sandbox.path(""))), (vec!["in".into()], 0));
}

#[test]
fn the_demo_fails_when_nothing_survives() {
    let sandbox = Sandbox::new();
    sandbox.file("in", 300_000, 2);
    assert_mentions(&sandbox.error("testnet demo in --kill 31"), &["no level survived"]);
}

#[test]
fn no_node_outlives_the_demo() {
    for signal in [Signal::INT, Signal::KILL] {
        let sandbox = Sandbox::new();
        let mut demo = sandbox.spawn("testnet demo");
        let mut line = String::new();
        BufReader::new(demo.0.stderr.as_mut().unwrap()).read_line(&mut line).unwrap();
        assert_mentions(&line, &["Started 32 nodes"]);
        assert!(processes_in(&sandbox.path("")) > 0);
        demo.signal(signal);
        assert!(!demo.wait().success());
        wait_until("the nodes have gone", || processes_in(&sandbox.path("")) == 0);
        assert!(signal == Signal::KILL || sandbox.list(".").is_empty());
    }
}
