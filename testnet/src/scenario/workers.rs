//! Runs simulated networks, one to a core.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use skep_coding::keccak256;

use super::ScenarioError;
use super::backend::Result;

pub(super) fn seed_of_run(seed: u64, run: usize) -> u64 {
    u64::from_be_bytes(keccak256(&[&seed.to_be_bytes(), &(run as u64).to_be_bytes()]).as_chunks().0[0])
}

pub(super) fn in_virtual_time<T>(run: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.map_err(ScenarioError::failed)?.block_on(run)
}

/// The results in the order of the jobs. No job starts after one has failed.
pub(super) fn in_parallel<J: Sync, T: Send>(
    jobs: &[J],
    run: impl Fn(&J) -> Result<T> + Sync,
    progress: impl Fn() + Sync,
) -> Result<Vec<T>> {
    let has_failed = AtomicBool::new(false);
    let results = Mutex::new(BTreeMap::new());
    let unstarted = jobs.iter().enumerate().take_while(|_| !has_failed.load(Ordering::Relaxed));
    crate::parallel::on_all_cores(unstarted, |(index, job)| {
        let result = run(job);
        has_failed.fetch_or(result.is_err(), Ordering::Relaxed);
        results.lock().insert(index, result);
        progress();
    });
    results.into_inner().into_values().collect()
}
