//! Moves rows between two devices, as datagrams if the two so decide and else in the reply.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use skep_host::Host;
use skep_host::channel::{CallError, Channel};
use skep_host::refusal::field;
use skep_proto::drive::{Answer, Ask, Fetch, Hashes, Landing, Offer, ask, fetch::Rows};
use skep_proto::wire::{reply, request};

use crate::datagram::{Endpoint, Transfers, Way};
use crate::drive::DriveOptions;
use crate::drive::content::{Generation, Hash};

/// How long a device may say nothing at all. Programs wait on these requests, and the devices share a LAN.
const SILENCE: Duration = Duration::from_secs(4);
/// A reply may wait behind 16 MB of others, which takes this long at 55 kB/s.
const LONGEST_WAIT: Duration = Duration::from_secs(300);
/// Less than this takes a single round trip either way.
const LEAST_CODED_BYTES: usize = 8 << 10;

/// Makes any request about the drive.
pub async fn ask(host: &Host, channel: &Channel, body: ask::Body) -> Result<Answer, CallError> {
    let request = request::Body::Drive(Ask { body: Some(body) });
    let silence = SILENCE.min(host.settings.request_timeout);
    match channel.open(request).within(silence).lasting(LONGEST_WAIT).next().await? {
        Some(reply::Body::Drive(answer)) => Ok(answer),
        _ => Err(CallError::Garbled),
    }
}

pub fn hashes(hashes: impl IntoIterator<Item = Hash>) -> Hashes {
    Hashes { hashes: hashes.into_iter().flat_map(|hash| hash.0).collect() }
}

pub struct Bulk {
    host: Arc<Host>,
    /// `None` if this device only streams.
    endpoint: Option<Arc<Endpoint>>,
    stream_bytes: AtomicU64,
    coded_bytes: AtomicU64,
}

impl Bulk {
    pub fn start(host: &Arc<Host>, options: &DriveOptions) -> Arc<Bulk> {
        let socket = options.datagrams.clone().filter(|_| options.way != Way::Stream);
        let endpoint = socket.map(|socket| Endpoint::start(host, socket, options.way));
        Arc::new(Bulk { host: host.clone(), endpoint, stream_bytes: 0.into(), coded_bytes: 0.into() })
    }

    pub fn counts(&self) -> Transfers {
        Transfers {
            stream_bytes: self.stream_bytes.load(Ordering::Relaxed),
            coded_bytes: self.coded_bytes.load(Ordering::Relaxed),
            ..self.endpoint.as_ref().map(|endpoint| endpoint.counts()).unwrap_or_default()
        }
    }

    /// Agrees on a session in which the device at `channel` can send datagrams to this one.
    pub async fn open_session(&self, channel: &Arc<Channel>) -> Result<(), CallError> {
        if let Some(endpoint) = &self.endpoint
            && let Some(ours) = endpoint.offer().await
            && let Some(theirs) = ask(&self.host, channel, ask::Body::Offer(ours.clone())).await?.offer
        {
            endpoint.open_inbound(channel, &ours, &theirs);
        }
        Ok(())
    }

    /// The same, if the present one has used up its numbers.
    pub async fn renew_session(&self, channel: &Arc<Channel>) -> Result<(), CallError> {
        let is_spent = self.endpoint.as_ref().is_some_and(|endpoint| endpoint.is_spent(channel));
        if is_spent { self.open_session(channel).await } else { Ok(()) }
    }

    /// The other side of [`Bulk::open_session`].
    pub async fn answer_offer(&self, channel: &Channel, theirs: &Offer) -> Option<Offer> {
        self.endpoint.as_ref()?.open_outbound(channel, theirs).await
    }

    /// Ends the sessions of every link but these.
    pub fn retain_sessions(&self, is_current: impl Fn(u64) -> bool) {
        self.endpoint.iter().for_each(|endpoint| endpoint.retain(&is_current));
    }

    /// The reply that carries `data`, or says that it has gone ahead.
    pub async fn deliver(&self, channel: &Channel, landing: Option<Landing>, data: Bytes) -> Answer {
        if let Some((endpoint, landing)) = self.endpoint.as_ref().zip(landing)
            && landing.length as usize == data.len()
            && endpoint.send(channel, landing, data.clone()).await
        {
            return Answer { has_landed: true, ..Answer::default() };
        }
        Answer { data, ..Answer::default() }
    }

    /// As many of the rows as the device has, from the first on.
    pub async fn fetch(
        &self,
        channel: &Channel,
        generation: Generation,
        kind: Rows,
        rows: Range<usize>,
    ) -> Result<Bytes, CallError> {
        let size = generation.piece_bytes();
        let length = rows.len() * size;
        let endpoint = self.endpoint.as_ref().filter(|_| length >= LEAST_CODED_BYTES);
        let mut expected = endpoint.and_then(|endpoint| endpoint.expect(channel, length));
        let fetch = Fetch {
            hash: field(&generation.hash.0),
            length: generation.length as u32,
            rows: kind.into(),
            first: rows.start as u32,
            count: rows.len() as u32,
            landing: expected.as_ref().map(|expected| expected.landing),
        };
        let landed = async { (&mut expected.as_mut()?.bytes).await.ok() };
        // The reply may be stuck behind a lost segment, so the datagrams are not made to wait for it.
        let (data, count) = tokio::select! {
            biased;
            Some(data) = landed => (data, &self.coded_bytes),
            answer = ask(&self.host, channel, ask::Body::Fetch(fetch.clone())) => match answer? {
                // They were given up here, which the sender cannot tell from their arrival.
                Answer { has_landed: true, .. } => {
                    let again = ask::Body::Fetch(Fetch { landing: None, ..fetch });
                    (ask(&self.host, channel, again).await?.data, &self.stream_bytes)
                }
                answer => (answer.data, &self.stream_bytes),
            },
        };
        count.fetch_add(data.len() as u64, Ordering::Relaxed);
        if data.len() % size == 0 && data.len() <= length { Ok(data) } else { Err(CallError::Garbled) }
    }
}
