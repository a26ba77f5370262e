//! Peer exchange: what to tell a member about the others, and what to make of its news.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use skep_coding::{Overlay, PeerRecord};
use skep_proto::limits;
use skep_proto::wire::{self, Absentee, Departure, Empty, News, Refusal, Standing, reply, request};
use tokio::time::Instant;

use super::member::Member;
use super::table::{bucket, proximity};
use super::view::distance;
use super::{record, twins};
use crate::call::Line;
use crate::context::{Context, Cx};
use crate::refusal::{bounded, field, word};

/// Members that are away, and departures, in one answer: the nearest to whoever asks.
const ABSENTEES: usize = 32;
/// Past the grace period, more time away changes only how seldom a member is dialled.
const LONGEST_ABSENCE: Duration = Duration::from_secs(7200);
const PROBE: Duration = Duration::from_secs(3);
/// A newcomer is announced by this many of its nearest neighbours.
const HERALDS: usize = 2;

pub(super) fn standing(cx: &Context) -> Standing {
    cx.membership.read(|table| Standing {
        sequence: table.condition.sequence(cx.membership.next_sequence()),
        depth: table.wanted_depth() as u32,
        full: table.full || table.condition.is_retired || cx.settings.light,
        light: cx.settings.light,
        leaving: table.leaving || table.condition.ailment.is_some(),
        damaged_chunks: table.losses_to_tell(),
    })
}

fn take_standing(cx: &Context, line: &Line, standing: Option<&Standing>) {
    if let Some(standing) = standing {
        cx.membership.update(|table, _| table.set_standing(line, *standing));
    }
}

