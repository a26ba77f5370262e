//! Stops waiting for a member that answers pings, but not what needs its disk. A node of version 1 cannot say so itself.
//!
//! After a timeout, the request is sent again without its data, and left open. While that has no answer and pings have,
//! all requests of its kind fail at once.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use skep_coding::Overlay;
use skep_host::Ailment;
use skep_host::channel::CallError;
use skep_proto::wire::request::Body;
use skep_proto::wire::{Locate, Push};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};

use super::envelope::{Envelope, Subject};
use super::{Condition, MemberChannel, Membership};

/// How much longer than a ping a probe may take.
const PROBE_PATIENCE: Duration = Duration::from_secs(1);
const LONGEST_PROBE: Duration = Duration::from_secs(300);
/// A member that stays away for longer is simply down.
const RELINK_PATIENCE: Duration = Duration::from_secs(10);
const PROBED_CHUNKS: usize = 8;

/// What a request needs of its receiver's disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    /// And reading too.
    Write,
}

impl Access {
    const ALL: [Access; 2] = [Access::Read, Access::Write];

    fn is_barred(self, shut: &[bool; 2]) -> bool {
        shut[Access::Read as usize] || shut[self as usize]
    }

    /// Of a request that is not relayed.
    pub fn of(body: &Body) -> Option<Access> {
        match body {
            Body::Push(_) | Body::Commit(_) => Some(Access::Write),
            Body::Leases(leases) if !leases.released.is_empty() => Some(Access::Write),
            Body::Get(_) | Body::Locate(_) | Body::Summarize(_) | Body::List(_) | Body::Leases(_) => Some(Access::Read),
            Body::Describe(describe) => match Envelope::open(describe).map(|envelope| envelope.subject) {
                None | Some(Some(Subject::Recall | Subject::References)) => Some(Access::Read),
                Some(Some(Subject::Offer)) => Some(Access::Write),
                Some(_) => None,
            },
            _ => None,
        }
    }
}

/// One channel's part. The arrays are by [`Access`].
#[derive(Default)]
pub(crate) struct Gate {
    probes: Mutex<[Option<Body>; 2]>,
    timed_out: Notify,
    shut: watch::Sender<[bool; 2]>,
}

/// One member's part, which outlasts its links.
#[derive(Clone, Copy, Default)]
pub(super) struct Stalls {
    is_probed: [bool; 2],
    since: [Option<Instant>; 2],
    is_retired: [bool; 2],
}

impl Gate {
    /// Whether requests that need `access` are not worth waiting for.
    pub fn is_shut_for(&self, access: Access) -> bool {
        access.is_barred(&self.shut.borrow())
    }

    /// Returns once that is so.
    pub async fn shuts_for(&self, access: Access) {
        let _ = self.shut.subscribe().wait_for(|shut| access.is_barred(shut)).await;
    }

    pub fn note_timeout(&self, access: Access, body: &Body) {
        let read = |addresses: Vec<Bytes>| Body::Locate(Locate { addresses, verify: true, ..Locate::default() });
        let few = |addresses: &[Bytes]| addresses.iter().take(PROBED_CHUNKS).map(|it| it.to_vec().into()).collect();
        let mut probes = self.probes.lock();
        // A disk that hangs on a write mostly does on a read too, and that should not cost a second timeout.
        probes[Access::Read as usize] = Some(read(vec![Bytes::from_static(&[0; 32])]));
        probes[access as usize] = Some(match body {
            Body::Push(push) => Body::Push(Push { lease: push.lease.clone(), ..Push::default() }),
            Body::Get(get) => read(few(&get.addresses)),
            Body::Locate(locate) => read(few(&locate.addresses)),
            Body::List(ranges) => Body::Summarize(ranges.clone()),
            small => small.clone(),
        });
        self.timed_out.notify_one();
    }
}

impl Stalls {
    pub fn condition(&self) -> Condition {
        let [reads, writes] = self.since;
        let ailment = reads.map(|_| Ailment::Unreadable).or(writes.map(|_| Ailment::Unwritable));
        Condition { ailment, is_retired: self.is_retired.contains(&true) }
    }

