//! The task that keeps the table as it wants to be: it dials, asks for peers, passes on news and sheds links.

use std::sync::Arc;
use std::time::Duration;

use skep_coding::Overlay;
use skep_proto::wire::{self, News, request};
use tokio::time::{Instant, sleep, sleep_until};

use super::table::{Dial, proximity};
use super::view::distance;
use super::{handshake, news, reach, record, roster, twins, vanished};
use crate::JoinError;
use crate::call::Line;
use crate::context::Cx;
use crate::world::Underlay;

/// Changes are gathered for this long before they are told and saved, so that a burst of joins costs few messages.
const GATHER: Duration = Duration::from_millis(500);
/// One peer is asked for its peers now and then, in case some news was lost. The pause triples from the first to the last.
const FIRST_REFRESH: Duration = Duration::from_secs(30);
const LAST_REFRESH: Duration = Duration::from_secs(1800);
/// Dials to switched-off machines run into their deadline. A starting node does not wait for that.
const LONGEST_START: Duration = Duration::from_secs(5);
/// Two nodes with one identity would otherwise outdo each other's records as fast as news travels.
const RENEWAL_PAUSE: Duration = Duration::from_secs(5);
/// Peers asked to fill the gaps that losses left.
const ASKED_AFTER_LOSS: usize = 4;

pub(crate) fn start(cx: &Cx) {
    cx.spawn(dial_forever(cx.clone()));
    cx.spawn(report_forever(cx.clone()));
    cx.spawn(refresh_forever(cx.clone()));
    cx.spawn(tell_addresses_forever(cx.clone()));
    cx.spawn(defend_record_forever(cx.clone()));
    cx.spawn(save_forever(cx.clone()));
    cx.spawn(vanished::watch(cx.clone()));
}

/// Enters the network through one of `contacts`.
pub(crate) async fn join(cx: &Cx, contacts: &[Underlay]) -> Result<(), JoinError> {
    let line = reach::any_contact(contacts, |underlays| handshake::connect(cx, underlays)).await?;
    news::ask(cx, &line).await;
    cx.membership.ready.send_replace(false);
    cx.membership.changed.notify_one();
    roster::save(cx).await.map_err(|error| JoinError::Refused(format!("cannot record the membership: {error}")))
}

async fn dial_forever(cx: Cx) {
    let membership = &cx.membership;
    let (mut ready_by, mut looked) = (None, Instant::now());
    loop {
        let (dials, settling, deadline, is_outdated) = membership.update_quietly(|table, now| {
            let known = table.members.len();
            let dials = table.start_dials(now);
            let is_outdated =
                table.members.len() != known || table.has_grace_ended(std::mem::replace(&mut looked, now), now);
            (dials, table.is_settling(), table.next_deadline(now), is_outdated)
        });
        if is_outdated {
            membership.outdate_view();
        }
        for wanted in dials {
            cx.spawn(dial(cx.clone(), wanted));
        }
        if !membership.is_ready() {
            let due = *ready_by.get_or_insert_with(|| Instant::now() + LONGEST_START);
            if !settling || due <= Instant::now() {
                ready_by = None;
                membership.ready.send_replace(true);
            }
        }
        let wake = deadline.into_iter().chain(ready_by).min().unwrap_or_else(|| Instant::now() + 100 * LAST_REFRESH);
        tokio::select! {
            biased;
            () = membership.changed.notified() => {}
            () = sleep_until(wake) => {}
        }
    }
}

/// Dials by the member's newest record: addresses that are silent must not hold up one that has just become known.
async fn link(cx: &Cx, overlay: Overlay, mut known: wire::PeerRecord) -> Result<Option<Arc<Line>>, JoinError> {
    let mut changes = cx.membership.outdated.subscribe();
    loop {
        let malformed = || JoinError::Refused("its record is damaged".into());
        let record = record::decode(&known).ok_or_else(malformed)?;
        let key = record::signer(cx, &record).ok_or_else(malformed)?;
        let overtaken = async {
            loop {
                let _ = changes.changed().await;
                let newer = cx.membership.read(|table| {
                    let member = table.members.get(&overlay)?;
                    (member.record != known).then(|| member.line().is_none().then(|| member.record.clone()))
                });
                if let Some(newer) = newer {
                    return newer;
                }
            }
        };
        let link = tokio::select! {
            biased;
            link = reach::dial(cx, key, record.underlays) => link?,
            newer = overtaken => match newer {
                Some(newer) => {
                    known = newer;
                    continue;
                }
                None => return Ok(None),
            },
        };
        return handshake::greet(cx, link).await.map(Some);
    }
}

