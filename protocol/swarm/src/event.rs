//! How a lower part tells a higher one of something, without knowing it.

use std::sync::Arc;

use parking_lot::RwLock;

type Listener<T, R> = Box<dyn Fn(&T) -> Option<R> + Send + Sync>;

/// Listeners run within [`Event::emit`], so there is no queue, and no moment at which they have not heard.
pub(crate) struct Event<T = (), R = ()>(RwLock<Vec<Listener<T, R>>>);

impl<T: 'static, R: 'static> Event<T, R> {
    pub fn new() -> Self {
        Event(RwLock::default())
    }

    /// `part` is held weakly, since it holds the part that emits.
    pub fn listen<P: Send + Sync + 'static>(&self, part: &Arc<P>, react: fn(&Arc<P>, &T) -> R) {
        let part = Arc::downgrade(part);
        self.0.write().push(Box::new(move |news| Some(react(&part.upgrade()?, news))));
    }

    /// Returns what the listeners say to it.
    pub fn emit(&self, news: &T) -> Vec<R> {
        self.0.read().iter().filter_map(|listener| listener(news)).collect()
    }
}
