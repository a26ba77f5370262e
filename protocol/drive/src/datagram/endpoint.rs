//! Runs the sessions of one device on its socket, and decides which way each transfer goes.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use skep_host::Host;
use skep_host::channel::Channel;
use skep_host::refusal::field;
use skep_host::world::Datagrams;
use skep_proto::drive::{Landing, Offer};
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep_until, timeout};

use super::packet::{Header, Keys};
use super::receiver::{Outcome, Receiver};
use super::sender::Sender;
use super::{Transfers, Way};

/// Sent before the socket is read again.
const BATCH: usize = 32;
/// Each device's half of a session's secret.
const SECRET_BYTES: usize = 32;
/// Above this loss `auto` codes. docs/datagrams.md has the measurements.
const LOSS_WORTH_CODING: f64 = 0.005;
/// On the stream it learns nothing of the loss, so it codes a sample again after this long. A path that was blocked is
/// tried again after as long.
const REMEASURE: Duration = Duration::from_secs(10);

/// A receiver that keeps reporting and never finishes must not hold the data here for ever.
const LONGEST_TRANSFER: Duration = Duration::from_secs(240);

/// Datagrams for one address.
type Batch = (SocketAddr, Vec<Vec<u8>>);

/// A session in which this device receives.
struct Inbound {
    channel: Arc<Channel>,
    address: SocketAddr,
    receiver: Receiver,
    waiting: BTreeMap<u32, oneshot::Sender<Bytes>>,
}

/// A session in which this device sends.
struct Outbound {
    link: u64,
    address: SocketAddr,
    sender: Sender,
    waiting: BTreeMap<u32, oneshot::Sender<bool>>,
    /// How many samples of the loss there were when the last came, and when that was.
    samples: u64,
    measured_at: Option<Instant>,
    blocked_at: Option<Instant>,
}

/// Both kinds are known by the number that their receiver chose.
#[derive(Default)]
struct Sessions {
    inbound: BTreeMap<u32, Inbound>,
    outbound: BTreeMap<u32, Outbound>,
    counts: Transfers,
}

pub(crate) struct Endpoint {
    host: Arc<Host>,
    socket: Arc<dyn Datagrams>,
    way: Way,
    sessions: Mutex<Sessions>,
    wake: Notify,
}

/// A transfer that this device has asked for. Dropping it tells the sender to stop.
pub(crate) struct Expected<'a> {
    endpoint: &'a Endpoint,
    pub landing: Landing,
    pub bytes: oneshot::Receiver<Bytes>,
}

impl Drop for Expected<'_> {
    fn drop(&mut self) {
        if let Some(session) = self.endpoint.sessions.lock().inbound.get_mut(&self.landing.session) {
            session.receiver.cancel(self.landing.first_block);
            session.waiting.remove(&self.landing.first_block);
        }
    }
}

/// A transfer that this device is sending. Dropping it stops that.
struct Sending<'a> {
    endpoint: &'a Endpoint,
    landing: Landing,
}

impl Drop for Sending<'_> {
    fn drop(&mut self) {
        if let Some(session) = self.endpoint.sessions.lock().outbound.get_mut(&self.landing.session) {
            session.sender.cancel(self.landing.first_block);
            session.waiting.remove(&self.landing.first_block);
        }
    }
}

/// Both devices bring half of the secret.
fn keys(asker: &Offer, answerer: &Offer) -> Keys {
    Keys::new(&[&asker.secret[..], &answerer.secret].concat())
}

impl Endpoint {
    pub fn start(host: &Arc<Host>, socket: Arc<dyn Datagrams>, way: Way) -> Arc<Endpoint> {
        let endpoint =
            Arc::new(Endpoint { host: host.clone(), socket, way, sessions: Mutex::default(), wake: Notify::new() });
        host.spawn(endpoint.clone().run());
        endpoint
    }

    fn insists(&self) -> bool {
        self.way == Way::Coded
    }