async fn dial(cx: Cx, Dial { overlay, record, asks }: Dial) {
    match link(&cx, overlay, record).await {
        Ok(Some(line)) if asks => news::ask(&cx, &line).await,
        Ok(_) => {}
        // The error's own words are about tickets.
        Err(JoinError::Unreachable(cause)) => tracing::debug!(peer = %overlay, cause, "dial failed"),
        Err(error) => tracing::debug!(peer = %overlay, %error, "dial failed"),
    }
    if cx.membership.update_quietly(|table, now| table.dialled(&overlay, now)) {
        cx.membership.outdate_view();
    }
    cx.membership.changed.notify_one();
}

async fn tell_addresses_forever(cx: Cx) {
    let transport = &cx.world.transport;
    let mut known = transport.underlays();
    loop {
        transport.underlays_changed(&known).await;
        // Reservations come in a burst.
        sleep(GATHER / 2).await;
        known = transport.underlays();
        tell_addresses(&cx);
    }
}

fn tell_addresses(cx: &Cx) {
    if !cx.settings.light {
        let news = news::of_addresses(cx);
        cx.view().lines().for_each(|line| news::send(cx, line.clone(), news.clone()));
    }
}

/// Makes this node's present record the one that counts, whatever an earlier run has signed.
async fn defend_record_forever(cx: Cx) {
    let own = &cx.membership.own_record;
    loop {
        own.is_contested.notified().await;
        sleep(GATHER / 2).await;
        while twins::own(&cx).is_some() || cx.view().here().leaving {
            sleep(GATHER).await;
        }
        own.renew();
        tell_addresses(&cx);
        sleep(RENEWAL_PAUSE).await;
    }
}

/// A task of its own, so that a hung disk cannot hold up the news of it.
async fn save_forever(cx: Cx) {
    loop {
        cx.membership.save_due.notified().await;
        if let Err(error) = roster::save(&cx).await {
            tracing::warn!(%error, "cannot save the list of members");
        }
    }
}

async fn report_forever(cx: Cx) {
    let mut views = cx.membership.views();
    let mut was_cut_off = false;
    loop {
        let view = views.next(GATHER).await;
        let is_cut_off = view.is_cut_off() && view.other_members() > 0 && cx.membership.is_ready();
        match (std::mem::replace(&mut was_cut_off, is_cut_off), is_cut_off) {
            (false, true) => tracing::warn!("this node is cut off: it can reach no other member"),
            (true, false) => tracing::info!("this node is no longer cut off"),
            _ => {}
        }
        let (arrivals, losses) = cx
            .membership
            .update_quietly(|table, _| (std::mem::take(&mut table.arrivals), std::mem::take(&mut table.losses)));
        let standing = news::standing(&cx);
        for line in view.lines().filter(|line| line.would_learn_from(&standing, proximity(&cx.overlay, &line.overlay)))
        {
            news::send(&cx, line.clone(), News { standing: Some(standing), ..News::default() });
        }
        news::announce(&cx, &arrivals);

        let mut asked = Vec::new();
        for lost in losses {
            let unasked = view.lines().filter(|line| !asked.contains(&line.overlay));
            let Some(line) = unasked.min_by_key(|line| distance(&line.overlay, &lost.position())).cloned() else {
                break;
            };
            asked.push(line.overlay);
            let asker = cx.clone();
            cx.spawn(async move { news::ask(&asker, &line).await });
            if asked.len() >= ASKED_AFTER_LOSS {
                break;
            }
        }
        cx.membership.save_due.notify_one();
    }
}

async fn refresh_forever(cx: Cx) {
    let mut pause = FIRST_REFRESH;
    loop {
        sleep(pause).await;
        pause = LAST_REFRESH.min(3 * pause);
        let view = cx.view();
        let pick = u32::from_le_bytes(cx.random()) as usize % view.lines().count().max(1);
        if let Some(line) = view.lines().nth(pick) {
            news::ask(&cx, line).await;
        }
        while let Some(lines) = cx.membership.update_quietly(|table, now| table.shed(now)) {
            cx.membership.outdate_view();
            if let Some(line) = lines.last() {
                let parting = request::Body::News(News { parting: true, ..News::default() });
                let _ = line.tell(parting, cx.settings.request_timeout).await;
            }
            lines.iter().for_each(|line| line.link.close());
        }
    }
}
