//! Runs the sessions of one device on its socket, and decides which way each transfer goes.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use skep_coding::seal::{ContentKey, HopKey};
use skep_host::Host;
use skep_host::channel::Channel;
use skep_host::refusal::field;
use skep_host::world::Datagrams;
use skep_proto::drive::{Landing, Offer};
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep_until, timeout};

use super::packet::Header;
use super::receiver::{Outcome, Receiver};
use super::sender::Sender;
use super::{Transfers, Way};

/// Sent before the socket is read again.
const BATCH: usize = 32;
/// Above this loss `auto` codes. docs/datagrams.md has the measurements.
const LOSS_WORTH_CODING: f64 = 0.005;
/// On the stream it learns nothing of the loss, so it codes a sample again after this long. A path that was blocked is
/// tried again after as long.
const REMEASURE: Duration = Duration::from_secs(10);

/// A receiver that keeps reporting and never finishes must not hold the data here for ever.
const LONGEST_TRANSFER: Duration = Duration::from_secs(240);

/// Datagrams for one address.
type Batch = (SocketAddr, Vec<Vec<u8>>);

struct Inlet {
    channel: Arc<Channel>,
    address: SocketAddr,
    receiver: Receiver,
    waiting: BTreeMap<u32, oneshot::Sender<Bytes>>,
}

struct Outlet {
    link: u64,
    address: SocketAddr,
    sender: Sender,
    waiting: BTreeMap<u32, oneshot::Sender<bool>>,
    /// How many samples of the loss there were when the last came, and when that was.
    measured: (u64, Option<Instant>),
    blocked_at: Option<Instant>,
}

/// Both kinds are known by the number that their receiver chose.
#[derive(Default)]
struct Sessions {
    inlets: BTreeMap<u32, Inlet>,
    outlets: BTreeMap<u32, Outlet>,
    counts: Transfers,
}

pub(crate) struct Carrier {
    host: Arc<Host>,
    socket: Arc<dyn Datagrams>,
    way: Way,
    sessions: Mutex<Sessions>,
    wake: Notify,
}

/// A transfer that this device has asked for. Dropping it tells the sender to stop.
pub(crate) struct Expected<'a> {
    carrier: &'a Carrier,
    pub landing: Landing,
    pub bytes: oneshot::Receiver<Bytes>,
}

impl Drop for Expected<'_> {
    fn drop(&mut self) {
        if let Some(inlet) = self.carrier.sessions.lock().inlets.get_mut(&self.landing.session) {
            inlet.receiver.cancel(self.landing.first_block);
            inlet.waiting.remove(&self.landing.first_block);
        }
    }
}

struct Sending<'a>(&'a Carrier, u32, u32);

impl Drop for Sending<'_> {
    fn drop(&mut self) {
        if let Some(outlet) = self.0.sessions.lock().outlets.get_mut(&self.1) {
            outlet.sender.cancel(self.2);
            outlet.waiting.remove(&self.2);
        }
    }
}

/// Both devices bring half of the secret.
fn keys(asker: &Offer, answerer: &Offer) -> (HopKey, ContentKey) {
    let secret = [&asker.secret[..], &answerer.secret].concat();
    (HopKey::new(&secret), ContentKey::new(&secret))
}

impl Carrier {
    pub fn start(host: &Arc<Host>, socket: Arc<dyn Datagrams>, way: Way) -> Arc<Carrier> {
        let carrier =
            Arc::new(Carrier { host: host.clone(), socket, way, sessions: Mutex::default(), wake: Notify::new() });
        host.spawn(carrier.clone().run());
        carrier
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
        Some(Offer { session: u32::from_be_bytes(self.host.random()), secret: field(&self.host.random::<32>()), port })
    }

    fn locate(&self, channel: &Channel, theirs: &Offer) -> Option<SocketAddr> {
        self.socket.locate(&channel.link, theirs.port.try_into().ok()?).filter(|_| theirs.secret.len() == 32)
    }

    /// Opens the receiving end, once the other device has answered this one's offer.
    pub fn open_inlet(&self, channel: &Arc<Channel>, ours: &Offer, theirs: &Offer) {
        let Some(address) = self.locate(channel, theirs) else { return };
        let receiver = Receiver::new(keys(ours, theirs), ours.session, Instant::now());
        let inlets = &mut self.sessions.lock().inlets;
        inlets.retain(|_, inlet| inlet.channel.link.id() != channel.link.id());
        inlets.entry(ours.session).or_insert(Inlet {
            channel: channel.clone(),
            address,
            receiver,
            waiting: BTreeMap::new(),
        });
    }

    /// Opens the sending end, in place of any that the link had, and returns this side's answer.
    pub async fn open_outlet(&self, channel: &Channel, theirs: &Offer) -> Option<Offer> {
        let (address, ours, link) = (self.locate(channel, theirs)?, self.offer().await?, channel.link.id());
        let sender = Sender::new(keys(theirs, &ours), theirs.session, self.host.random(), Instant::now());
        let outlets = &mut self.sessions.lock().outlets;
        outlets.retain(|_, outlet| outlet.link != link);
        let outlet = Outlet { link, address, sender, waiting: BTreeMap::new(), measured: (0, None), blocked_at: None };
        (!outlets.contains_key(&theirs.session)).then(|| outlets.insert(theirs.session, outlet)).map(|_| ours)
    }

