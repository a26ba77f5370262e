//! Requests to a member, with deadlines.
//!
//! A deadline runs from the last thing that the peer said on any request, or the last bulk data that moved either way. So
//! a slow link that keeps moving is not mistaken for a dead one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::StreamExt;
use parking_lot::Mutex;
use skep_coding::{MAX_PAYLOAD_BYTES, Overlay};
use skep_proto::ledger::{Ask, ask};
use skep_proto::limits::BATCH_CHUNKS;
use skep_proto::wire::{News, Refusal, Request, Standing, refusal::Reason, reply, request};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, sleep_until};

use crate::overlay::{Access, Condition, Gate};
use crate::patience;
use crate::refusal::printable;
use crate::world::{Link, Replies};

/// How long a peer that went quiet is asked last.
const SUSPICION: Duration = Duration::from_secs(30);
/// However lively the peer, one request gets no more than this many timeouts between replies, unless it waits behind bulk data.
const TIMEOUTS_PER_REPLY: u32 = 6;
/// A relay may itself be waiting out a silent holder or two.
const RELAY_PATIENCE: u32 = 3;
/// A relay that is heard may be moving the request's data over a slow link of its own, with deadlines of its own.
const LONGEST_RELAYING: Duration = Duration::from_secs(900);
/// Whatever else moves. A link's 8 MB of requests take this long at 2.3 kB/s.
const LONGEST_WAIT: Duration = Duration::from_secs(3600);
/// What a push should take to send. An interruption loses the pushes under way, and small ones cost more signatures.
const PUSH_SECS: f64 = 4.0;
/// The same for one reply of chunks, none of which can be used before the last has come.
const REPLY_SECS: f64 = 0.5;
const RECHECK: Duration = Duration::from_millis(500);
const BUSY_PAUSE: Duration = Duration::from_millis(100);
/// Reads of the store that one link may have under way, which bounds the replies waiting on a slow one.
const READS_PER_LINK: usize = 4;

/// A link whose other end has passed the handshake.
pub(crate) struct Line {
    pub overlay: Overlay,
    pub link: Link,
    pub dialled_here: bool,
    pub opened: Instant,
    pub reads: Semaphore,
    /// The same for reads of a few chunks, which must not wait behind the others.
    pub small_reads: Semaphore,
    pulse: Mutex<Pulse>,
    /// When it last held up a download that others could have served faster.
    lagged: Mutex<Option<Instant>>,
    /// What the peer last heard of this node.
    told: Mutex<Standing>,
    /// What it has last said of itself over this link.
    pub heard: Mutex<Standing>,
    pub gate: Gate,
    probing: AtomicBool,
    /// Whether it is being compared with another member's link to the same overlay.
    pub is_compared: AtomicBool,
    /// Whether the two have compared their releases over this link.
    pub has_releases: AtomicBool,
    /// The peer has shown that its release knows no offers.
    pub refuses_offers: AtomicBool,
}