    pub fn counts(&self) -> Transfers {
        self.sessions.lock().counts
    }

    /// This side's part of a new session, which goes over the devices' encrypted link.
    pub async fn offer(&self) -> Option<Offer> {
        let port = self.socket.port().await?.into();
        let session = u32::from_be_bytes(self.host.random());
        Some(Offer { session, secret: field(&self.host.random::<SECRET_BYTES>()), port })
    }

    fn locate(&self, channel: &Channel, theirs: &Offer) -> Option<SocketAddr> {
        self.socket.locate(&channel.link, theirs.port.try_into().ok()?).filter(|_| theirs.secret.len() == SECRET_BYTES)
    }

    /// Opens the receiving end, once the other device has answered this one's offer.
    pub fn open_inbound(&self, channel: &Arc<Channel>, ours: &Offer, theirs: &Offer) {
        let Some(address) = self.locate(channel, theirs) else { return };
        let receiver = Receiver::new(keys(ours, theirs), ours.session, Instant::now());
        let inbound = &mut self.sessions.lock().inbound;
        inbound.retain(|_, session| !session.is_on(channel));
        let session = Inbound { channel: channel.clone(), address, receiver, waiting: BTreeMap::new() };
        inbound.entry(ours.session).or_insert(session);
    }

    /// Opens the sending end, in place of any that the link had, and returns this side's answer.
    pub async fn open_outbound(&self, channel: &Channel, theirs: &Offer) -> Option<Offer> {
        let address = self.locate(channel, theirs)?;
        let ours = self.offer().await?;
        let link = channel.link.id();
        let sender = Sender::new(keys(theirs, &ours), theirs.session, self.host.random(), Instant::now());
        let outbound = &mut self.sessions.lock().outbound;
        outbound.retain(|_, session| session.link != link);
        let session = Outbound {
            link,
            address,
            sender,
            waiting: BTreeMap::new(),
            samples: 0,
            measured_at: None,
            blocked_at: None,
        };
        (!outbound.contains_key(&theirs.session)).then(|| outbound.insert(theirs.session, session)).map(|_| ours)
    }

    /// Ends the sessions of every link but these.
    pub fn retain(&self, is_current: impl Fn(u64) -> bool) {
        let mut sessions = self.sessions.lock();
        sessions.inbound.retain(|_, session| is_current(session.channel.link.id()));
        sessions.outbound.retain(|_, session| is_current(session.link));
    }

    /// Whether the session in which `channel` sends has used up its numbers.
    pub fn is_spent(&self, channel: &Channel) -> bool {
        self.sessions.lock().inbound.values().any(|session| session.is_on(channel) && session.receiver.is_spent())
    }

