//! Peer exchange: what to tell a member about the others, and what to make of its news.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use skep_coding::{Overlay, PeerRecord};
use skep_host::refusal::{bounded, field, word};
use skep_proto::limits;
use skep_proto::wire::{self, Absentee, Departure, Empty, News, Refusal, Standing, reply, request};
use tokio::time::Instant;

use super::member::Member;
use super::table::{bucket, proximity};
use super::view::distance;
use super::{MemberChannel, Membership, record, twins};

/// Members that are away, and departures, in one answer: the nearest to whoever asks.
const ABSENTEES: usize = 32;
/// Past the grace period, more time away changes only how seldom a member is dialled.
const LONGEST_ABSENCE: Duration = Duration::from_secs(7200);
const PROBE: Duration = Duration::from_secs(3);
/// A newcomer is announced by this many of its nearest neighbours.
const ANNOUNCERS: usize = 2;

pub(super) fn standing(membership: &Membership) -> Standing {
    membership.read(|table| Standing {
        sequence: table.condition.sequence(membership.next_sequence()),
        depth: table.wanted_depth() as u32,
        full: table.full || table.condition.is_retired || membership.host.settings.light,
        light: membership.host.settings.light,
        leaving: table.leaving || table.condition.ailment.is_some(),
        damaged_chunks: table.losses_to_tell(),
    })
}

fn take_standing(membership: &Membership, channel: &MemberChannel, standing: Option<&Standing>) {
    if let Some(standing) = standing {
        membership.update(|table, _| table.set_standing(channel, *standing));
    }
}

/// The members that `asker` may want: its likely neighbours, and the nearest in each of its buckets. Taking the
/// nearest spreads the links evenly, and tends to make the wish mutual.
pub(crate) fn for_peer(membership: &Membership, asker: &Overlay) -> News {
    membership.read(|table| {
        let mut others: Vec<_> = table.members.iter().filter(|(overlay, _)| *overlay != asker).collect();
        others.sort_unstable_by_key(|(overlay, _)| distance(overlay, &asker.position()));
        let mut news = News::default();
        let mut offered = BTreeMap::new();
        // Past its grace period a member matters only where it may decide how many copies are required.
        let is_small = table.wanted_depth() == 0;
        let matters = |since: &Instant| is_small || since.elapsed() < membership.host.settings.grace;
        let asker_depth = table.members.get(asker).map_or(0, |member| member.depth());
        for (overlay, member) in others {
            if member.channel().is_some() {
                let in_bucket = offered.entry(bucket(asker, overlay)).or_insert(0);
                *in_bucket += 1;
                let neighbour =
                    proximity(asker, overlay) >= asker_depth && news.live.len() < 4 * membership.host.network.reach();
                if (neighbour || *in_bucket == 1) && news.live.len() < limits::LISTED_PEERS {
                    news.live.push(member.record.clone());
                }
            } else if let Some(since) = member.down_since.filter(|since| matters(since) && news.down.len() < ABSENTEES)
            {
                let record = Some(member.record.clone());
                news.down.push(Absentee { record, down_secs: since.elapsed().as_secs() });
            }
        }
        let mut departed: Vec<_> = table.departed.iter().collect();
        departed.sort_unstable_by_key(|(overlay, _)| distance(overlay, &asker.position()));
        news.departed = departed.iter().take(ABSENTEES).map(|(overlay, until)| departure(overlay, **until)).collect();
        news
    })
}

fn departure(overlay: &Overlay, unix_secs: u64) -> Departure {
    Departure { overlay: field(overlay.as_bytes()), unix_secs }
}

/// Asks a member for the peers that it knows.
pub(crate) async fn ask(membership: &Arc<Membership>, channel: &MemberChannel) {
    if let Ok(reply::Body::News(news)) = channel.call(request::Body::Peers(Empty {})).await {
        let _ = hear(membership, channel, news);
    }
}

/// No newcomer dials a light node, so while it knows too few members for all copies, it asks before it counts them.
pub(crate) async fn refresh_if_light(membership: &Arc<Membership>) {
    let view = membership.view();
    if view.light && view.members < view.copies {
        join_all(view.channels().map(|channel| ask(membership, channel))).await;
    }
}

