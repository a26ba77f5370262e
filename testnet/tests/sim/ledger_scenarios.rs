//! Scenario files about ledgers.

use std::path::Path;

use skep_testnet::report;
use skep_testnet::scenario::{MetricName, Outcome, Scenario, ScenarioError};

const TINY: &str = "[ledger]\nk = 8\nkeep = 2\ngroup_size = \"40kB\"\n\
                    [availability]\nnodes = [5, 3]\nruns = 2\nledgers = 12\n\
                    [load]\nnodes = 8\ngroups = 4\nreads = 10\n";

fn simulate(text: &str, seed: u64) -> Outcome {
    Scenario::parse(text).unwrap().simulate(Some(seed), || ()).unwrap()
}

#[test]
fn reads_need_k_fragments_and_low_storage_nodes_share_the_load() {
    let outcome = simulate(TINY, 1);
    let metric = |point: usize, name| outcome.points[point].metrics[&name];
    let rows: Vec<String> = report::table(&outcome)[1..].iter().map(|row| row[..2].join(" ")).collect();
    assert_eq!(rows, ["coded 3", "coded 5", "replicated (model) 3", "replicated (model) 5", "low-storage 8", "full 2"]);
    let reads = [0, 1, 4, 5].map(|point| metric(point, MetricName::Availability).counts.unwrap());
    assert_eq!(reads, [(0, 24), (24, 24), (10, 10), (10, 10)]);
    for (point, disk, served) in [(4, 25.0, 12.5), (5, 100.0, 50.0)] {
        assert!((disk..disk * 1.4).contains(&metric(point, MetricName::DiskPercent).value));
        assert!((served..served * 1.1).contains(&metric(point, MetricName::ServedPercent).value));
        assert!(outcome.points[point].served_percent[0] > 0.0, "a node served nothing");
    }
    let plots: Vec<String> = report::plots(&outcome).unwrap().into_iter().map(|plot| plot.name).collect();
    assert_eq!(plots, ["availability-by-nodes", "load-on-each-node"]);
}

#[test]
fn a_geometric_r_follows_the_formula_and_a_seed_replays_it() {
    let expect = "[[expect]]\nmetric = \"availability\"\nwhen = { storage = \"coded\", nodes = 3 }\n";
    let text = TINY.replace("runs", "geometric = true\nruns");
    let text = format!("{text}{expect}matches_theory = true\n{expect}at_least = 0.95\n");
    let [first, again, other] = [7, 7, 8].map(|seed| simulate(&text, seed));
    assert_eq!(first.verdicts.iter().map(|verdict| verdict.passed).collect::<Vec<_>>(), [true, false]);
    assert!(first.points[0].metrics[&MetricName::Availability].value > 0.0);
    assert!(!first.passed && first == again && first.points != other.points);
}

#[test]
fn a_mistake_names_its_line() {
    let expect = "reads = 10\n[[expect]]\nmetric = \"availability\"\nmatches_theory = true";
    let cases = [
        ("[ledger]", "[ledgr]", 1, "did you mean `ledger`?"),
        ("keep =", "kep =", 3, "did you mean `keep`?"),
        ("keep = 2", "keep = 9", 1, "from 1 to k"),
        ("\"40kB\"", "7", 1, "group size"),
        ("[5, 3]", "[]", 5, "a list of `nodes`"),
        ("[5, 3]", "[5000]", 6, "from 1 to 250"),
        ("nodes = 8", "nodes = 7", 9, "a multiple of `k`"),
        ("reads = 10", expect, 13, "theory only for"),
        ("reads = 10", &format!("{expect}\nwhen = {{ storge = \"coded\" }}"), 13, "did you mean `storage`?"),
    ];
    for (right, wrong, expected_line, words) in cases {
        let Err(ScenarioError::Invalid { line, message }) = Scenario::parse(&TINY.replace(right, wrong)) else {
            panic!("{wrong:?} was accepted");
        };
        assert!(line == expected_line && message.contains(words), "{wrong:?} gave line {line}: {message}");
    }
    let huge = TINY.replace("40kB", "1MB").replace("groups = 4", "groups = 1000");
    assert!(Scenario::parse(&huge).is_err_and(|error| error.to_string().contains("over 1 GiB")));
}

#[tokio::test]
async fn real_processes_refuse_it_by_name() {
    let outcome = Scenario::parse(TINY).unwrap().perform(Path::new("skep"), None, || ()).await;
    assert_eq!(outcome, Err(ScenarioError::Unsupported("`[ledger]`".into())));
}
