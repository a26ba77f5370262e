//! Simulations side by side. Each has one thread to itself, which keeps it deterministic.

use parking_lot::Mutex;

/// Gives each job to `work`, on a thread for each core, and returns when all are done.
pub(crate) fn on_all_cores<J>(jobs: impl Iterator<Item = J> + Send, work: impl Fn(J) + Sync) {
    let jobs = Mutex::new(jobs);
    let take_jobs = || std::iter::from_fn(|| jobs.lock().next()).for_each(&work);
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..cores).for_each(|_| drop(scope.spawn(take_jobs))));
}
