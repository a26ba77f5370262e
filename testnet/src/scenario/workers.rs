//! Runs simulated networks, one to a core.

use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use skep_coding::keccak256;

use super::ScenarioError;
use super::stage::Done;

pub(super) fn seed_of_run(seed: u64, run: usize) -> u64 {
    u64::from_be_bytes(keccak256(&[&seed.to_be_bytes(), &(run as u64).to_be_bytes()]).as_chunks().0[0])
}

pub(super) fn in_virtual_time<T>(run: impl Future<Output = Done<T>>) -> Done<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.map_err(ScenarioError::failed)?.block_on(run)
}

/// The results in the order of the jobs. No job starts after one has failed.
pub(super) fn in_parallel<J: Sync, T: Send>(
    jobs: &[J],
    run: impl Fn(&J) -> Done<T> + Sync,
    progress: impl Fn() + Sync,
) -> Done<Vec<T>> {
    let (next, results) = (AtomicUsize::new(0), Mutex::new(Vec::new()));
    let work = || {
        loop {
            let index = next.fetch_add(1, Ordering::Relaxed);
            let Some(job) = jobs.get(index) else { return };
            let result = run(job);
            if result.is_err() {
                next.store(jobs.len(), Ordering::Relaxed);
            }
            results.lock().push((index, result));
            progress();
        }
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..cores.min(jobs.len())).for_each(|_| drop(scope.spawn(work))));
    let mut results = results.into_inner();
    results.sort_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}
