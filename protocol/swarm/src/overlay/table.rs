//! The Kademlia table: which members to know, dial, keep and forget. It does no I/O and is told the time.
//!
//! It wants every node of the neighbourhood, and the nearest in each quarter of every shallower bin. So a hop gains
//! three bits, and a bin outlives three failures. Keeping the first one met would make a hub of the oldest node.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use skep_coding::{Overlay, PeerRecord};
use skep_host::prefix::shared_bits;
use skep_host::{Network, Prefix, Settings};
use skep_proto::wire::{self, Standing};
use tokio::time::Instant;

use super::condition::{Condition, Events};
use super::light_nodes::LightNodes;
use super::member::{Member, USUAL_RETRY};
use super::view::{KnownNode, Reach, View, distance};
use super::{MemberChannel, record};

const BUCKET_BITS: usize = 2;
const DIALS_AT_ONCE: usize = 12;
/// Each new neighbour may tell of nearer ones, so only a few that are just heard of are dialled at once.
const FIRST_DIALS_AT_ONCE: usize = 4;
const BAN: Duration = Duration::from_secs(600);
/// Both ends may dial at once, and a dead link may linger beside its successor.
pub(super) const LINKS_PER_MEMBER: usize = 3;
/// Many times what a table wants. Past this, only members that this node dials are linked.
const MOST_LINKS: usize = 512;
/// A link is kept this long before it may be found needless, so that the table settles first.
const PROBATION: Duration = Duration::from_secs(60);
const ABSENT_MEMBERS: usize = 128;
const DEPARTURES: usize = 1024;

pub(crate) struct Dial {
    pub overlay: Overlay,
    pub record: wire::PeerRecord,
    /// Whether to ask it for its peers.
    pub asks: bool,
}

pub(crate) struct Table {
    own: Overlay,
    copies: usize,
    reach: usize,
    grace: Duration,
    light: bool,
    pub light_nodes: LightNodes,
    /// Whether this node has no room.
    pub full: bool,
    pub leaving: bool,
    pub damaged_chunks: u64,
    /// Of this node's disk.
    pub condition: Condition,
    /// How often this node has handed its share on.
    retirements: u64,
    pub events: Events,
    /// Overlays that two running nodes have, each with the number of comparisons that show it.
    pub twins: BTreeMap<Overlay, usize>,
    pub members: BTreeMap<Overlay, Member>,
    /// For members that left, the timestamp up to which their records are void.
    pub departed: BTreeMap<Overlay, u64>,
    by_link: BTreeMap<u64, Arc<MemberChannel>>,
    /// Entries that differ from what is on disk.
    pub unsaved: BTreeSet<Overlay>,
    /// Members linked since the neighbours were last told.
    pub arrivals: BTreeSet<Overlay>,
    /// Members lost since the gaps were last filled.
    pub losses: BTreeSet<Overlay>,
}

/// The quarter of one of `centre`'s bins in which `other` lies.
pub(crate) fn bucket(centre: &Overlay, other: &Overlay) -> Prefix {
    Prefix::of(&other.position(), proximity(centre, other) + 1 + BUCKET_BITS)
}

pub(crate) fn proximity(a: &Overlay, b: &Overlay) -> usize {
    shared_bits(&a.position(), &b.position())
}

impl Table {
    pub fn new(own: Overlay, network: &Network, settings: &Settings) -> Table {
        Table {
            own,
            copies: network.copies,
            reach: network.reach(),
            grace: settings.grace,
            light: settings.light,
            light_nodes: LightNodes::default(),
            full: false,
            leaving: false,
            damaged_chunks: 0,
            condition: Condition::default(),
            retirements: 0,
            events: Events::default(),
            twins: BTreeMap::new(),
            members: BTreeMap::new(),
            departed: BTreeMap::new(),
            by_link: BTreeMap::new(),
            unsaved: BTreeSet::new(),
            arrivals: BTreeSet::new(),
            losses: BTreeSet::new(),
        }
    }

    /// The longest prefix around this node that holds `reach` nodes that count.
    fn depth_among(&self, counts: impl Fn(&Member) -> bool) -> usize {
        let mut in_bin = [0; u64::BITS as usize];
        for (overlay, _) in self.members.iter().filter(|(_, member)| counts(member)) {
            in_bin[proximity(&self.own, overlay).min(in_bin.len() - 1)] += 1;
        }
        let mut inside = 1;
        let is_enough = |count: &usize| {
            inside += count;
            inside >= self.reach
        };
        in_bin.iter().rposition(is_enough).unwrap_or(0)
    }

