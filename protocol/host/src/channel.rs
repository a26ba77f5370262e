//! Requests to a peer, with deadlines.
//!
//! A deadline runs from the last thing that the peer said on any request, or the last bulk data that moved either way. So
//! a slow link that keeps moving is not mistaken for a dead one.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use parking_lot::Mutex;
use skep_proto::wire::{Refusal, Request, refusal::Reason, reply, request};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, sleep_until};

use crate::patience;
use crate::refusal::printable;
use crate::world::{Link, Replies};

/// How long a peer that went quiet is asked last.
pub const SUSPICION: Duration = Duration::from_secs(30);
/// However lively the peer, one request gets no more than this many timeouts between replies, unless it waits behind bulk data.
const TIMEOUTS_PER_REPLY: u32 = 6;
/// A relay may itself be waiting out a silent holder or two.
const RELAY_PATIENCE: u32 = 3;
/// A relay that is heard may be moving the request's data over a slow link of its own, with deadlines of its own.
const LONGEST_RELAYING: Duration = Duration::from_secs(900);
/// Whatever else moves. A link's 8 MB of requests take this long at 2.3 kB/s.
const LONGEST_WAIT: Duration = Duration::from_secs(3600);
const RECHECK: Duration = Duration::from_millis(500);
const BUSY_PAUSE: Duration = Duration::from_millis(100);
/// Reads of the store that one link may have under way, which bounds the replies waiting on a slow one.
const READS_PER_LINK: usize = 4;

/// A link whose other end has passed the handshake.
pub struct Channel {
    pub link: Link,
    pub dialled_here: bool,
    pub opened: Instant,
    pub reads: Semaphore,
    /// The same for reads of a few chunks, which must not wait behind the others.
    pub small_reads: Semaphore,
    /// How long the peer may say nothing, unless a call sets another time.
    timeout: Duration,
    pulse: Mutex<Pulse>,
}

/// Closes a link when dropped, unless it has been taken out.
pub struct CloseOnDrop(pub Option<Link>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.iter().for_each(|link| link.close());
    }
}

struct Pulse {
    heard: Instant,
    suspected: Option<Instant>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    #[error("the connection was lost")]
    Lost,
    #[error("it did not answer in time")]
    TimedOut,
    #[error("its disk does not answer")]
    Stalled,
    #[error("it refused: {1}")]
    Refused(Reason, String),
    #[error("its answer made no sense")]
    Garbled,
}

impl From<Refusal> for CallError {
    fn from(refusal: Refusal) -> CallError {
        CallError::Refused(refusal.reason(), printable(&refusal.detail))
    }
}

impl Channel {
    pub fn new(link: Link, dialled_here: bool, timeout: Duration) -> Arc<Channel> {
        let opened = Instant::now();
        let pulse = Mutex::new(Pulse { heard: opened, suspected: None });
        let [reads, small_reads] = [READS_PER_LINK; 2].map(Semaphore::new);
        Arc::new(Channel { link, dialled_here, opened, reads, small_reads, timeout, pulse })
    }

    /// What its distance and this node's own traffic add to any wait for it.
    pub fn patience(&self) -> Duration {
        self.link.gauge().map_or(Duration::ZERO, |gauge| patience::for_link(&gauge))
    }

    pub fn suspect(&self) {
        self.pulse.lock().suspected = Some(Instant::now());
    }

    /// The peer has been heard, if only outside the link.
    pub fn note_life(&self, now: Instant) {
        *self.pulse.lock() = Pulse { heard: now, suspected: None };
    }

    pub fn is_suspect(&self) -> bool {
        self.pulse.lock().suspected.is_some_and(|since| since.elapsed() < SUSPICION)
    }

    /// Returns once the peer has been quiet for `quiet`, or this wait has lasted several times that.
    pub async fn silence(&self, quiet: Duration) {
        self.overdue(Deadline::new(quiet, false)).await;
    }