pub(crate) fn hear(membership: &Arc<Membership>, from: &MemberChannel, news: News) -> Result<(), Refusal> {
    take_standing(membership, from, news.standing.as_ref());
    for departure in bounded(&news.departed, limits::LISTED_PEERS, "departures")? {
        let overlay: Overlay = word(&departure.overlay, "departure")?;
        if overlay == membership.host.overlay && departure.unix_secs >= record::own(membership).timestamp {
            membership.own_record.note_rival(departure.unix_secs);
        }
        let named = membership.read(|table| {
            let member = table.members.get(&overlay).filter(|member| member.timestamp() <= departure.unix_secs)?;
            Some(member.channel().filter(|_| overlay != from.overlay && !member.is_leaving()).cloned())
        });
        match named {
            None => {}
            Some(None) => write_off(membership, &overlay),
            // A member that answers this node is alive, whatever a third one says.
            Some(Some(channel)) if channel.start_probe() => {
                let doubter = membership.clone();
                membership.host.spawn(async move {
                    if !answers(&channel).await {
                        write_off(&doubter, &channel.overlay);
                    }
                    channel.end_probe();
                });
            }
            Some(Some(_)) => {}
        }
    }
    let live = bounded(&news.live, limits::LISTED_PEERS, "records")?.iter().map(|record| (record, None));
    let down = bounded(&news.down, limits::LISTED_PEERS, "records")?.iter().filter_map(|absentee| {
        let away = Duration::from_secs(absentee.down_secs).min(LONGEST_ABSENCE.max(membership.host.settings.grace));
        Some((absentee.record.as_ref()?, Some(Instant::now().checked_sub(away).unwrap_or_else(Instant::now))))
    });
    consider(membership, live.chain(down));
    news.live.iter().filter(|record| record.overlay[..] == from.overlay.as_bytes()[..]).take(1).for_each(|record| {
        take_addresses(membership, from, record);
    });
    news.live.iter().filter(|record| record.overlay[..] == membership.host.overlay.as_bytes()[..]).take(1).for_each(
        |record| {
            record::note_own(membership, record);
        },
    );
    compare_records(membership, from, &news);
    if news.parting {
        // It may have been this node's only peer in its bucket.
        membership.update(|table, _| table.remove(&from.overlay).map(|_| table.losses.insert(from.overlay)));
    }
    Ok(())
}

/// Looks into what `from` says of members that are linked here by another record.
fn compare_records(membership: &Arc<Membership>, from: &MemberChannel, news: &News) {
    let absent = news.down.iter().filter_map(|absentee| absentee.record.as_ref());
    for (told, is_live) in news.live.iter().map(|told| (told, true)).chain(absent.map(|told| (told, false))) {
        let Some(overlay) = Overlay::try_from(&told.overlay[..]).ok().filter(|it| *it != from.overlay) else {
            continue;
        };
        let differing = membership.read(|table| {
            let member = table.members.get(&overlay).filter(|member| member.record != *told)?;
            Some((member.channel()?.clone(), member.record.timestamp))
        });
        let Some((channel, timestamp)) = differing else { continue };
        if told.timestamp >= timestamp {
            send(membership, channel.clone(), News { live: vec![told.clone()], ..News::default() });
        }
        if is_live {
            twins::note_other_record(membership, from, channel, told.clone());
        }
    }
}

/// What a node that says hello with `record` must hear, if this node has held a later one, or holds this one void.
pub(super) fn against(membership: &Membership, record: &PeerRecord) -> Option<News> {
    membership.read(|table| {
        if let Some(until) = table.departed.get(&record.overlay).filter(|until| **until >= record.timestamp) {
            return Some(News { departed: vec![departure(&record.overlay, *until)], ..News::default() });
        }
        let member = table.members.get(&record.overlay).filter(|member| member.timestamp() >= record.timestamp)?;
        (member.record != record::encode(record)).then(|| News { live: vec![member.record.clone()], ..News::default() })
    })
}

/// This node's own record, for a peer that has an older one.
pub(super) fn of_addresses(membership: &Membership) -> News {
    News { live: vec![record::encode(&record::own(membership))], ..News::default() }
}

/// Of a linked member's addresses, only its own word counts. Whoever may want it is told, because its old addresses may
/// not have let it be reached.
fn take_addresses(membership: &Membership, from: &MemberChannel, told: &wire::PeerRecord) {
    let is_newer = |member: &Member| member.timestamp() < told.timestamp as u64;
    if !membership.read(|table| table.members.get(&from.overlay).is_some_and(is_newer)) {
        return;
    }
    let Some(record) = record::decode(told).filter(|it| record::signer(membership, it) == Some(from.link.remote_key()))
    else {
        return;
    };
    let news = News { live: vec![record::encode(&record)], ..News::default() };
    let channels: Vec<Arc<MemberChannel>> = membership.update(|table, now| {
        if table.members.get(&from.overlay).is_some_and(is_newer) {
            table.learn(record, None, now);
        }
        let others = table.members.iter().filter(|(other, _)| **other != from.overlay);
        let near = others.filter(|(other, member)| proximity(other, &from.overlay) >= member.depth());
        near.filter_map(|(_, member)| member.channel()).chain(table.light_nodes.channels()).cloned().collect()
    });
    channels.into_iter().for_each(|channel| send(membership, channel, news.clone()));
}

