//! Notices two running nodes with one identity, as when a data directory or a virtual machine has been copied.
//!
//! The two never link to each other, so a third node must find out. Given two ways to one overlay, it leaves a fresh mark
//! by the first, asks for it by the second, and asks again by the first. One process knows the mark both times, whatever its
//! addresses and links. After a restart the first way is dead. A number drawn at the start would not do: a copy of a
//! machine's memory has the same.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use skep_coding::Overlay;
use skep_host::channel::CallError;
use skep_host::refusal::{field, malformed, refuse, word};
use skep_proto::twins::{Answer, Ask};
use skep_proto::wire::{self, News, Refusal, refusal::Reason, reply};
use tokio::time::{Instant, sleep};

use super::envelope::{self, Envelope, Subject};
use super::{MemberChannel, Membership, news};
use crate::memory::lazy_lru;

/// Time for a new address to become known, and for a link that is ending to end.
const SETTLE: Duration = Duration::from_secs(1);
const PERIOD: Duration = Duration::from_secs(4);
/// An alarm that is not repeated for this long is over.
const ALARM_LIFE: Duration = Duration::from_secs(15);
const TRIES: u32 = 3;
/// Several for each link that a node may have.
const MARKS: usize = 4096;

/// Another running node has this one's identity.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Twin {
    /// A member that has reached both.
    pub witness: Overlay,
    /// Where that member sees the other, if it knows.
    pub address: Option<SocketAddr>,
}

impl std::fmt::Display for Twin {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        let place = self.address.map(|address| format!(" at {}", address.ip())).unwrap_or_default();
        write!(
            formatter,
            "another running node{place} has this node's identity, as a copy of a data directory or a machine does; \
             stop one of the two with `skep stop`, and if both are wanted, let it join from an empty data directory"
        )
    }
}

pub(super) struct Twins {
    marks: Mutex<LruCache<[u8; 16], ()>>,
    alarm: Mutex<Option<Alarm>>,
}

struct Alarm {
    twin: Twin,
    raised: Instant,
}

impl Default for Twins {
    fn default() -> Twins {
        Twins { marks: lazy_lru(MARKS).into(), alarm: Mutex::default() }
    }
}

/// This node's own twin.
pub(crate) fn own(membership: &Membership) -> Option<Twin> {
    membership.twins.alarm.lock().as_ref().map(|alarm| alarm.twin.clone())
}

pub(crate) async fn answer(
    membership: &Arc<Membership>,
    from: &MemberChannel,
    envelope: Envelope,
) -> Result<reply::Body, Refusal> {
    let mut ask: Ask = envelope.read()?;
    if !ask.member.is_empty() {
        let member: Overlay = word(&std::mem::take(&mut ask.member), "overlay")?;
        let channel = membership.read(|table| table.members.get(&member)?.channel().cloned());
        let unreached = || refuse(Reason::Other, "that member does not answer here");
        let answer = send(&*channel.ok_or_else(unreached)?, &ask).await.map_err(|_| unreached())?;
        return Ok(envelope::reply(&answer));
    }
    if ask.is_alarm {
        raise(membership, Twin { witness: from.overlay, address: ask.other_address.parse().ok() });
        return Ok(envelope::reply(&Answer::default()));
    }
    let mark = ask.mark[..].try_into().map_err(|_| malformed("mark"))?;
    Ok(envelope::reply(&Answer { is_known: membership.twins.marks.lock().put(mark, ()).is_some() }))
}

fn raise(membership: &Arc<Membership>, twin: Twin) {
    let mut alarm = membership.twins.alarm.lock();
    if let Some(alarm) = &mut *alarm {
        alarm.raised = Instant::now();
        return;
    }
    tracing::error!(witness = %twin.witness, "{twin}");
    *alarm = Some(Alarm { twin, raised: Instant::now() });
    membership.host.spawn(wait_out_alarm(membership.clone()));
}

async fn wait_out_alarm(membership: Arc<Membership>) {
    while membership.twins.alarm.lock().take_if(|alarm| alarm.raised.elapsed() > ALARM_LIFE).is_none() {
        sleep(SETTLE).await;
    }
    tracing::info!("no other node with this identity is seen any more");
    // Some of what was meant for this node has gone to the other.
    membership.interrupted.emit(&());
    membership.twin_gone.emit(&());
}

async fn send(channel: &MemberChannel, ask: &Ask) -> Result<Answer, CallError> {
    envelope::call(channel, Subject::Twins, ask, 0).await
}

/// Compares a new channel with the others to the same overlay.
pub(super) fn note_link(membership: &Arc<Membership>, channel: &Arc<MemberChannel>) {
    let others = membership.read(|table| table.channels_to(&channel.overlay));
    for other in others.into_iter().filter(|other| !Arc::ptr_eq(other, channel)) {
        membership.host.spawn(Pair { membership: membership.clone(), first: other, second: channel.clone() }.follow());
    }
}

