//! Notices a panic in any task of a simulation, which tokio would only print.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

thread_local! {
    static FIRST: Cell<Option<String>> = const { Cell::new(None) };
}

/// Runs `work`, and returns the first panic on this thread meanwhile, whether or not something caught it.
pub(super) fn first_in(work: impl FnOnce()) -> Option<String> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let previous = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            let _ = FIRST.try_with(|first| first.set(first.take().or_else(|| Some(panic.to_string()))));
            previous(panic);
        }));
    });
    FIRST.take();
    let _ = panic::catch_unwind(AssertUnwindSafe(work));
    FIRST.take()
}