    async fn overdue(&self, deadline: Deadline) {
        let since = Instant::now();
        sleep(deadline.quiet.min(deadline.longest)).await;
        // The load is that of the last second, so a lull must not take back what was granted a moment ago.
        let mut earlier_patience = Duration::ZERO;
        loop {
            let moved = self.link.last_progress().map_or(since, |progress| progress.max(since));
            let mut heard = self.pulse.lock().heard.max(moved);
            let mut longest = deadline.longest;
            if let Some(gauge) = self.link.gauge().filter(|_| deadline.is_relayed) {
                heard = heard.max(gauge.heard);
                longest = longest.max(LONGEST_RELAYING);
            }
            let patience = self.patience();
            let granted = patience.max(std::mem::replace(&mut earlier_patience, patience));
            let due = ((heard + deadline.quiet).min(moved + longest) + granted).min(since + LONGEST_WAIT);
            let now = Instant::now();
            if due <= now {
                return;
            }
            // The patience shrinks when the other links fall idle.
            sleep_until(if granted.is_zero() { due } else { due.min(now + RECHECK) }).await;
        }
    }

    /// A request with any number of replies. Nothing is sent until the first is awaited.
    pub fn open(&self, body: request::Body) -> Call<'_> {
        let deadline = Deadline::new(self.timeout, body.hops_left() > 0);
        Call { channel: self, request: Request { body: Some(body) }, replies: None, deadline }
    }

    /// A request with one reply.
    pub async fn call(&self, body: request::Body) -> Result<reply::Body, CallError> {
        self.open(body).next().await?.ok_or(CallError::Garbled)
    }

    /// A request that is answered only by its end, within `timeout`.
    pub async fn tell(&self, body: request::Body, timeout: Duration) -> Result<(), CallError> {
        self.open(body).within(timeout).next().await.map(drop)
    }
}

/// A request under way. Dropping it cancels the request.
pub struct Call<'a> {
    channel: &'a Channel,
    request: Request,
    replies: Option<Replies>,
    deadline: Deadline,
}

#[derive(Clone, Copy)]
struct Deadline {
    /// How long the peer may say nothing.
    quiet: Duration,
    /// How long a reply may take while the peer says other things.
    longest: Duration,
    /// Whether the peer is to pass the request on.
    is_relayed: bool,
}

impl Deadline {
    fn new(timeout: Duration, is_relayed: bool) -> Deadline {
        let quiet = if is_relayed { timeout * RELAY_PATIENCE } else { timeout };
        Deadline { quiet, longest: quiet * TIMEOUTS_PER_REPLY, is_relayed }
    }
}

impl Call<'_> {
    /// Sets how long the peer may say nothing.
    pub fn within(self, timeout: Duration) -> Self {
        Call { deadline: Deadline::new(timeout, self.deadline.is_relayed), ..self }
    }

    /// Sets how long a reply may take while the peer is heard.
    pub fn lasting(self, longest: Duration) -> Self {
        Call { deadline: Deadline { longest, ..self.deadline }, ..self }
    }

    /// What was asked.
    pub fn body(&self) -> Option<&request::Body> {
        self.request.body.as_ref()
    }

    pub fn is_sent(&self) -> bool {
        self.replies.is_some()
    }

    /// The next reply, or `None` at their end.
    pub async fn next(&mut self) -> Result<Option<reply::Body>, CallError> {
        let silence = self.channel.overdue(self.deadline);
        tokio::select! {
            biased;
            reply = self.receive() => reply,
            () = silence => Err(CallError::TimedOut),
        }
    }

    async fn receive(&mut self) -> Result<Option<reply::Body>, CallError> {
        loop {
            let replies = match &mut self.replies {
                Some(replies) => replies,
                unsent => {
                    unsent.insert(self.channel.link.request(self.request.clone()).await.map_err(|_| CallError::Lost)?)
                }
            };
            let reply = replies.next().await.transpose().map_err(|_| CallError::Lost)?;
            self.channel.note_life(Instant::now());
            match reply.map(|reply| reply.body) {
                None => return Ok(None),
                Some(None) => return Err(CallError::Garbled),
                Some(Some(reply::Body::Refusal(refusal))) if refusal.reason() == Reason::Busy => {
                    self.replies = None;
                    sleep(BUSY_PAUSE).await;
                }
                Some(Some(reply::Body::Refusal(refusal))) => return Err(refusal.into()),
                Some(body) => return Ok(body),
            }
        }
    }
}
