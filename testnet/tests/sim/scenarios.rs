//! Scenario files: their mistakes, their faults, and their replay.

use skep_testnet::scenario::{MetricName, Outcome, PointOutcome, Scenario, ScenarioError};

const SMALL: &str = "[network]\nnodes = 8\ncopies = 2\ngrace = \"10s\"\n[workload]\nfiles = 4\nsize = \"20kB\"\n";

fn simulate(text: &str, seed: u64) -> Outcome {
    Scenario::parse(text).unwrap().simulate(Some(seed), || ()).unwrap()
}

fn metric(outcome: &Outcome, name: MetricName) -> f64 {
    outcome.points[0].metrics[&name].value
}

#[test]
fn every_shipped_scenario_is_valid() {
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/scenarios")).unwrap();
    let texts: Vec<String> = files.map(|file| std::fs::read_to_string(file.unwrap().path()).unwrap()).collect();
    assert!(texts.len() >= 7);
    texts.iter().for_each(|text| assert_eq!(Scenario::parse(text).err(), None));
}

#[test]
fn a_mistake_names_its_line_and_the_nearest_valid_name() {
    let cases = [
        ("levle = \"none\"", 8, "did you mean `level`?"),
        ("level = \"paranoyd\"", 8, "paranoid"),
        ("reads = 0", 8, "from 1 to"),
        ("[[event]]\nfault = \"crsh\"", 9, "did you mean `crash`?"),
        ("[[event]]\nfault = \"crash\"\nshar = 0.5", 10, "did you mean `share`?"),
        ("[[event]]\nfault = \"crash\"\nshare = 50", 10, "from 0 to 1"),
        ("\n[[event]]\nfault = \"crash\"", 9, "exactly one of"),
        ("[[event]]\nfault = \"heal\"\nrate = 0.1", 8, "takes no `rate`"),
        ("[sweep]\n\nworkload.stratgy = [\"data\"]", 10, "did you mean `strategy`?"),
        ("[[event]]\nfault = \"rot\"\n[sweep]\nevent.rott.rate = [0.1]", 11, "did you mean `rot`?"),
        ("[[site]]\nnat = \"coen\"", 9, "did you mean `cone`?"),
        ("[[site]]\nup = 10", 9, "like 10Mbit"),
        ("[[site]]\ncount = 7", 1, "the sites hold 7 nodes"),
        ("reader = 8", 5, "one of the 8 nodes"),
        ("[[site]]\ncount = 8\n[sweep]\nsite.1.up = [\"1Mbit\"]", 11, "numbered from 0"),
        ("[[expect]]\nmetric = \"availabilty\"", 9, "did you mean `availability`?"),
        ("[[expect]]\nmetric = \"hops\"", 8, "needs `at_least`"),
        ("[[expect]]\nmetric = \"availability\"\nmatches_theory = true", 8, "theory only for"),
        (
            "[sweep]\nworkload.reads = [1]\n[[expect]]\nmetric = \"hops\"\nat_most = 1\nwhen = { workload.reads = 2 }",
            10,
            "no point",
        ),
    ];
    for (addition, expected_line, words) in cases {
        let Err(ScenarioError::Invalid { line, message }) = Scenario::parse(&format!("{SMALL}{addition}")) else {
            panic!("{addition:?} was accepted");
        };
        assert!(line == expected_line && message.contains(words), "{addition:?} gave line {line}: {message}");
    }
}

#[test]
fn each_fault_leaves_its_trace() {
    let calm = simulate(&format!("duration = \"5m\"\n{SMALL}"), 1);
    let traces = [
        ("crash\"\ncount = 1", MetricName::RepairMb),
        ("crash\"\nprefix = \"0\"", MetricName::Availability),
        ("leave\"\nnodes = [2]", MetricName::TableSize),
        ("join\"\ncount = 2", MetricName::TableSize),
        ("wipe\"\nshare = \"25%\"", MetricName::RepairMb),
        ("churn\"\nsession = \"3m\"\nshape = 0.7\nuntil = \"4m\"", MetricName::RepairMb),
        ("churn\"\nsession = \"3m\"\ndowntime = \"40s\"\nuntil = \"4m\"", MetricName::RepairMb),
        ("partition\"\nshare = 0.5", MetricName::TableSize),
        ("vanish\"\ncount = 1", MetricName::RepairMb),
        ("lose-chunks\"\nrate = 0.1", MetricName::RepairMb),
        ("lose-roots\"", MetricName::RepairMb),
        ("rot\"\nrate = 0.1", MetricName::RepairMb),
        ("routing-gaps\"\nrate = 0.3", MetricName::TableSize),
        ("congest\"\nshare = 1\nbandwidth = \"100kB\"", MetricName::LatencyP50Ms),
        ("slow\"\ncount = 4\ndelay = \"100ms\"", MetricName::LatencyP99Ms),
        ("heavy-tail\"\ndelay = \"20ms\"\nshape = 1.5", MetricName::LatencyP50Ms),
        ("withhold\"\nshare = 1", MetricName::Availability),
        ("lie\"\ncount = 3", MetricName::TableSize),
    ];
    for (fault, trace) in traces {
        let outcome = simulate(&format!("duration = \"5m\"\n{SMALL}[[event]]\nfault = \"{fault}"), 1);
        assert_ne!(metric(&outcome, trace), metric(&calm, trace), "{fault}");
    }
    let back = "[[event]]\nfault = \"crash\"\ncount = 4\n[[event]]\nat = \"2s\"\nfault = \"restart\"\ncount = 4";
    let outcome = simulate(&format!("duration = \"1m\"\n{SMALL}{back}"), 1);
    assert_eq!([MetricName::Healthy, MetricName::RepairMb].map(|name| metric(&outcome, name)), [1.0, 0.0]);
}