struct Pulse {
    heard: Instant,
    suspected: Option<Instant>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum CallError {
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

impl Line {
    pub fn new(overlay: Overlay, link: Link, dialled_here: bool, told: Standing) -> Arc<Line> {
        let opened = Instant::now();
        let pulse = Mutex::new(Pulse { heard: opened, suspected: None });
        Arc::new(Line {
            overlay,
            link,
            dialled_here,
            opened,
            reads: Semaphore::new(READS_PER_LINK),
            small_reads: Semaphore::new(READS_PER_LINK),
            pulse,
            lagged: Mutex::default(),
            told: told.into(),
            heard: Mutex::default(),
            gate: Gate::default(),
            probing: false.into(),
            is_compared: false.into(),
            has_releases: false.into(),
            refuses_offers: false.into(),
        })
    }

    /// Whether the peer must be told `standing`, which is then taken as done. Of a depth, a distant peer needs to know
    /// only that it is outside.
    pub fn would_learn_from(&self, standing: &Standing, proximity: usize) -> bool {
        let gist = |of: &Standing| {
            (Standing { sequence: 0, depth: of.depth.min(proximity as u32 + 1), ..*of }, Condition::of(of))
        };
        let mut told = self.told.lock();
        gist(&std::mem::replace(&mut told, *standing)) != gist(standing)
    }

    /// How many chunks to send it in one request.
    pub fn batch_chunks(&self) -> usize {
        self.chunks_sent_in(PUSH_SECS).clamp(BATCH_CHUNKS / 16, BATCH_CHUNKS)
    }

    /// How many chunks to send it in one reply, of at most `most`.
    pub fn reply_chunks(&self, most: usize) -> usize {
        self.chunks_sent_in(REPLY_SECS).clamp(most / 8, most)
    }

    fn chunks_sent_in(&self, secs: f64) -> usize {
        let rate = self.link.gauge().and_then(|gauge| gauge.send_rate);
        rate.map_or(usize::MAX, |rate| (rate as f64 * secs) as usize / MAX_PAYLOAD_BYTES)
    }

    /// What its distance and this node's own traffic add to any wait for it.
    pub fn patience(&self) -> Duration {
        self.link.gauge().map_or(Duration::ZERO, |gauge| patience::for_link(&gauge))
    }

    pub fn note_lag(&self) {
        *self.lagged.lock() = Some(Instant::now());
    }

    pub fn is_laggard(&self) -> bool {
        self.lagged.lock().is_some_and(|when| when.elapsed() < SUSPICION)
    }

    /// Returns false if a probe is under way already.
    pub fn start_probe(&self) -> bool {
        !self.probing.swap(true, Ordering::Relaxed)
    }

    pub fn end_probe(&self) {
        self.probing.store(false, Ordering::Relaxed);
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
        self.overdue(Deadline { quiet, longest: quiet * TIMEOUTS_PER_REPLY, is_relayed: false }).await;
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
    pub fn open(&self, body: request::Body, timeout: Duration) -> Call<'_> {
        let hops_left = match &body {
            request::Body::Get(get) => get.hops_left,
            request::Body::Push(push) => push.hops_left,
            request::Body::Commit(commit) => commit.hops_left,
            request::Body::Locate(locate) => locate.hops_left,
            request::Body::Describe(describe) => describe.hops_left,
            request::Body::Ledger(Ask { body: Some(ask::Body::Search(search)), .. }) => search.hops_left,
            _ => 0,
        };
        let quiet = if hops_left > 0 { timeout * RELAY_PATIENCE } else { timeout };
        Call {
            line: self,
            access: Access::of(&body).filter(|_| hops_left == 0),
            request: Request { body: Some(body) },
            replies: None,
            deadline: Deadline { quiet, longest: quiet * TIMEOUTS_PER_REPLY, is_relayed: hops_left > 0 },
        }
    }

    /// A request with one reply.
    pub async fn call(&self, body: request::Body, timeout: Duration) -> Result<reply::Body, CallError> {
        self.open(body, timeout).next().await?.ok_or(CallError::Garbled)
    }

    /// A request that is answered only by its end.
    pub async fn tell(&self, body: request::Body, timeout: Duration) -> Result<(), CallError> {
        self.open(body, timeout).next().await.map(drop)
    }

    /// A request that needs nothing of the peer but an answer.
    pub async fn ping(&self, timeout: Duration) -> Result<(), CallError> {
        self.tell(request::Body::News(News::default()), timeout).await
    }
}

/// A request under way. Dropping it cancels the request.
pub(crate) struct Call<'a> {
    line: &'a Line,
    /// What it needs of the peer's own disk.
    access: Option<Access>,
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

impl Call<'_> {
    /// Sets how long a reply may take while the peer is heard.
    pub fn lasting(self, longest: Duration) -> Self {
        Call { deadline: Deadline { longest, ..self.deadline }, ..self }
    }

    /// Waits even for a peer whose disk is known not to answer.
    pub fn past_the_gate(self) -> Self {
        Call { access: None, ..self }
    }

    /// The next reply, or `None` at their end.
    pub async fn next(&mut self) -> Result<Option<reply::Body>, CallError> {
        let silence = self.line.overdue(self.deadline);
        let gate = &self.line.gate;
        let access = self.access;
        if self.replies.is_none() && access.is_some_and(|access| gate.is_shut_for(access)) {
            return Err(CallError::Stalled);
        }
        tokio::select! {
            biased;
            reply = self.receive() => return reply,
            () = gate.shuts_for(access) => return Err(CallError::Stalled),
            () = silence => {}
        }
        if let Some((access, body)) = access.zip(self.request.body.as_ref()) {
            gate.note_timeout(access, body);
        }
        Err(CallError::TimedOut)
    }

    async fn receive(&mut self) -> Result<Option<reply::Body>, CallError> {
        loop {
            let replies = match &mut self.replies {
                Some(replies) => replies,
                unsent => {
                    unsent.insert(self.line.link.request(self.request.clone()).await.map_err(|_| CallError::Lost)?)
                }
            };
            let reply = replies.next().await.transpose().map_err(|_| CallError::Lost)?;
            self.line.note_life(Instant::now());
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
