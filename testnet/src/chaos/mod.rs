//! Random mixes of every fault on the simulator, while users store, list and remove.
//!
//! A seed decides a small network and all that happens to it. A few rounds of faults each end in a healing, after which
//! the network must converge on what it has acknowledged. `budget` keeps the losses within what Skep survives, and
//! `uploads`, `ledger` and `drive` each keep a model of one kind of data.

mod budget;
mod drive;
mod faults;
mod history;
mod ledger;
mod machines;
mod panics;
mod report;
mod run;
mod upload;
mod uploads;

use std::ops::Range;

use parking_lot::Mutex;
pub use report::{Counts, Outcome, Report, Subject, Violation};
use run::Ending;

/// Runs these seeds on all cores, and calls `progress` after each.
pub fn run_seeds(seeds: Range<u64>, progress: impl Fn() + Sync) -> Report {
    let report = Mutex::new(Report::default());
    crate::parallel::on_all_cores(seeds, |seed| {
        let outcome = run_seed(seed);
        report.lock().add(outcome);
        progress();
    });
    report.into_inner()
}

/// Runs one seed, which goes the same way every time.
pub fn run_seed(seed: u64) -> Outcome {
    run::run(seed, Ending::WithinPromise)
}

/// Runs one seed, and then puts every disk back to how it began. The checks must fail.
#[doc(hidden)]
pub fn run_seed_beyond_promise(seed: u64) -> Outcome {
    run::run(seed, Ending::LoseEverything)
}