#[test]
fn each_fault_of_a_disk_leaves_its_trace_and_heals() {
    let event = |at: &str, fault: &str| format!("[[event]]\nat = \"{at}\"\nfault = {fault}\n");
    let run = |events: &[String]| simulate(&format!("duration = \"20m\"\n{SMALL}{}", events.concat()), 1);
    let moved = |events: &[String]| metric(&run(events), MetricName::RepairMb);
    let ruined = run(&[event("1s", "\"bad-sector\"\nsectors = 1000\nshare = 1.0")]);
    assert_eq!(metric(&ruined, MetricName::Availability), 0.0);
    for fault in ["\"power-cut\"", "\"roll-back\""] {
        let outcome = run(&[event("1s", &format!("{fault}\nnodes = [1]")), event("10m", "\"restart\"\nnodes = [1]")]);
        assert_eq!(metric(&outcome, MetricName::Availability), 1.0, "{fault}");
        assert!(metric(&outcome, MetricName::RepairMb) > 0.0, "{fault}");
    }
    // Nothing can be restored onto disks that take no write.
    let crash = event("2s", "\"crash\"\nnodes = [1]");
    for fault in ["disk-full", "read-only", "disk-hangs"] {
        let fault = event("1s", &format!("\"{fault}\"\nshare = 1.0"));
        assert_eq!(moved(&[fault.clone(), crash.clone(), event("20m", "\"heal\"")]), 0.0, "{fault}");
        let healed = run(&[fault.clone(), crash.clone(), event("5m", "\"heal\"")]);
        assert_eq!(metric(&healed, MetricName::Healthy), 1.0, "{fault}");
    }
    for fault in ["\"fsync-fails\"", "\"clock-jump\"\nby = \"-30days\""] {
        let outcome = run(&[event("1s", &format!("{fault}\nshare = 1.0")), crash.clone()]);
        assert_eq!(metric(&outcome, MetricName::Healthy), 1.0, "{fault}");
    }
}

#[test]
fn a_vanished_node_reappears() {
    let events = "[[event]]\nfault = \"vanish\"\ncount = 3\n[[event]]\nat = \"1m\"\nfault = \"reappear\"\ncount = 3";
    let links = |text: &str| metric(&simulate(&format!("duration = \"5m\"\n{SMALL}{text}"), 1), MetricName::TableSize);
    assert_eq!(links(events), links(""));
}

#[test]
fn sites_give_their_delay_and_uplink_even_after_a_heal_and_the_rest_is_refused() {
    let pair =
        "[network]\ncopies = 1\n[workload]\nsize = \"200kB\"\n[[event]]\nfault = \"heal\"\n[[site]]\ncount = 2\n";
    let read_ms = |point: &PointOutcome| point.metrics[&MetricName::LatencyP50Ms].value;
    let delayed = simulate(&format!("{pair}[sweep]\nsite.delay = [0, \"100ms\"]"), 1);
    assert!(read_ms(&delayed.points[0]) < 100.0 && read_ms(&delayed.points[1]) >= 400.0);
    assert!(read_ms(&simulate(&format!("{pair}up = \"400kbit\""), 1).points[0]) >= 1000.0);
    for (key, value) in [("nat", "\"cone\""), ("loss", "\"1%\""), ("down", "\"1Mbit\""), ("nodes", "2")] {
        let refusal = Scenario::parse(&format!("{pair}{key} = {value}")).unwrap().simulate(None, || ()).err();
        assert_eq!(refusal, Some(ScenarioError::NotSimulated(format!("`site.{key}`"))));
    }
}

#[test]
fn a_seed_replays_a_run_and_another_does_not() {
    let text = format!(
        "runs = 2\n{SMALL}encrypt = true\nsample_every = \"1m\"\n[[event]]\nfault = \"heavy-tail\"\ndelay = \"9ms\"\n\
         shape = 1.5\n[[event]]\nfault = \"churn\"\nsession = \"4m\"\nuntil = \"3m\"\n[sweep]\nworkload.strategy = [\"prox\", \"race\"]"
    );
    let [first, again, other] = [7, 7, 8].map(|seed| serde_json::to_string(&simulate(&text, seed).points).unwrap());
    assert!(first == again && first != other);
}

#[test]
fn expectations_can_pass_and_fail() {
    let text = "[network]\nnodes = 2\ncopies = 1\nrepair = false\n[workload]\nfiles = 150\nsize = \"16kB\"\ncheck = false\n\
                [[event]]\nfault = \"lose-chunks\"\nrate = 0.45\n[[expect]]\nmetric = \"availability\"\n";
    assert!(simulate(&format!("{text}matches_theory = true"), 1).passed);
    for wrong in ["at_least = 0.9", "at_most = 0.2"] {
        assert!(!simulate(&format!("{text}{wrong}"), 1).passed, "{wrong}");
    }
}
