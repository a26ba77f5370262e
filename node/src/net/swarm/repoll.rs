//! Spares a connection's task needless trips through the scheduler.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use futures::task::AtomicWaker;

/// Polls `future` again at once when it wakes itself, as a stream and its muxer do for every frame. Left to tokio, each
/// such wake would requeue the task and rouse another worker thread.
pub(crate) async fn repoll<T>(future: impl Future<Output = T>) -> T {
    /// After this many polls in a row, other tasks get their turn.
    const MOST_POLLS: usize = 8;
    const POLLING: u8 = 1;
    const WOKEN: u8 = 2;

    #[derive(Default)]
    struct Wakes {
        state: AtomicU8,
        task: AtomicWaker,
    }

    impl Wake for Wakes {
        fn wake(self: Arc<Self>) {
            if self.state.fetch_or(WOKEN, Ordering::AcqRel) & POLLING == 0 {
                self.task.wake();
            }
        }
    }

    let wakes = Arc::new(Wakes::default());
    let waker = Waker::from(wakes.clone());
    let mut future = pin!(future);
    poll_fn(|cx| {
        wakes.task.register(cx.waker());
        for _ in 0..MOST_POLLS {
            wakes.state.swap(POLLING, Ordering::AcqRel);
            let poll = future.as_mut().poll(&mut Context::from_waker(&waker));
            if poll.is_ready() || wakes.state.swap(0, Ordering::AcqRel) & WOKEN == 0 {
                return poll;
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}
