//! `skep testnet run`, and `skep plan`.

use serde_json::Value;

use crate::netns::has_lab;
use crate::support::{Sandbox, assert_mentions, processes_in};

const CRASH: &str = "[network]\nnodes = 8\ncopies = 1\n[workload]\nfiles = 40\nsize = \"8kB\"\n\
                     [[event]]\nfault = \"crash\"\ncount = 4\n";

fn with_scenario(text: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    std::fs::write(sandbox.path("s.toml"), text).unwrap();
    sandbox
}

#[test]
fn the_two_back_ends_agree() {
    let sandbox = with_scenario(CRASH);
    let availability = |outcome: Value| outcome["points"][0]["metrics"]["availability"].clone();
    let [real, simulated] = ["", " --sim"].map(|how| availability(sandbox.json(&format!("testnet run s.toml{how}"))));
    let number = |value: &Value| value.as_f64().unwrap();
    let interval = number(&simulated["interval"][0])..=number(&simulated["interval"][1]);
    assert!(interval.contains(&number(&real["value"])) && *interval.end() < 1.0, "{real} {simulated}");
    assert_eq!(processes_in(&sandbox.path("")), 0);
}

#[test]
fn real_processes_take_every_fault_that_suits_them() {
    let faults = ["join\"\ncount = 1", "leave\"\nnodes = [0]", "wipe\"\nnodes = [1]", "restart\"\nnodes = [2]"];
    let events: String = faults.iter().map(|fault| format!("[[event]]\nfault = \"{fault}\n")).collect();
    let outcome = with_scenario(&format!("[network]\nnodes = 4\n{events}")).json("testnet run s.toml");
    let metrics = &outcome["points"][0]["metrics"];
    assert_eq!((&metrics["availability"]["value"], &metrics["table_size"]["value"]), (&1.0.into(), &3.0.into()));
}

#[test]
fn real_processes_are_slowed_and_congested_until_healed() {
    if !has_lab() {
        return;
    }
    let read_ms = |network: &str, events: &str| {
        let text = format!("{network}\n[workload]\nsize = \"200kB\"\nreader = 0\n[[event]]\n{events}");
        let sandbox = with_scenario(&text);
        let outcome = sandbox.json("testnet run s.toml");
        assert_eq!(processes_in(&sandbox.path("")), 0);
        outcome["points"][0]["metrics"]["latency_p50_ms"]["value"].as_f64().unwrap()
    };
    // The reader needs about half of the chunks from the other node.
    let pair = "[network]\nnodes = 2\ncopies = 1";
    let slow = "fault = \"slow\"\nnodes = [1]\ndelay = \"1s\"";
    assert!(read_ms(pair, slow) >= 2000.0);
    assert!(read_ms(pair, &format!("{slow}\n[[event]]\nfault = \"heal\"")) < 2000.0);
    let one_home = "[network]\ncopies = 1\n[[site]]\nnat = \"cone\"\nnodes = 2";
    assert!(read_ms(one_home, "fault = \"congest\"\nnodes = [1]\nbandwidth = \"40kB\"") >= 1500.0);
}

#[test]
fn a_real_partition_hides_files() {
    if !has_lab() {
        return;
    }
    let text = "[network]\nnodes = 2\ncopies = 1\n[workload]\nlevel = \"none\"\ncheck = false\n\
                [[event]]\nfault = \"partition\"\nnodes = [1]";
    let outcome = with_scenario(text).json("testnet run s.toml");
    assert_eq!(outcome["points"][0]["metrics"]["availability"]["value"], 0.0);
}

#[test]
fn a_failed_expectation_sets_the_exit_code_and_is_still_reported() {
    let sandbox =
        with_scenario(&format!("title = \"<b>\"\n{CRASH}[[expect]]\nmetric = \"availability\"\nat_least = 1"));
    let (code, outcome) = sandbox.verdict("testnet run s.toml --sim --report out.html --csv out.csv");
    assert_eq!((code, &outcome["passed"]), (3, &false.into()));
    let page = String::from_utf8(sandbox.read("out.html")).unwrap();
    assert!(page.contains("<svg") && page.contains("&lt;b&gt;") && !sandbox.read("out.csv").is_empty());
    assert_eq!(sandbox.verdict("testnet run s.toml --sim"), (code, outcome));
}

#[test]
fn what_real_processes_cannot_do_is_refused_by_name() {
    let sandbox = with_scenario("[network]\nnodes = 3\n[[event]]\nfault = \"lie\"\ncount = 1");
    assert_mentions(&sandbox.error("testnet run s.toml"), &["`lie`", "--sim"]);
    assert_mentions(&with_scenario("[network]\nnodse = 3").error("testnet run s.toml"), &["line 2", "`nodes`"]);
}

#[test]
fn the_plan_names_every_level() {
    let plan = Sandbox::new().run("plan --size 10MB --nodes 20 --survive 2");
    assert!(plan.status.success());
    assert_mentions(&crate::support::text(&plan.stdout), &["none", "medium", "strong", "insane", "paranoid"]);
}

#[test]
fn the_ledger_plan_gives_the_papers_figures() {
    let plan = |arguments: &str| Sandbox::new().run(&format!("plan ledger {arguments}"));
    let text = crate::support::text(&plan("--geometric --nodes 37").stdout);
    assert_mentions(&text, &["4.82e-5", "3.92e-3", "5 full nodes makes 100 low-storage nodes", "5.00%"]);
    let fewest: serde_json::Value = serde_json::from_slice(&plan("--geometric --failure 5e-6 --json").stdout).unwrap();
    assert_eq!([&fewest["coded"]["nodes"], &fewest["replicated"]["nodes"]], [40, 238]);
    assert_mentions(&Sandbox::new().error("plan ledger --keep 101 --nodes 5"), &["from 1 to k fragments"]);
}