fn consider<'a>(membership: &Membership, heard: impl Iterator<Item = (&'a wire::PeerRecord, Option<Instant>)>) {
    let wanted: Vec<_> = membership.read(|table| {
        let depth = table.wanted_depth();
        let now = Instant::now();
        let is_wanted = |(record, down_since): &(&wire::PeerRecord, Option<Instant>)| {
            let overlay = Overlay::try_from(&record.overlay[..]);
            overlay.is_ok_and(|at| table.wants(&at, record.timestamp as u64, down_since.is_none(), depth, now))
        };
        heard.filter(is_wanted).collect()
    });
    let decoded = wanted.into_iter().filter_map(|(record, down_since)| Some((record::decode(record)?, down_since)));
    let genuine: Vec<_> = decoded.filter(|(record, _)| record::signer(membership, record).is_some()).collect();
    if !genuine.is_empty() {
        membership.update(|table, now| genuine.into_iter().for_each(|(record, since)| table.learn(record, since, now)));
    }
}

/// Whether a linked member is really there, and if not ends the link. A QUIC link outlives a killed peer by a while.
pub(crate) async fn answers(channel: &MemberChannel) -> bool {
    let answered = channel.ping(PROBE).await.is_ok();
    if !answered {
        channel.link.close();
    }
    answered
}

/// Strikes a member off, and tells every peer. Those that knew it do the same, so the news reaches all who count it.
pub(crate) fn write_off(membership: &Membership, overlay: &Overlay) {
    if let Some(until) = membership.update(|table, _| table.depart(overlay)) {
        tracing::info!(member = %overlay, "a member has left");
        broadcast(membership, &News { departed: vec![departure(overlay, until)], ..News::default() });
    }
}

/// Tells every peer that this node has left, and waits for them to hear it.
pub(crate) async fn say_goodbye(membership: &Membership) {
    let news = News {
        departed: vec![departure(&membership.host.overlay, record::own(membership).timestamp)],
        ..News::default()
    };
    let view = membership.view();
    join_all(
        view.channels()
            .map(|channel| channel.tell(request::Body::News(news.clone()), membership.host.settings.request_timeout)),
    )
    .await;
}

fn broadcast(membership: &Membership, news: &News) {
    let light_nodes: Vec<_> = membership.read(|table| table.light_nodes.channels().cloned().collect());
    membership
        .view()
        .channels()
        .cloned()
        .chain(light_nodes)
        .for_each(|channel| send(membership, channel, news.clone()));
}

pub(super) fn send(membership: &Membership, channel: Arc<MemberChannel>, news: News) {
    let timeout = membership.host.settings.request_timeout;
    membership.host.spawn(async move {
        let _ = channel.tell(request::Body::News(news), timeout).await;
    });
}

/// Tells of newcomers. A newcomer dials its own neighbourhood, but a node in a sparser region may have a wider one that
/// takes the newcomer in.
pub(super) fn announce(membership: &Membership, arrivals: &BTreeSet<Overlay>) {
    let messages = membership.read(|table| {
        let linked = || table.members.iter().filter_map(|(overlay, member)| Some((overlay, member, member.channel()?)));
        let mut messages: BTreeMap<Overlay, (Arc<MemberChannel>, News)> = BTreeMap::new();
        let mut tell = |channel: &Arc<MemberChannel>, record: &wire::PeerRecord| {
            let (_, news) = messages.entry(channel.overlay).or_insert_with(|| (channel.clone(), News::default()));
            news.live.push(record.clone());
            news.live.truncate(limits::LISTED_PEERS);
        };
        for (newcomer, arrived, _) in linked().filter(|(overlay, ..)| arrivals.contains(overlay)) {
            // No newcomer dials a light node, yet a light node must know how many copies its uploads need.
            table.light_nodes.channels().for_each(|channel| tell(channel, &arrived.record));
            let own = distance(&membership.host.overlay, &newcomer.position());
            // The newcomer itself is one of those nearer than this node.
            if linked().filter(|(other, ..)| distance(other, &newcomer.position()) < own).count() > ANNOUNCERS {
                continue;
            }
            for (other, member, channel) in linked() {
                if other != newcomer && proximity(other, newcomer) >= member.depth() {
                    tell(channel, &arrived.record);
                }
            }
        }
        messages
    });
    messages.into_values().for_each(|(channel, news)| send(membership, channel, news));
}