    /// The depth to dial for. It widens at the first loss, while the view's waits out the grace period: by then the
    /// wider neighbourhood is known.
    pub fn wanted_depth(&self) -> usize {
        self.depth_among(Member::is_promising)
    }

    fn has_share(&self, member: &Member, now: Instant) -> bool {
        member.down_since.is_none_or(|since| now.duration_since(since) < self.grace)
    }

    pub fn view(&self, now: Instant) -> View {
        let depth = self.depth_among(|member| self.has_share(member, now));
        let sharing = self.members.iter().filter(|(_, member)| self.has_share(member, now));
        let mut nodes: Vec<KnownNode> = sharing
            .map(|(overlay, member)| {
                // One that is away may have said nothing since this node started.
                let theirs = if member.channel().is_some() { member.depth() } else { usize::MAX };
                let condition = member.condition();
                let is_given_up = member.stalls.condition().is_retired;
                KnownNode {
                    overlay: *overlay,
                    reach: member.channel().cloned().map_or(Reach::Away, Reach::Linked),
                    full: member.standing.full || condition.is_retired,
                    leaving: member.is_leaving(),
                    damaged_chunks: member.standing.damaged_chunks.saturating_add(is_given_up.into()),
                    condition,
                    has_twin: self.twins.contains_key(overlay),
                    is_distant: proximity(&self.own, overlay) < depth.min(theirs),
                }
            })
            .collect();
        let place = nodes.partition_point(|node| node.overlay < self.own);
        let here = KnownNode {
            overlay: self.own,
            reach: Reach::Here,
            full: self.full || self.condition.is_retired,
            leaving: self.leaving,
            damaged_chunks: self.losses_to_tell(),
            condition: self.condition,
            has_twin: false,
            is_distant: false,
        };
        nodes.insert(place, here);
        View {
            own: self.own,
            nodes,
            depth,
            members: self.members.len() + usize::from(!self.light),
            light: self.light,
            copies: self.copies,
            reach: self.reach,
        }
    }

    /// What this node says of its losses. Handing its share on counts as one, so that the watchers of files look.
    pub fn losses_to_tell(&self) -> u64 {
        self.damaged_chunks + self.retirements
    }

    pub fn set_condition(&mut self, condition: Condition) {
        self.retirements += u64::from(condition.is_retired && !self.condition.is_retired);
        self.events.note_change(std::mem::replace(&mut self.condition, condition), condition);
    }

    /// Of a member or a light node, oldest first.
    pub fn channels_to(&self, overlay: &Overlay) -> Vec<Arc<MemberChannel>> {
        let of_member = self.members.get(overlay).into_iter().flat_map(|member| &member.channels);
        of_member.chain(self.light_nodes.channels().filter(|channel| channel.overlay == *overlay)).cloned().collect()
    }

    pub fn channel_of(&self, link_id: u64) -> Option<Arc<MemberChannel>> {
        self.by_link.get(&link_id).or(self.light_nodes.channel_of(link_id)).cloned()
    }

    fn has_room_for(&self, overlay: &Overlay, depth: usize) -> bool {
        let bucket = bucket(&self.own, overlay);
        let ends = [bucket.first(), bucket.last()].map(|end| Overlay::from(*end.as_bytes()));
        let away = |overlay| distance(overlay, &self.own.position());
        let is_better = |(other, member): (_, &Member)| away(other) < away(overlay) && member.is_promising();
        proximity(&self.own, overlay) >= depth || !self.members.range(ends[0]..=ends[1]).any(is_better)
    }

    /// Whether a record heard from a peer would add anything, and so is worth decoding and checking. `depth` is
    /// [`Table::wanted_depth`].
    pub fn wants(&self, overlay: &Overlay, timestamp: u64, live: bool, depth: usize, now: Instant) -> bool {
        if *overlay == self.own || self.departed.get(overlay).is_some_and(|until| timestamp <= *until) {
            return false;
        }
        match self.members.get(overlay) {
            Some(member) if !member.channels.is_empty() => false,
            // Word that it is alive cuts a long wait short, as when a partition has healed.
            Some(member) if timestamp == member.timestamp() => live && member.next_dial > now + USUAL_RETRY,
            Some(member) => timestamp > member.timestamp(),
            None if live => self.has_room_for(overlay, depth),
            None => proximity(&self.own, overlay) >= depth,
        }
    }

