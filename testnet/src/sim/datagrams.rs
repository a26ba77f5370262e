//! UDP on the simulated network.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use skep_protocol::datagram::DATAGRAM_BYTES;
use skep_protocol::world::{Datagrams, Link};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

const LATENCY: Duration = Duration::from_millis(5);
const QUEUE: usize = 8192;

struct Arrival {
    due: Instant,
    datagram: Bytes,
}

struct Inbox {
    queue: mpsc::Receiver<Arrival>,
    /// Taken from the queue, but still under way. It is kept here because `receive` may be cancelled.
    next: Option<Arrival>,
}

struct State {
    ports: BTreeMap<u16, mpsc::Sender<Arrival>>,
    loss: f64,
    rng: ChaCha8Rng,
}

/// Ports among which datagrams take 5 ms, and are lost at random. The faults of a [`super::Wire`] do not touch them.
#[derive(Clone)]
pub struct DatagramNetwork(Arc<Mutex<State>>);

struct Port {
    network: DatagramNetwork,
    number: u16,
    inbox: tokio::sync::Mutex<Inbox>,
}

impl DatagramNetwork {
    /// With no loss.
    pub fn new(seed: u64) -> DatagramNetwork {
        DatagramNetwork(Arc::new(Mutex::new(State {
            ports: BTreeMap::new(),
            loss: 0.0,
            rng: ChaCha8Rng::seed_from_u64(seed),
        })))
    }

    /// Loses this share of all later datagrams.
    pub fn set_loss(&self, loss: f64) {
        self.0.lock().loss = loss.clamp(0.0, 1.0);
    }

    /// Opens a port, in place of any with that number. It panics on a datagram that is too long.
    pub fn port(&self, number: u16) -> Arc<dyn Datagrams> {
        let (sender, receiver) = mpsc::channel(QUEUE);
        self.0.lock().ports.insert(number, sender);
        Arc::new(Port { network: self.clone(), number, inbox: Inbox { queue: receiver, next: None }.into() })
    }
}

#[async_trait]
impl Datagrams for Port {
    async fn port(&self) -> Option<u16> {
        Some(self.number)
    }

    fn locate(&self, _: &Link, port: u16) -> Option<SocketAddr> {
        Some((Ipv4Addr::LOCALHOST, port).into())
    }

    async fn send(&self, to: SocketAddr, datagrams: Vec<Vec<u8>>) {
        let State { ports, loss, rng } = &mut *self.network.0.lock();
        for datagram in datagrams.into_iter().filter(|_| !rng.random_bool(*loss)) {
            assert!(datagram.len() <= DATAGRAM_BYTES);
            let arrival = Arrival { due: Instant::now() + LATENCY, datagram: datagram.into() };
            ports.get(&to.port()).map(|port| port.try_send(arrival));
        }
    }

    async fn receive(&self) -> Vec<Bytes> {
        let Inbox { queue, next } = &mut *self.inbox.lock().await;
        if next.is_none() {
            *next = queue.recv().await;
        }
        match next {
            Some(arrival) => sleep_until(arrival.due).await,
            None => std::future::pending().await,
        }
        let mut arrived = Vec::new();
        while let Some(Arrival { datagram, .. }) = next.take_if(|arrival| arrival.due <= Instant::now()) {
            arrived.push(datagram);
            *next = queue.try_recv().ok();
        }
        arrived
    }
}
