//! Requests that are counted on only while they are not late, so that a slow peer's work can be given to another.

use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use crate::host::Host;
use crate::patience;

/// A request is late once it has taken this long, and several times the usual.
const LEAST_PATIENCE: Duration = Duration::from_millis(200);
const USUAL_DELAYS: u32 = 3;
/// The requests of one hedge can be answered by megabytes, which is this many of the backlogs that patience allows for.
const BACKLOGS: u32 = 16;

/// The running mean of the time that one kind of request takes.
#[derive(Default)]
pub struct UsualDelay(Mutex<Duration>);

pub enum Event<T, R> {
    Answered(T, R),
    /// It is still awaited.
    Late(T),
}

struct Awaited<T> {
    number: usize,
    tag: T,
    worth: usize,
    sent: Instant,
    due: Option<Instant>,
}

pub struct Hedge<'a, T, R> {
    usual: &'a UsualDelay,
    host: &'a Host,
    awaited: Vec<Awaited<T>>,
    answers: FuturesUnordered<BoxFuture<'a, (usize, R)>>,
    sent: usize,
}

impl<'a, T: Clone, R: 'a> Hedge<'a, T, R> {
    pub fn new(host: &'a Host, usual: &'a UsualDelay) -> Self {
        Hedge { usual, host, awaited: Vec::new(), answers: FuturesUnordered::new(), sent: 0 }
    }

    pub fn send(&mut self, tag: T, worth: usize, request: impl Future<Output = R> + Send + 'a) {
        let number = self.sent;
        let sent = Instant::now();
        let due = Some(sent + LEAST_PATIENCE.max(*self.usual.0.lock() * USUAL_DELAYS));
        self.sent += 1;
        self.awaited.push(Awaited { number, tag, worth, sent, due });
        self.answers.push(request.map(move |answer| (number, answer)).boxed());
    }

    /// The worth of the requests that are neither answered nor late.
    pub fn expected(&self) -> usize {
        self.awaited.iter().filter(|awaited| awaited.due.is_some()).map(|awaited| awaited.worth).sum()
    }

    pub fn pending(&self) -> usize {
        self.awaited.len()
    }

    pub fn is_idle(&self) -> bool {
        self.awaited.is_empty()
    }

    /// `None` if nothing is awaited.
    pub async fn next(&mut self) -> Option<Event<T, R>> {
        loop {
            let first_due =
                self.awaited.iter().enumerate().filter_map(|(place, awaited)| Some((awaited.due?, place))).min();
            tokio::select! {
                biased;
                answer = self.answers.next() => {
                    let (number, answer) = answer?;
                    let place = self.awaited.iter().position(|awaited| awaited.number == number)?;
                    let awaited = self.awaited.remove(place);
                    let mut usual = self.usual.0.lock();
                    // One timeout must not make every later request patient for seconds.
                    let took = awaited.sent.elapsed().min(LEAST_PATIENCE.max(*usual * 2 * USUAL_DELAYS));
                    *usual = (*usual * 7 + took) / 8;
                    return Some(Event::Answered(awaited.tag, answer));
                }
                () = sleep_until(first_due.map_or_else(Instant::now, |(due, _)| due)), if first_due.is_some() => {
                    let awaited = &mut self.awaited[first_due?.1];
                    // While this node's own link is what holds the answers up, asking others would make them later.
                    let patience = patience::for_load(self.host.transport.load());
                    let is_held_up = awaited.sent.elapsed() < patience * BACKLOGS;
                    awaited.due = is_held_up.then(|| Instant::now() + LEAST_PATIENCE);
                    if !is_held_up {
                        return Some(Event::Late(awaited.tag.clone()));
                    }
                }
            }
        }
    }
}