/// The members that `asker` may want: its likely neighbours, and the nearest in each of its buckets. Taking the
/// nearest spreads the links evenly, and tends to make the wish mutual.
pub(crate) fn for_peer(cx: &Context, asker: &Overlay) -> News {
    cx.membership.read(|table| {
        let mut others: Vec<_> = table.members.iter().filter(|(overlay, _)| *overlay != asker).collect();
        others.sort_unstable_by_key(|(overlay, _)| distance(overlay, &asker.position()));
        let mut news = News::default();
        let mut offered = BTreeMap::new();
        // Past its grace period a member matters only where it may decide how many copies are required.
        let is_small = table.wanted_depth() == 0;
        let matters = |since: &Instant| is_small || since.elapsed() < cx.settings.grace;
        let asker_depth = table.members.get(asker).map_or(0, |member| member.depth());
        for (overlay, member) in others {
            if member.line().is_some() {
                let in_bucket = offered.entry(bucket(asker, overlay)).or_insert(0);
                *in_bucket += 1;
                let neighbour = proximity(asker, overlay) >= asker_depth && news.live.len() < 4 * cx.network.reach();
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
pub(crate) async fn ask(cx: &Cx, line: &Line) {
    if let Ok(reply::Body::News(news)) = line.call(request::Body::Peers(Empty {}), cx.settings.request_timeout).await {
        let _ = hear(cx, line, news);
    }
}

/// No newcomer dials a light node, so while it knows too few members for all copies, it asks before it counts them.
pub(crate) async fn refresh_if_light(cx: &Cx) {
    let view = cx.view();
    if view.light && view.members < view.copies {
        join_all(view.lines().map(|line| ask(cx, line))).await;
    }
}

pub(crate) fn hear(cx: &Cx, from: &Line, news: News) -> Result<(), Refusal> {
    take_standing(cx, from, news.standing.as_ref());
    for departure in bounded(&news.departed, limits::LISTED_PEERS, "departures")? {
        let overlay: Overlay = word(&departure.overlay, "departure")?;
        if overlay == cx.overlay && departure.unix_secs >= record::own(cx).timestamp {
            cx.membership.own_record.note_rival(departure.unix_secs);
        }
        let named = cx.membership.read(|table| {
            let member = table.members.get(&overlay).filter(|member| member.timestamp() <= departure.unix_secs)?;
            Some(member.line().filter(|_| overlay != from.overlay && !member.is_leaving()).cloned())
        });
        match named {
            None => {}
            Some(None) => write_off(cx, &overlay),
            // A member that answers this node is alive, whatever a third one says.
            Some(Some(line)) if line.start_probe() => {
                let doubter = cx.clone();
                cx.spawn(async move {
                    if !answers(&line).await {
                        write_off(&doubter, &line.overlay);
                    }
                    line.end_probe();
                });
            }
            Some(Some(_)) => {}
        }
    }
    let live = bounded(&news.live, limits::LISTED_PEERS, "records")?.iter().map(|record| (record, None));
    let down = bounded(&news.down, limits::LISTED_PEERS, "records")?.iter().filter_map(|absentee| {
        let away = Duration::from_secs(absentee.down_secs).min(LONGEST_ABSENCE.max(cx.settings.grace));
        Some((absentee.record.as_ref()?, Some(Instant::now().checked_sub(away).unwrap_or_else(Instant::now))))
    });
    consider(cx, live.chain(down));
    news.live.iter().filter(|record| record.overlay[..] == from.overlay.as_bytes()[..]).take(1).for_each(|record| {
        take_addresses(cx, from, record);
    });
    news.live.iter().filter(|record| record.overlay[..] == cx.overlay.as_bytes()[..]).take(1).for_each(|record| {
        record::note_own(cx, record);
    });
    compare_records(cx, from, &news);
    if news.parting {
        // It may have been this node's only peer in its bucket.
        cx.membership.update(|table, _| table.remove(&from.overlay).map(|_| table.losses.insert(from.overlay)));
    }
    Ok(())
}

/// Looks into what `from` says of members that are linked here by another record.
fn compare_records(cx: &Cx, from: &Line, news: &News) {
    let absent = news.down.iter().filter_map(|absentee| absentee.record.as_ref());
    for (told, is_live) in news.live.iter().map(|told| (told, true)).chain(absent.map(|told| (told, false))) {
        let Some(overlay) = Overlay::try_from(&told.overlay[..]).ok().filter(|it| *it != from.overlay) else {
            continue;
        };
        let differing = cx.membership.read(|table| {
            let member = table.members.get(&overlay).filter(|member| member.record != *told)?;
            Some((member.line()?.clone(), member.record.timestamp))
        });
        let Some((line, timestamp)) = differing else { continue };
        if told.timestamp >= timestamp {
            send(cx, line.clone(), News { live: vec![told.clone()], ..News::default() });
        }
        if is_live {
            twins::note_other_record(cx, from, line, told.clone());
        }
    }
}

/// What a node that says hello with `record` must hear, if this node has held a later one, or holds this one void.
pub(super) fn against(cx: &Context, record: &PeerRecord) -> Option<News> {
    cx.membership.read(|table| {
        if let Some(until) = table.departed.get(&record.overlay).filter(|until| **until >= record.timestamp) {
            return Some(News { departed: vec![departure(&record.overlay, *until)], ..News::default() });
        }
        let member = table.members.get(&record.overlay).filter(|member| member.timestamp() >= record.timestamp)?;
        (member.record != record::encode(record)).then(|| News { live: vec![member.record.clone()], ..News::default() })
    })
}

/// This node's own record, for a peer that has an older one.
pub(super) fn of_addresses(cx: &Context) -> News {
    News { live: vec![record::encode(&record::own(cx))], ..News::default() }
}

/// Of a linked member's addresses, only its own word counts. Whoever may want it is told, because its old addresses may
/// not have let it be reached.
fn take_addresses(cx: &Cx, from: &Line, told: &wire::PeerRecord) {
    let is_newer = |member: &Member| member.timestamp() < told.timestamp as u64;
    if !cx.membership.read(|table| table.members.get(&from.overlay).is_some_and(is_newer)) {
        return;
    }
    let Some(record) = record::decode(told).filter(|it| record::signer(cx, it) == Some(from.link.remote_key())) else {
        return;
    };
    let news = News { live: vec![record::encode(&record)], ..News::default() };
    let lines: Vec<Arc<Line>> = cx.membership.update(|table, now| {
        if table.members.get(&from.overlay).is_some_and(is_newer) {
            table.learn(record, None, now);
        }
        let others = table.members.iter().filter(|(other, _)| **other != from.overlay);
        let near = others.filter(|(other, member)| proximity(other, &from.overlay) >= member.depth());
        near.filter_map(|(_, member)| member.line()).chain(table.guests.lines()).cloned().collect()
    });
    lines.into_iter().for_each(|line| send(cx, line, news.clone()));
}

fn consider<'a>(cx: &Context, heard: impl Iterator<Item = (&'a wire::PeerRecord, Option<Instant>)>) {
    let wanted: Vec<_> = cx.membership.read(|table| {
        let (depth, now) = (table.wanted_depth(), Instant::now());
        let is_wanted = |(record, down_since): &(&wire::PeerRecord, Option<Instant>)| {
            let overlay = Overlay::try_from(&record.overlay[..]);
            overlay.is_ok_and(|at| table.wants(&at, record.timestamp as u64, down_since.is_none(), depth, now))
        };
        heard.filter(is_wanted).collect()
    });
    let decoded = wanted.into_iter().filter_map(|(record, down_since)| Some((record::decode(record)?, down_since)));
    let genuine: Vec<_> = decoded.filter(|(record, _)| record::signer(cx, record).is_some()).collect();
    if !genuine.is_empty() {
        cx.membership
            .update(|table, now| genuine.into_iter().for_each(|(record, since)| table.learn(record, since, now)));
    }
}

/// Whether a linked member is really there, and if not ends the link. A QUIC link outlives a killed peer by a while.
pub(crate) async fn answers(line: &Line) -> bool {
    let answered = line.ping(PROBE).await.is_ok();
    if !answered {
        line.link.close();
    }
    answered
}

/// Strikes a member off, and tells every peer. Those that knew it do the same, so the news reaches all who count it.
pub(crate) fn write_off(cx: &Cx, overlay: &Overlay) {
    if let Some(until) = cx.membership.update(|table, _| table.depart(overlay)) {
        tracing::info!(member = %overlay, "a member has left");
        broadcast(cx, &News { departed: vec![departure(overlay, until)], ..News::default() });
    }
}

/// Tells every peer that this node has left, and waits for them to hear it.
pub(crate) async fn say_goodbye(cx: &Cx) {
    let news = News { departed: vec![departure(&cx.overlay, record::own(cx).timestamp)], ..News::default() };
    let view = cx.view();
    join_all(view.lines().map(|line| line.tell(request::Body::News(news.clone()), cx.settings.request_timeout))).await;
}

fn broadcast(cx: &Cx, news: &News) {
    let guests: Vec<_> = cx.membership.read(|table| table.guests.lines().cloned().collect());
    cx.view().lines().cloned().chain(guests).for_each(|line| send(cx, line, news.clone()));
}

pub(super) fn send(cx: &Cx, line: Arc<Line>, news: News) {
    let timeout = cx.settings.request_timeout;
    cx.spawn(async move {
        let _ = line.tell(request::Body::News(news), timeout).await;
    });
}

/// Tells of newcomers. A newcomer dials its own neighbourhood, but a node in a sparser region may have a wider one that
/// takes the newcomer in.
pub(super) fn announce(cx: &Cx, arrivals: &BTreeSet<Overlay>) {
    let letters = cx.membership.read(|table| {
        let linked = || table.members.iter().filter_map(|(overlay, member)| Some((overlay, member, member.line()?)));
        let mut letters: BTreeMap<Overlay, (Arc<Line>, News)> = BTreeMap::new();
        let mut tell = |line: &Arc<Line>, record: &wire::PeerRecord| {
            let (_, news) = letters.entry(line.overlay).or_insert_with(|| (line.clone(), News::default()));
            news.live.push(record.clone());
            news.live.truncate(limits::LISTED_PEERS);
        };
        for (newcomer, arrived, _) in linked().filter(|(overlay, ..)| arrivals.contains(overlay)) {
            // No newcomer dials a guest, yet a guest must know how many copies its uploads need.
            table.guests.lines().for_each(|line| tell(line, &arrived.record));
            let own = distance(&cx.overlay, &newcomer.position());
            // The newcomer itself is one of those nearer than this node.
            if linked().filter(|(other, ..)| distance(other, &newcomer.position()) < own).count() > HERALDS {
                continue;
            }
            for (other, member, line) in linked() {
                if other != newcomer && proximity(other, newcomer) >= member.depth() {
                    tell(line, &arrived.record);
                }
            }
        }
        letters
    });
    letters.into_values().for_each(|(line, news)| send(cx, line, news));
}
