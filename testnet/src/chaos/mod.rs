//! Random mixes of every fault on the simulator, while users store, list and remove.
//!
//! A seed decides a small network and all that happens to it. A few rounds of faults each end in a healing, after which
//! the network must converge on what it has acknowledged. `promise` keeps the losses within what Skep survives, and
//! `uploads`, `ledger` and `drive` each keep a model of one kind of data.

mod drive;
mod faults;
mod history;
mod ledger;
mod machines;
mod panics;
mod promise;
mod report;
mod run;
mod upload;
mod uploads;

use std::ops::Range;

use bytes::Bytes;
use parking_lot::Mutex;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
pub use report::{Counts, Outcome, Report, Subject, Violation};
use run::Ending;

/// Runs these seeds on all cores, and calls `progress` after each.
pub fn run_seeds(seeds: Range<u64>, progress: impl Fn() + Sync) -> Report {
    let waiting = Mutex::new(seeds);
    let next = || waiting.lock().next();
    let report = Mutex::new(Report::default());
    let work = || {
        while let Some(seed) = next() {
            let outcome = run_seed(seed);
            report.lock().add(outcome);
            progress();
        }
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..cores).for_each(|_| drop(scope.spawn(work))));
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

fn random_bytes(seed: u64, length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    ChaCha8Rng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes.into()
}
