//! Carries out requests without keeping fuser's thread waiting on a disk or a device.

use std::sync::Arc;

use futures::FutureExt;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

/// Each holds at most one transfer. With this many under way, further requests stay in the kernel.
const MOST_TASKS: u32 = 128;

#[derive(Clone)]
pub(super) struct Tasks {
    runtime: Handle,
    permits: Arc<Semaphore>,
}

impl Tasks {
    pub fn new() -> Tasks {
        Tasks { runtime: Handle::current(), permits: Arc::new(Semaphore::new(MOST_TASKS as usize)) }
    }

    /// Runs `work` here until it first has to wait, and then as a task. Most reads and writes never wait, and so cost
    /// no switch of threads. Those that do have joined their file's queue by then, in the order in which they came.
    pub fn run(&self, work: impl Future<Output = ()> + Send + 'static) {
        let permit = futures::executor::block_on(self.permits.clone().acquire_owned());
        let mut work = Box::pin(work.map(|()| drop(permit)));
        let _in_runtime = self.runtime.enter();
        if work.as_mut().now_or_never().is_none() {
            self.runtime.spawn(work);
        }
    }

    pub async fn finished(&self) {
        drop(self.permits.acquire_many(MOST_TASKS).await);
    }
}
