//! Polls a part of a task only when that part has been woken.
//!
//! A connection's task is woken for every packet, and would otherwise poll each of its timers, flags and protocols.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use parking_lot::Mutex;

struct WakeFlag {
    is_woken: AtomicBool,
    /// Not an `AtomicWaker`, which a late wake would leave empty with the flag down.
    task: Mutex<Waker>,
}

impl Wake for WakeFlag {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.is_woken.store(true, Ordering::Release);
        self.task.lock().wake_by_ref();
    }
}

/// The part must stay in one task.
pub(crate) struct WakeFilter<T> {
    part: T,
    flag: Arc<WakeFlag>,
    waker: Waker,
}

impl<T> WakeFilter<T> {
    pub fn new(part: T) -> WakeFilter<T> {
        let flag = Arc::new(WakeFlag { is_woken: true.into(), task: Waker::noop().clone().into() });
        WakeFilter { part, waker: flag.clone().into(), flag }
    }

    pub fn get(&self) -> &T {
        &self.part
    }

    /// For a change that the next poll must see.
    pub fn mark_woken(&mut self) -> &mut T {
        self.flag.is_woken.store(true, Ordering::Release);
        &mut self.part
    }

    pub fn poll_with<R>(
        &mut self,
        cx: &Context<'_>,
        poll: impl FnOnce(&mut T, &mut Context<'_>) -> Poll<R>,
    ) -> Poll<R> {
        if !self.flag.is_woken.load(Ordering::Acquire) {
            return Poll::Pending;
        }
        self.flag.task.lock().clone_from(cx.waker());
        self.flag.is_woken.swap(false, Ordering::AcqRel);
        let outcome = poll(&mut self.part, &mut Context::from_waker(&self.waker));
        // A part that was ready has registered no waker, and may have more.
        if outcome.is_ready() {
            self.mark_woken();
        }
        outcome
    }
}

impl<F: Future + Unpin> Future for WakeFilter<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        self.get_mut().poll_with(cx, |future, cx| Pin::new(future).poll(cx))
    }
}