    /// Ends the sessions of every link but these.
    pub fn retain(&self, is_current: impl Fn(u64) -> bool) {
        let mut sessions = self.sessions.lock();
        sessions.inlets.retain(|_, inlet| is_current(inlet.channel.link.id()));
        sessions.outlets.retain(|_, outlet| is_current(outlet.link));
    }

    /// Whether the session in which `channel` sends has used up its numbers.
    pub fn is_spent(&self, channel: &Channel) -> bool {
        self.sessions
            .lock()
            .inlets
            .values()
            .any(|inlet| inlet.channel.link.id() == channel.link.id() && inlet.receiver.is_spent())
    }

    /// Makes ready for `length` bytes from the device at `channel`, if there is a session with it.
    pub fn expect(&self, channel: &Channel, length: usize) -> Option<Expected<'_>> {
        let mut sessions = self.sessions.lock();
        let (session, inlet) = sessions
            .inlets
            .iter_mut()
            .find(|(_, inlet)| inlet.channel.link.id() == channel.link.id() && !inlet.receiver.is_spent())?;
        let (first_block, (sender, bytes)) = (inlet.receiver.expect(length), oneshot::channel());
        inlet.waiting.insert(first_block, sender);
        let landing = Landing { session: *session, first_block, length: length as u32, insists: self.insists() };
        Some(Expected { carrier: self, landing, bytes })
    }

    /// Sends `data` if that is the better way or either side insists, and returns whether it has arrived.
    pub async fn send(&self, channel: &Channel, session: u32, first_block: u32, data: Bytes, insists: bool) -> bool {
        let (sender, arrived) = oneshot::channel();
        {
            let mut sessions = self.sessions.lock();
            let Some(outlet) = sessions.outlets.get_mut(&session).filter(|outlet| outlet.link == channel.link.id())
            else {
                return false;
            };
            let is_fresh = |at: Option<Instant>| at.is_some_and(|at| at.elapsed() < REMEASURE);
            let is_better = !is_fresh(outlet.measured.1) || outlet.sender.congestion.own_loss() >= LOSS_WORTH_CODING;
            let is_open = !is_fresh(outlet.blocked_at);
            if !(is_open
                && (is_better || insists || self.insists())
                && !outlet.waiting.contains_key(&first_block)
                && outlet.sender.push(first_block, data))
            {
                return false;
            }
            outlet.waiting.insert(first_block, sender);
        }
        let _sending = Sending(self, session, first_block);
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
        let Sessions { inlets, outlets, counts } = &mut *self.sessions.lock();
        let (mut batches, mut dues) = (Vec::new(), Vec::new());
        for inlet in inlets.values_mut() {
            batches.extend(inlet.receiver.report(now).map(|report| (inlet.address, vec![report])));
            dues.extend(inlet.receiver.report_due());
        }
        for outlet in outlets.values_mut() {
            let mut datagrams = Vec::new();
            dues.extend(outlet.sender.poll(now, BATCH, &mut datagrams));
            batches.extend((!datagrams.is_empty()).then_some((outlet.address, datagrams)));
            counts.repair_datagrams += std::mem::take(&mut outlet.sender.repairs);
            for (first_block, has_arrived) in outlet.sender.ended.drain(..) {
                outlet.blocked_at = (!has_arrived).then_some(now);
                outlet.waiting.remove(&first_block).map(|waiter| waiter.send(has_arrived));
            }
            if outlet.measured.0 != outlet.sender.congestion.samples && outlet.sender.congestion.is_sure() {
                outlet.measured = (outlet.sender.congestion.samples, Some(now));
            }
        }
        for datagram in batches.iter().flat_map(|(_, datagrams)| datagrams) {
            (counts.datagrams, counts.datagram_bytes) =
                (counts.datagrams + 1, counts.datagram_bytes + datagram.len() as u64);
        }
        (batches, dues.into_iter().min())
    }

    /// Where a datagram came from counts for nothing: replies go only to the address that the link vouches for.
    fn take(&self, datagrams: &[Bytes], now: Instant) {
        let Sessions { inlets, outlets, counts } = &mut *self.sessions.lock();
        for datagram in datagrams {
            let is_taken = match Header::read(datagram) {
                Some(header) if header.is_report() => {
                    outlets.get_mut(&header.session).is_some_and(|outlet| outlet.sender.receive(header, datagram, now))
                }
                Some(header) => inlets.get_mut(&header.session).is_some_and(|inlet| inlet.take(header, datagram, now)),
                None => false,
            };
            counts.ignored_datagrams += u64::from(!is_taken);
        }
    }
}

impl Inlet {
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