    /// Takes in a checked record from a peer or from the disk.
    pub fn learn(&mut self, record: PeerRecord, down_since: Option<Instant>, now: Instant) {
        let overlay = record.overlay;
        let record = record::encode(&record);
        self.departed.remove(&overlay);
        self.unsaved.insert(overlay);
        let member = self.members.entry(overlay).or_insert_with(|| Member::new(record.clone(), down_since, now));
        member.record = record;
        member.next_dial = member.banned_until.unwrap_or(now);
    }

    /// Adds a link that has passed the handshake, unless its peer is banned or there is no room.
    pub fn link(&mut self, record: PeerRecord, channel: Arc<MemberChannel>, standing: Standing, now: Instant) -> bool {
        let overlay = record.overlay;
        let known = self.members.get(&overlay);
        let is_crowded = self.by_link.len() >= MOST_LINKS && !channel.dialled_here;
        if is_crowded || known.is_some_and(|member| member.banned_until.is_some_and(|until| now < until)) {
            return false;
        }
        if known.is_none_or(|member| member.record.signature[..] != record.signature.as_bytes()[..]) {
            self.learn(record, None, now);
        }
        let Some(member) = self.members.get_mut(&overlay) else { return false };
        if member.channels.len() >= LINKS_PER_MEMBER {
            member.channels[0].link.close();
        }
        self.events.returns += u64::from(member.channels.is_empty());
        *channel.heard.lock() = standing;
        member.channels.push(channel.clone());
        member.down_since = None;
        member.standing = standing;
        self.by_link.insert(channel.link.id(), channel);
        self.arrivals.insert(overlay);
        true
    }

    pub fn unlink(&mut self, link_id: u64, now: Instant) {
        self.light_nodes.unlink(link_id);
        let Some(channel) = self.by_link.remove(&link_id) else { return };
        let Some(member) = self.members.get_mut(&channel.overlay) else { return };
        let before = member.channels.len();
        member.channels.retain(|other| other.link.id() != link_id);
        if before > 0 && member.channels.is_empty() {
            // A link that keeps dropping is redialled ever more slowly.
            if now.duration_since(channel.opened) > USUAL_RETRY {
                member.failures = 0;
            }
            member.back_off(now);
            self.losses.insert(channel.overlay);
            self.events.losses += 1;
        }
        // The link that has ended may have led to another process.
        if let Some(standing) = member.channel().map(|channel| *channel.heard.lock()) {
            self.change_member(&channel.overlay, |member| member.standing = standing);
        }
    }

    pub fn ban(&mut self, overlay: &Overlay, now: Instant) {
        self.light_nodes.expel(overlay);
        let Some(member) = self.members.get_mut(overlay) else { return };
        member.channels.drain(..).for_each(|channel| channel.link.close());
        member.back_off(now);
        member.banned_until = Some(now + BAN);
        member.next_dial = now + BAN;
        self.events.losses += 1;
        self.losses.insert(*overlay);
    }

    pub fn close_links(&self, overlay: &Overlay) {
        self.members.get(overlay).iter().flat_map(|member| &member.channels).for_each(|channel| channel.link.close());
    }

    pub fn set_standing(&mut self, channel: &MemberChannel, standing: Standing) {
        let take = |known: &mut Standing| {
            if known.sequence <= standing.sequence {
                *known = standing;
            }
        };
        take(&mut channel.heard.lock());
        self.change_member(&channel.overlay, |member| take(&mut member.standing));
    }

    /// Counts what `change` means for verdicts.
    pub(super) fn change_member(&mut self, overlay: &Overlay, change: impl FnOnce(&mut Member)) {
        let Some(member) = self.members.get_mut(overlay) else { return };
        let condition = member.condition();
        let damaged_chunks = member.standing.damaged_chunks;
        change(member);
        self.events.note_change(condition, member.condition());
        self.events.damage += u64::from(member.standing.damaged_chunks > damaged_chunks);
    }

    /// Forgets a member that this node has no use for. It may be learned again.
    pub fn remove(&mut self, overlay: &Overlay) -> Option<Member> {
        let member = self.members.remove(overlay)?;
        self.unsaved.insert(*overlay);
        Some(member)
    }

    /// Writes a member off. Returns the timestamp up to which its records are void.
    pub fn depart(&mut self, overlay: &Overlay) -> Option<u64> {
        let until = self.remove(overlay)?.timestamp();
        self.departed.insert(*overlay, until);
        if self.departed.len() > DEPARTURES
            && let Some(oldest) = self.departed.iter().min_by_key(|(_, until)| **until).map(|(overlay, _)| *overlay)
        {
            self.departed.remove(&oldest);
            self.unsaved.insert(oldest);
        }
        self.losses.insert(*overlay);
        self.events.losses += 1;
        Some(until)
    }