/// `teller` is linked with a member by another record than this node is, so perhaps with another process.
pub(super) fn note_other_record(
    membership: &Arc<Membership>,
    teller: &MemberChannel,
    channel: Arc<MemberChannel>,
    told: wire::PeerRecord,
) {
    let Some(second) = membership.read(|table| table.channel_of(teller.link.id())) else { return };
    if channel.is_compared.swap(true, Ordering::Relaxed) {
        return;
    }
    let pair = Pair { membership: membership.clone(), first: channel.clone(), second };
    membership.host.spawn(async move {
        sleep(SETTLE).await;
        if pair.record().is_some_and(|known| known != told) {
            pair.follow().await;
        }
        channel.is_compared.store(false, Ordering::Relaxed);
    });
}

/// Two ways to the overlay of `first`. If `second` leads to another member, that passes the requests on.
struct Pair {
    membership: Arc<Membership>,
    first: Arc<MemberChannel>,
    second: Arc<MemberChannel>,
}

#[derive(Clone, Copy, PartialEq)]
enum Heard {
    Known,
    Unknown,
    /// It runs a release that keeps no marks.
    Unable,
}

impl Pair {
    fn record(&self) -> Option<wire::PeerRecord> {
        self.membership.read(|table| Some(table.members.get(&self.first.overlay)?.record.clone()))
    }

    /// Tells both again and again, for as long as they are two.
    async fn follow(self) {
        let member = self.first.overlay;
        let mut is_found = false;
        let mut failures = 0;
        sleep(SETTLE).await;
        while failures < TRIES {
            match self.are_two().await {
                Ok(true) => {
                    if !std::mem::replace(&mut is_found, true) {
                        self.count_sighting(true);
                    }
                    failures = 0;
                    futures::join!(self.alarm(&self.first, &self.second), self.alarm(&self.second, &self.first));
                }
                Ok(false) | Err(CallError::Lost) => break,
                Err(_) => failures += 1,
            }
            sleep(PERIOD).await;
        }
        if is_found {
            self.count_sighting(false);
            // The record that is kept here may be the other's, and then the survivor must outdo it.
            let news = News { live: self.record().into_iter().collect(), ..News::default() };
            for channel in self.membership.read(|table| table.channels_to(&member)) {
                news::send(&self.membership, channel, news.clone());
            }
        }
    }

    fn count_sighting(&self, begins: bool) {
        let member = self.first.overlay;
        let is_news = self.membership.update(|table, _| {
            // It is no longer known which of two disks the copies were seen on.
            table.events.damage += 1;
            let count = table.twins.entry(member).or_default();
            *count = if begins { *count + 1 } else { *count - 1 };
            let is_news = begins && *count == 1;
            table.twins.retain(|_, count| *count > 0);
            is_news
        });
        if is_news {
            tracing::warn!(%member, "two running nodes have this member's identity; one of them must be stopped");
        }
    }

    async fn are_two(&self) -> Result<bool, CallError> {
        let mark = Ask { mark: field(&self.membership.host.random::<16>()), ..Ask::default() };
        self.ask(&self.first, &mark).await?;
        let there = self.ask(&self.second, &mark).await?;
        let here = self.ask(&self.first, &mark).await?;
        Ok(match (here, there) {
            (Heard::Known | Heard::Unable, Heard::Unknown) => true,
            // A go-between may speak for itself.
            (Heard::Known, Heard::Unable) => self.is_direct(&self.second),
            _ => false,
        })
    }

    fn is_direct(&self, channel: &MemberChannel) -> bool {
        channel.overlay == self.first.overlay
    }

    async fn ask(&self, channel: &MemberChannel, ask: &Ask) -> Result<Heard, CallError> {
        let member = field(if self.is_direct(channel) { &[] } else { self.first.overlay.as_bytes() });
        match send(channel, &Ask { member, ..ask.clone() }).await {
            Ok(answer) => Ok(if answer.is_known { Heard::Known } else { Heard::Unknown }),
            Err(CallError::Refused(Reason::Unsupported, _)) => Ok(Heard::Unable),
            Err(error) => Err(error),
        }
    }

    async fn alarm(&self, channel: &MemberChannel, other: &MemberChannel) {
        let is_seen = self.is_direct(other) && other.link.gauge().is_some_and(|gauge| gauge.relay.is_none());
        let address = other.link.remote_socket().filter(|_| is_seen);
        let other_address = address.map(|address| address.to_string()).unwrap_or_default();
        let _ = self.ask(channel, &Ask { is_alarm: true, other_address, ..Ask::default() }).await;
    }
}
