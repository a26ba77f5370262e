//! Moves rows between two devices, as datagrams if the two so decide and else in the reply.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use skep_host::channel::{CallError, Channel};
use skep_host::refusal::field;
use skep_proto::drive::fetch::Rows;
use skep_proto::drive::{Answer, Fetch, Landing, ask};

use super::content::Generation;
use super::serve::ask;
use super::state::Core;
use crate::datagram::{Carrier, Transfers};

/// Less than this takes a single round trip either way.
const LEAST_CODED_BYTES: usize = 8 << 10;

#[derive(Default)]
pub(super) struct Bulk {
    /// `None` if this device only streams.
    pub carrier: Option<Arc<Carrier>>,
    stream_bytes: AtomicU64,
    coded_bytes: AtomicU64,
}

impl Bulk {
    pub fn new(carrier: Option<Arc<Carrier>>) -> Bulk {
        Bulk { carrier, ..Bulk::default() }
    }

    pub fn counts(&self) -> Transfers {
        let [stream_bytes, coded_bytes] =
            [&self.stream_bytes, &self.coded_bytes].map(|count| count.load(Ordering::Relaxed));
        Transfers {
            stream_bytes,
            coded_bytes,
            ..self.carrier.as_ref().map(|carrier| carrier.counts()).unwrap_or_default()
        }
    }

    /// The reply that carries `data`, or says that it has gone ahead.
    pub async fn deliver(&self, channel: &Channel, landing: Option<Landing>, data: Bytes) -> Answer {
        if let Some((carrier, landing)) = self.carrier.as_ref().zip(landing)
            && landing.length as usize == data.len()
            && carrier.send(channel, landing.session, landing.first_block, data.clone(), landing.insists).await
        {
            return Answer { has_landed: true, ..Answer::default() };
        }
        Answer { data, ..Answer::default() }
    }
}

impl Core {
    /// Agrees on a session in which the device at `channel` can send datagrams to this one.
    pub(super) async fn open_session(&self, channel: &Arc<Channel>) -> Result<(), CallError> {
        if let Some(carrier) = &self.bulk.carrier
            && let Some(ours) = carrier.offer().await
            && let Some(theirs) = ask(self, channel, ask::Body::Offer(ours.clone())).await?.offer
        {
            carrier.open_inlet(channel, &ours, &theirs);
        }
        Ok(())
    }

    /// As many of the rows as the device has, from the first on.
    pub(super) async fn fetch(
        &self,
        channel: &Channel,
        generation: Generation,
        kind: Rows,
        rows: Range<usize>,
    ) -> Result<Bytes, CallError> {
        let (size, length) = (generation.piece_bytes(), rows.len() * generation.piece_bytes());
        let carrier = self.bulk.carrier.as_ref().filter(|_| length >= LEAST_CODED_BYTES);
        let mut expected = carrier.and_then(|carrier| carrier.expect(channel, length));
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
            Some(data) = landed => (data, &self.bulk.coded_bytes),
            answer = ask(self, channel, ask::Body::Fetch(fetch.clone())) => match answer? {
                // They were given up here, which the sender cannot tell from their arrival.
                Answer { has_landed: true, .. } => {
                    let again = ask::Body::Fetch(Fetch { landing: None, ..fetch });
                    (ask(self, channel, again).await?.data, &self.bulk.stream_bytes)
                }
                answer => (answer.data, &self.bulk.stream_bytes),
            },
        };
        count.fetch_add(data.len() as u64, Ordering::Relaxed);
        if data.len() % size == 0 && data.len() <= length { Ok(data) } else { Err(CallError::Garbled) }
    }
}