    pub fn since(&self) -> Option<Instant> {
        self.since.into_iter().flatten().min()
    }
}

/// Follows up the timeouts of `channel`, and returns once it has ended.
pub(super) async fn watch(membership: &Arc<Membership>, channel: &MemberChannel) {
    loop {
        // A timeout comes first, since it often makes its caller close the link.
        tokio::select! {
            biased;
            () = channel.gate.timed_out.notified() => {}
            () = channel.link.closed() => return,
        }
        let probes = std::mem::take(&mut *channel.gate.probes.lock());
        for (access, probe) in Access::ALL.into_iter().zip(probes) {
            let is_first = membership.update_quietly(|table, _| {
                let member = table.members.get_mut(&channel.overlay).filter(|_| probe.is_some());
                member.is_some_and(|member| !std::mem::replace(&mut member.stalls.is_probed[access as usize], true))
            });
            if let Some(probe) = probe.filter(|_| is_first) {
                membership.host.spawn(
                    Stall { membership: membership.clone(), member: channel.overlay, access, since: None }
                        .follow(probe),
                );
            }
        }
    }
}

/// The channel by which `member` is asked, once that is not the link `old`.
async fn next_channel(membership: &Membership, member: Overlay, old: Option<u64>) -> Arc<MemberChannel> {
    let mut changes = membership.outdated.subscribe();
    loop {
        let channel = membership.read(|table| table.members.get(&member)?.channel().cloned());
        match channel.filter(|channel| Some(channel.link.id()) != old) {
            Some(channel) => return channel,
            None => drop(changes.changed().await),
        }
    }
}

struct Stall {
    membership: Arc<Membership>,
    member: Overlay,
    access: Access,
    since: Option<Instant>,
}

impl Stall {
    async fn follow(mut self, probe: Body) {
        let place = self.access as usize;
        let membership = self.membership.clone();
        let member = self.member;
        while let Ok(channel) = timeout(RELINK_PATIENCE, next_channel(&membership, member, None)).await {
            let mut call = channel.ungated.open(probe.clone()).within(LONGEST_PROBE);
            let answer = tokio::select! {
                biased;
                answer = call.next() => answer,
                _ = next_channel(&membership, member, Some(channel.link.id())) => Err(CallError::TimedOut),
                never = self.confirm(&channel) => match never {},
            };
            channel.gate.shut.send_modify(|shut| shut[place] = false);
            match answer {
                Err(CallError::TimedOut) => {}
                Err(CallError::Lost) => sleep(PROBE_PATIENCE / 10).await,
                _ => {
                    self.end(&channel);
                    break;
                }
            }
        }
        self.change(|stalls| {
            stalls.is_probed[place] = false;
            stalls.since[place] = None;
            stalls.is_retired[place] = false;
        });
    }

    /// Runs while the probe has no answer.
    async fn confirm(&mut self, channel: &MemberChannel) -> Infallible {
        let place = self.access as usize;
        if self.since.is_none() {
            while channel.ping(self.membership.host.settings.request_timeout).await.is_err() {
                sleep(PROBE_PATIENCE).await;
            }
            sleep(PROBE_PATIENCE + channel.patience()).await;
            tracing::warn!(member = %self.member, "a member's disk does not answer; passing over it until it does");
        }
        let since = *self.since.get_or_insert_with(Instant::now);
        channel.gate.shut.send_modify(|shut| shut[place] = true);
        self.change(|stalls| stalls.since[place] = Some(since));
        sleep(self.membership.host.settings.grace.saturating_sub(since.elapsed())).await;
        self.change(|stalls| stalls.is_retired[place] = true);
        std::future::pending().await
    }

    /// A member that did not know of its trouble learns from a new link that it may have missed something.
    fn end(&self, channel: &MemberChannel) {
        if self.since.is_some() && Condition::of(&channel.heard.lock()).ailment.is_none() {
            self.membership.read(|table| table.close_links(&self.member));
        }
    }

    fn change(&self, change: impl FnOnce(&mut Stalls)) {
        self.membership.update(|table, _| table.change_member(&self.member, |member| change(&mut member.stalls)));
    }
}
