//! Scenario files: their mistakes, their faults, and their replay.

use skep_testnet::scenario::{MetricName, Outcome, Scenario, ScenarioError};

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
