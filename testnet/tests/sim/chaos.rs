//! Random mixes of all faults, and the checks that judge them.

use std::collections::BTreeSet;

use skep_testnet::chaos::{Subject, run_seed, run_seed_beyond_promise, run_seeds};

/// `SKEP_SEEDS=A..B` runs other seeds.
#[test]
fn nothing_acknowledged_is_lost_in_random_mixes_of_faults() {
    let seeds = std::env::var("SKEP_SEEDS").unwrap_or("0..16".into());
    let (first, end) = seeds.split_once("..").unwrap();
    let report = run_seeds(first.parse().unwrap()..end.parse().unwrap(), || ());
    assert!(report.passed(), "{report}");
    println!("{report}");
    if report.seeds >= 16 {
        assert_eq!(report.counts.faults.len(), 15, "some fault never happened: {report}");
        assert_eq!(report.counts.acknowledged.len(), 10, "some operation never succeeded: {report}");
    }
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(run_seed(1), run_seed(1));
}

#[test]
fn losses_beyond_the_promise_fail_the_check_of_each_kind_of_data() {
    let outcome = run_seed_beyond_promise(0);
    let subjects: BTreeSet<Subject> = outcome.violations.iter().map(|violation| violation.subject).collect();
    assert_eq!(subjects, [Subject::Uploads, Subject::Ledger, Subject::Drive].into(), "{outcome}");
    let printed = outcome.to_string();
    assert!(printed.contains("seed 0 FAILED") && printed.contains("FAULT roll-back of node 0"), "{printed}");
}
