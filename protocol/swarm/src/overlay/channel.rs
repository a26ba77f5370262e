//! A channel to a member or a light node, with all that is known of the other end for as long as its link lasts.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use skep_coding::{MAX_PAYLOAD_BYTES, Overlay};
use skep_host::channel::{Call, CallError, Channel, SUSPICION};
use skep_proto::limits::BATCH_CHUNKS;
use skep_proto::wire::{News, Standing, reply, request};
use tokio::time::Instant;

use super::Condition;
use super::stall::{Access, Gate};

/// What a push should take to send. An interruption loses the pushes under way, and small ones cost more signatures.
const PUSH_SECS: f64 = 4.0;
/// The same for one reply of chunks, none of which can be used before the last has come.
const REPLY_SECS: f64 = 0.5;

pub(crate) struct MemberChannel {
    pub overlay: Overlay,
    /// Its calls wait even for a disk that is known not to answer.
    pub ungated: Arc<Channel>,
    /// When it last held up a download that others could have served faster.
    lagged: Mutex<Option<Instant>>,
    /// What the peer last heard of this node.
    told: Mutex<Standing>,
    /// What it has last said of itself over this link.
    pub(super) heard: Mutex<Standing>,
    pub(super) gate: Gate,
    probing: AtomicBool,
    /// Whether it is being compared with another member's link to the same overlay.
    pub(super) is_compared: AtomicBool,
    /// Whether the two have compared their releases over this link.
    pub has_releases: AtomicBool,
    /// The peer has shown that its release knows no offers.
    pub refuses_offers: AtomicBool,
}

impl Deref for MemberChannel {
    type Target = Channel;

    fn deref(&self) -> &Channel {
        &self.ungated
    }
}

impl MemberChannel {
    pub fn new(overlay: Overlay, ungated: Arc<Channel>, told: Standing) -> Arc<MemberChannel> {
        Arc::new(MemberChannel {
            overlay,
            ungated,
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

    /// A request with any number of replies. Nothing is sent until the first is awaited.
    pub fn open(&self, body: request::Body) -> GatedCall<'_> {
        let access = Access::of(&body).filter(|_| body.hops_left() == 0);
        GatedCall { call: self.ungated.open(body), gate: &self.gate, access }
    }

    /// A request with one reply.
    pub async fn call(&self, body: request::Body) -> Result<reply::Body, CallError> {
        self.open(body).next().await?.ok_or(CallError::Garbled)
    }

    /// A request that needs nothing of the peer but an answer.
    pub async fn ping(&self, timeout: Duration) -> Result<(), CallError> {
        self.tell(request::Body::News(News::default()), timeout).await
    }
}

/// A call that fails at once if the peer's disk is known not to answer.
pub(crate) struct GatedCall<'a> {
    call: Call<'a>,
    gate: &'a Gate,
    /// What it needs of the peer's own disk.
    access: Option<Access>,
}

impl GatedCall<'_> {
    /// The next reply, or `None` at their end.
    pub async fn next(&mut self) -> Result<Option<reply::Body>, CallError> {
        let Some(access) = self.access else { return self.call.next().await };
        if !self.call.is_sent() && self.gate.is_shut_for(access) {
            return Err(CallError::Stalled);
        }
        let reply = tokio::select! {
            biased;
            reply = self.call.next() => reply,
            () = self.gate.shuts_for(access) => return Err(CallError::Stalled),
        };
        if let (Err(CallError::TimedOut), Some(body)) = (&reply, self.call.body()) {
            self.gate.note_timeout(access, body);
        }
        reply
    }
}