    fn nearest_first(&self, pick: impl Fn(&Member) -> bool) -> Vec<Overlay> {
        let mut picked: Vec<Overlay> = self.members.iter().filter(|(_, m)| pick(m)).map(|(o, _)| *o).collect();
        picked.sort_unstable_by_key(|overlay| distance(overlay, &self.own.position()));
        picked
    }

    /// The members to dial now. Each must be reported to [`Table::dialled`].
    pub fn start_dials(&mut self, now: Instant) -> Vec<Dial> {
        let mut due = self.nearest_first(|m| m.channels.is_empty() && !m.dialling && m.next_dial <= now);
        if due.is_empty() {
            return Vec::new();
        }
        // The long dead must not crowd out a newcomer.
        due.sort_by_key(|overlay| self.members[overlay].failures > 0);
        let mut depth = self.wanted_depth();
        let mut dials = Vec::new();
        let dialling = || self.members.iter().filter(|(_, member)| member.dialling);
        let mut room = DIALS_AT_ONCE.saturating_sub(dialling().count());
        let mut first_dials =
            dialling().filter(|(at, m)| m.down_since.is_none() && proximity(&self.own, at) >= depth).count();
        for overlay in due {
            let wanted = self.has_room_for(&overlay, depth);
            let is_neighbour = proximity(&self.own, &overlay) >= depth;
            let Some(member) = self.members.get_mut(&overlay) else { continue };
            // The neighbours know the best distant peers, so those wait until the neighbours have spoken.
            let waits = member.is_untried() && first_dials >= if is_neighbour { FIRST_DIALS_AT_ONCE } else { 1 };
            // Outside the neighbourhood, one that is gone and replaced no longer matters even to the count of members.
            let is_gone = member.down_since.is_some_and(|since| now.duration_since(since) > self.grace);
            if !wanted && (member.is_untried() || (is_gone && member.banned_until.is_none())) {
                self.remove(&overlay);
            } else if !wanted {
                member.back_off(now);
            } else if room > 0 && !waits {
                room -= 1;
                member.dialling = true;
                dials.push(Dial { overlay, record: member.record.clone(), asks: is_neighbour || member.failures > 0 });
                if member.is_untried() {
                    first_dials += usize::from(is_neighbour);
                } else {
                    depth = self.wanted_depth();
                }
            }
        }
        for overlay in self.nearest_first(|member| member.down_since.is_some()).iter().skip(ABSENT_MEMBERS) {
            self.remove(overlay);
        }
        dials
    }

    /// Returns whether that was the first that this node knew of its being down.
    pub fn dialled(&mut self, overlay: &Overlay, now: Instant) -> bool {
        let Some(member) = self.members.get_mut(overlay) else { return false };
        let was_untried = member.is_untried();
        member.dialling = false;
        if member.channels.is_empty() && member.next_dial <= now {
            member.back_off(now);
        }
        was_untried
    }

    pub fn has_grace_ended(&self, after: Instant, now: Instant) -> bool {
        self.members.values().any(|member| self.has_share(member, after) && !self.has_share(member, now))
    }

    /// Whether some member is having its first dial.
    pub fn is_settling(&self) -> bool {
        self.members.values().any(|member| member.dialling && member.failures == 0)
    }

    /// Forgets a member that this node dialled and that neither side needs any more, and returns its links.
    pub fn shed(&mut self, now: Instant) -> Option<Vec<Arc<MemberChannel>>> {
        let depth = self.wanted_depth();
        let old_and_ours = |channel: &Arc<MemberChannel>| {
            let is_relay = channel.link.gauge().is_some_and(|gauge| gauge.is_relay);
            channel.dialled_here && now.duration_since(channel.opened) > PROBATION && !is_relay
        };
        let ours = self.nearest_first(|member| member.channel().is_some() && member.channels.iter().all(old_and_ours));
        let needless = ours.into_iter().rev().find(|overlay| {
            proximity(&self.own, overlay) < self.members[overlay].depth() && !self.has_room_for(overlay, depth)
        })?;
        self.remove(&needless).map(|member| member.channels)
    }

    /// When a retry falls due or a grace period ends.
    pub fn next_deadline(&self, now: Instant) -> Option<Instant> {
        let absent = self.members.values().filter_map(|member| Some((member, member.down_since?)));
        let deadlines = absent.flat_map(|(member, since)| [Some(member.next_dial), since.checked_add(self.grace)]);
        deadlines.flatten().filter(|deadline| *deadline > now).min()
    }
}

#[cfg(test)]
mod tests;