    /// Makes ready for `length` bytes from the device at `channel`, if there is a session with it.
    pub fn expect(&self, channel: &Channel, length: usize) -> Option<Expected<'_>> {
        let mut sessions = self.sessions.lock();
        let (number, session) =
            sessions.inbound.iter_mut().find(|(_, session)| session.is_on(channel) && !session.receiver.is_spent())?;
        let first_block = session.receiver.expect(length);
        let (sender, bytes) = oneshot::channel();
        session.waiting.insert(first_block, sender);
        let landing = Landing { session: *number, first_block, length: length as u32, insists: self.insists() };
        Some(Expected { endpoint: self, landing, bytes })
    }

    /// Sends `data` if that is the better way or either side insists, and returns whether it has arrived.
    pub async fn send(&self, channel: &Channel, landing: Landing, data: Bytes) -> bool {
        let Landing { first_block, insists, .. } = landing;
        let (sender, arrived) = oneshot::channel();
        {
            let mut sessions = self.sessions.lock();
            let session = sessions.outbound.get_mut(&landing.session);
            let Some(session) = session.filter(|session| session.link == channel.link.id()) else { return false };
            let is_fresh = |at: Option<Instant>| at.is_some_and(|at| at.elapsed() < REMEASURE);
            let is_better = !is_fresh(session.measured_at) || session.sender.congestion.own_loss() >= LOSS_WORTH_CODING;
            let is_chosen = !is_fresh(session.blocked_at) && (is_better || insists || self.insists());
            if !is_chosen || session.waiting.contains_key(&first_block) || !session.sender.push(first_block, data) {
                return false;
            }
            session.waiting.insert(first_block, sender);
        }
        let _sending = Sending { endpoint: self, landing };
        self.wake.notify_one();
        timeout(LONGEST_TRANSFER, arrived).await == Ok(Ok(true))
    }

    async fn run(self: Arc<Self>) {
        loop {
            let (batches, due) = self.poll(Instant::now());
            for (address, datagrams) in batches {
                self.socket.send(address, datagrams).await;
            }
            let is_due = due.is_some_and(|due| due <= Instant::now());
            tokio::select! {
                biased;
                datagrams = self.socket.receive() => self.take(&datagrams, Instant::now()),
                () = std::future::ready(()), if is_due => tokio::task::coop::consume_budget().await,
                () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {}
                () = self.wake.notified() => {}
            }
        }
    }

    /// What is to be sent now, and when to look again.
    fn poll(&self, now: Instant) -> (Vec<Batch>, Option<Instant>) {
        let Sessions { inbound, outbound, counts } = &mut *self.sessions.lock();
        let mut batches = Vec::new();
        let mut dues = Vec::new();
        for session in inbound.values_mut() {
            batches.extend(session.receiver.report(now).map(|report| (session.address, vec![report])));
            dues.extend(session.receiver.report_due());
        }
        for session in outbound.values_mut() {
            let mut datagrams = Vec::new();
            dues.extend(session.sender.poll(now, BATCH, &mut datagrams));
            batches.extend((!datagrams.is_empty()).then_some((session.address, datagrams)));
            counts.repair_datagrams += std::mem::take(&mut session.sender.repairs);
            for (first_block, has_arrived) in session.sender.ended.drain(..) {
                session.blocked_at = (!has_arrived).then_some(now);
                session.waiting.remove(&first_block).map(|waiter| waiter.send(has_arrived));
            }
            if let Some(samples) = session.sender.congestion.sure_samples().filter(|it| *it != session.samples) {
                session.samples = samples;
                session.measured_at = Some(now);
            }
        }
        for datagram in batches.iter().flat_map(|(_, datagrams)| datagrams) {
            counts.datagrams += 1;
            counts.datagram_bytes += datagram.len() as u64;
        }
        (batches, dues.into_iter().min())
    }

    /// Where a datagram came from counts for nothing: replies go only to the address that the link vouches for.
    fn take(&self, datagrams: &[Bytes], now: Instant) {
        let Sessions { inbound, outbound, counts } = &mut *self.sessions.lock();
        for datagram in datagrams {
            let is_taken = match Header::read(datagram) {
                Some(header) if header.is_report() => outbound
                    .get_mut(&header.session)
                    .is_some_and(|session| session.sender.receive(header, datagram, now)),
                Some(header) => {
                    inbound.get_mut(&header.session).is_some_and(|session| session.take(header, datagram, now))
                }
                None => false,
            };
            counts.ignored_datagrams += u64::from(!is_taken);
        }
    }
}

impl Inbound {
    fn is_on(&self, channel: &Channel) -> bool {
        self.channel.link.id() == channel.link.id()
    }

    fn take(&mut self, header: Header, datagram: &Bytes, now: Instant) -> bool {
        match self.receiver.receive(header, datagram, now) {
            Outcome::Ignored => return false,
            Outcome::Taken => {}
            Outcome::Ended(first_block, bytes) => {
                _ = self.waiting.remove(&first_block).zip(bytes).map(|(waiter, bytes)| waiter.send(bytes))
            }
        }
        self.channel.note_life(now);
        true
    }
}
