//! One node's dialling and accepting on the simulated network.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use skep_protocol::world::{DialError, Incoming, Link, Transport, Underlay};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::wire::{Endpoint, Wire};

/// As in the real transport.
const DIAL_DEADLINE: Duration = Duration::from_secs(10);
/// How often a dial that gets no answer tries again, as TCP does.
const REDIAL: Duration = Duration::from_secs(1);

/// One node's place on a [`Wire`]. It panics if its node breaks a limit of `skep_proto::limits`.
pub struct SimTransport {
    pub(super) wire: Wire,
    pub(super) endpoint: Arc<Endpoint>,
    pub(super) inbox: tokio::sync::Mutex<mpsc::Receiver<Incoming>>,
}

impl SimTransport {
    async fn connect(&self, underlay: Underlay) -> Result<Link, DialError> {
        let refused = || DialError::Unreachable("connection refused".into());
        let index = u64::from_be_bytes(underlay.try_into().map_err(|_| refused())?) as usize;
        sleep(self.wire.round_trip(self.endpoint.index, index)).await;
        while self.wire.is_cut(self.endpoint.index, index) {
            sleep(REDIAL).await;
        }
        self.wire.connect(&self.endpoint, index).ok_or_else(refused)
    }
}

#[async_trait]
impl Transport for SimTransport {
    fn underlays(&self) -> Vec<Underlay> {
        vec![Wire::underlay(self.endpoint.index)]
    }

    async fn dial(&self, underlays: Vec<Underlay>) -> Result<Link, DialError> {
        if underlays.is_empty() {
            return Err(DialError::Unreachable("it has no address".into()));
        }
        let first = futures::future::select_ok(underlays.into_iter().map(|underlay| Box::pin(self.connect(underlay))));
        let (link, _) =
            timeout(DIAL_DEADLINE, first).await.map_err(|_| DialError::Unreachable("no answer".into()))??;
        Ok(link)
    }

    async fn accept(&self) -> Option<Incoming> {
        self.endpoint.killed.unless(async { self.inbox.lock().await.recv().await }).await.flatten()
    }
}

#[cfg(test)]
mod tests {
    use futures::StreamExt;
    use skep_coding::SecretKey;
    use skep_proto::limits::{BATCH_CHUNKS, HOPS, REQUESTS_IN_FLIGHT};
    use skep_proto::wire::{Get, Refusal, Reply, Request, reply, request};
    use skep_protocol::world::LinkError;
    use tokio::time::Instant;

    use super::*;

    const LATENCY: Duration = Duration::from_millis(10);

    fn get(count: usize) -> Request {
        let get = Get { addresses: vec![vec![0; 32].into(); count], hops_left: HOPS - 2 };
        Request { body: Some(request::Body::Get(get)) }
    }

    async fn pair() -> (Wire, [Arc<SimTransport>; 2], [Link; 2]) {
        let wire = Wire::new(LATENCY);
        let nodes = [0, 1].map(|index| wire.attach(index, SecretKey::from_bytes(&[1; 32]).unwrap().public()));
        let near = nodes[0].dial(nodes[1].underlays()).await.unwrap();
        let replies = near.request(get(0)).await.unwrap();
        let far = nodes[1].accept().await.unwrap().link;
        assert_eq!(replies.count().await, 0);
        near.admit();
        far.admit();
        (wire, nodes, [near, far])
    }

    #[tokio::test(start_paused = true)]
    async fn a_reply_takes_a_round_trip_and_arrives_before_a_close() {
        let (wire, nodes, [near, far]) = pair().await;
        let forged = Reply { body: Some(reply::Body::Refusal(Refusal::default())) };
        let replacement = forged.clone();
        wire.set_tamper(1, Some(Arc::new(move |reply| *reply = replacement.clone())));
        wire.set_delay(1, LATENCY);
        wire.reset_traffic();
        let began = Instant::now();
        let replies = near.request(get(1)).await.unwrap();
        let incoming = nodes[1].accept().await.unwrap();
        incoming.responder.send(Reply::default()).await.unwrap();
        far.close();
        assert_eq!(replies.collect::<Vec<_>>().await, [Ok(forged), Err(LinkError)]);
        assert_eq!(began.elapsed(), 4 * LATENCY);
        assert_eq!((wire.traffic().requests, wire.traffic().max_hops_used), (1, 2));
    }

    #[tokio::test(start_paused = true)]
    async fn a_cancelled_request_keeps_its_slot_until_its_end() {
        let (_wire, nodes, [near, _]) = pair().await;
        let mut held = Vec::new();
        for _ in 0..REQUESTS_IN_FLIGHT {
            drop(near.request(get(1)).await.unwrap());
            held.push(nodes[1].accept().await.unwrap());
            held.last().unwrap().responder.cancelled().await;
        }
        assert!(timeout(Duration::from_secs(1), near.request(get(1))).await.is_err());
        held.pop();
        assert!(timeout(Duration::from_secs(1), near.request(get(1))).await.is_ok());
    }

    #[tokio::test(start_paused = true)]
    async fn a_short_cut_delays_and_a_long_one_closes() {
        let (wire, nodes, [near, far]) = pair().await;
        wire.partition(&[0]);
        let _replies = near.request(get(1)).await.unwrap();
        assert!(timeout(Duration::from_secs(20), nodes[1].accept()).await.is_err());
        wire.heal();
        assert_eq!(nodes[1].accept().await.unwrap().request, get(1));

        wire.set_silent(1, true);
        let began = Instant::now();
        assert!(nodes[0].dial(nodes[1].underlays()).await.is_err());
        tokio::join!(near.closed(), far.closed());
        assert_eq!(began.elapsed(), Duration::from_secs(30));
    }

    #[tokio::test(start_paused = true)]
    async fn a_restart_ends_the_old_run() {
        let (wire, nodes, [near, _]) = pair().await;
        wire.kill(1);
        timeout(LATENCY, near.closed()).await.unwrap();
        assert!(nodes[0].dial(vec![Wire::underlay(1)]).await.is_err());
        let _again = wire.attach(1, near.remote_key());
        assert!(nodes[0].dial(vec![Wire::underlay(1)]).await.is_ok());
        assert!(nodes[1].accept().await.is_none() && nodes[1].dial(nodes[0].underlays()).await.is_err());
    }

    #[tokio::test(start_paused = true)]
    #[should_panic(expected = "BATCH_CHUNKS")]
    async fn breaking_a_limit_panics() {
        let (_wire, _nodes, [near, _]) = pair().await;
        let _ = near.request(get(BATCH_CHUNKS + 1)).await;
    }
}
