//! Polls a part of a task only when that part has been woken.
//!
//! A connection's task is woken for every packet, and would otherwise poll each of its timers, flags and protocols.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use parking_lot::Mutex;

struct Alarm {
    has_rung: AtomicBool,
    /// Not an `AtomicWaker`, which a late wake would leave empty with the flag down.
    task: Mutex<Waker>,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.has_rung.store(true, Ordering::Release);
        self.task.lock().wake_by_ref();
    }
}

/// The part must stay in one task.
pub(super) struct Wakeful<T> {
    part: T,
    alarm: Arc<Alarm>,
    waker: Waker,
}

impl<T> Wakeful<T> {
    pub fn new(part: T) -> Wakeful<T> {
        let alarm = Arc::new(Alarm { has_rung: true.into(), task: Waker::noop().clone().into() });
        Wakeful { part, waker: alarm.clone().into(), alarm }
    }

    pub fn get(&self) -> &T {
        &self.part
    }

    /// For a change that the next poll must see.
    pub fn disturb(&mut self) -> &mut T {
        self.alarm.has_rung.store(true, Ordering::Release);
        &mut self.part
    }

    pub fn poll_with<R>(
        &mut self,
        cx: &Context<'_>,
        poll: impl FnOnce(&mut T, &mut Context<'_>) -> Poll<R>,
    ) -> Poll<R> {
        if !self.alarm.has_rung.load(Ordering::Acquire) {
            return Poll::Pending;
        }
        self.alarm.task.lock().clone_from(cx.waker());
        self.alarm.has_rung.swap(false, Ordering::AcqRel);
        let outcome = poll(&mut self.part, &mut Context::from_waker(&self.waker));
        if outcome.is_ready() {
            self.disturb();
        }
        outcome
    }
}

impl<F: Future + Unpin> Future for Wakeful<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        self.get_mut().poll_with(cx, |future, cx| Pin::new(future).poll(cx))
    }
}
