//! The task that keeps the table as it wants to be: it dials, asks for peers, passes on news and sheds links.

use std::sync::Arc;
use std::time::Duration;

use skep_coding::Overlay;
use skep_host::world::Underlay;
use skep_proto::wire::{self, News, request};
use tokio::time::{Instant, sleep, sleep_until};

use super::sleep::{notice_sleep, test_links_forever};
use super::table::{Dial, proximity};
use super::view::distance;
use super::{MemberChannel, Membership, Table, handshake, news, own_disk, reach, record, roster, twins, vanished};
use crate::JoinError;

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

pub(crate) fn start(membership: &Arc<Membership>) {
    notice_sleep(membership);
    membership.host.spawn(own_disk::publish_forever(membership.clone()));
    membership.host.spawn(test_links_forever(membership.clone()));
    membership.host.spawn(dial_forever(membership.clone()));
    membership.host.spawn(report_forever(membership.clone()));
    membership.host.spawn(refresh_forever(membership.clone()));
    membership.host.spawn(tell_addresses_forever(membership.clone()));
    membership.host.spawn(defend_record_forever(membership.clone()));
    membership.host.spawn(save_forever(membership.clone()));
    membership.host.spawn(vanished::watch(membership.clone()));
}

/// Enters the network through one of `contacts`.
pub(crate) async fn join(membership: &Arc<Membership>, contacts: &[Underlay]) -> Result<(), JoinError> {
    let channel = reach::any_contact(contacts, |underlays| handshake::connect(membership, underlays)).await?;
    news::ask(membership, &channel).await;
    membership.ready.send_replace(false);
    membership.changed.notify_one();
    roster::save(membership).await.map_err(|error| JoinError::Refused(format!("cannot record the membership: {error}")))
}

async fn dial_forever(membership: Arc<Membership>) {
    let mut ready_by = None;
    let mut looked = Instant::now();
    loop {
        let now = Instant::now();
        let last_look = std::mem::replace(&mut looked, now);
        let (dials, is_outdated) = membership.update_quietly(|table, _| {
            let known = table.members.len();
            (table.start_dials(now), table.members.len() != known || table.has_grace_ended(last_look, now))
        });
        if is_outdated {
            membership.outdate_view();
        }
        let settling = membership.read(Table::is_settling);
        let deadline = membership.read(|table| table.next_deadline(now));
        for wanted in dials {
            membership.host.spawn(dial(membership.clone(), wanted));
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
async fn link(
    membership: &Arc<Membership>,
    overlay: Overlay,
    mut known: wire::PeerRecord,
) -> Result<Option<Arc<MemberChannel>>, JoinError> {
    loop {
        let malformed = || JoinError::Refused("its record is damaged".into());
        let record = record::decode(&known).ok_or_else(malformed)?;
        let key = record::signer(membership, &record).ok_or_else(malformed)?;
        tokio::select! {
            biased;
            link = reach::dial(membership, key, record.underlays) => return handshake::greet(membership, link?).await.map(Some),
            newer = newer_record(membership, overlay, &known) => match newer {
                Some(newer) => known = newer,
                None => return Ok(None),
            },
        }
    }
}

/// Waits until the member's record is another than `known`. `None` if it is linked by then.
async fn newer_record(membership: &Membership, overlay: Overlay, known: &wire::PeerRecord) -> Option<wire::PeerRecord> {
    let mut changes = membership.outdated.subscribe();
    loop {
        if let Some(member) = membership.table.lock().members.get(&overlay).filter(|member| member.record != *known) {
            return member.channel().is_none().then(|| member.record.clone());
        }
        let _ = changes.changed().await;
    }
}

async fn dial(membership: Arc<Membership>, Dial { overlay, record, asks }: Dial) {
    match link(&membership, overlay, record).await {
        Ok(Some(channel)) if asks => news::ask(&membership, &channel).await,
        Ok(_) => {}
        // The error's own words are about tickets.
        Err(JoinError::Unreachable(cause)) => tracing::debug!(peer = %overlay, cause, "dial failed"),
        Err(error) => tracing::debug!(peer = %overlay, %error, "dial failed"),
    }
    if membership.update_quietly(|table, now| table.dialled(&overlay, now)) {
        membership.outdate_view();
    }
    membership.changed.notify_one();
}

async fn tell_addresses_forever(membership: Arc<Membership>) {
    let transport = &membership.host.transport;
    let mut known = transport.underlays();
    loop {
        transport.underlays_changed(&known).await;
        // Reservations come in a burst.
        sleep(GATHER / 2).await;
        known = transport.underlays();
        tell_addresses(&membership);
    }
}

fn tell_addresses(membership: &Membership) {
    if !membership.host.settings.light {
        let news = news::of_addresses(membership);
        membership.view().channels().for_each(|channel| news::send(membership, channel.clone(), news.clone()));
    }
}

/// Makes this node's present record the one that counts, whatever an earlier run has signed.
async fn defend_record_forever(membership: Arc<Membership>) {
    let own = &membership.own_record;
    loop {
        own.is_contested.notified().await;
        sleep(GATHER / 2).await;
        while twins::own(&membership).is_some() || membership.view().here().leaving {
            sleep(GATHER).await;
        }
        own.renew();
        tell_addresses(&membership);
        sleep(RENEWAL_PAUSE).await;
    }
}

/// A task of its own, so that a hung disk cannot hold up the news of it.
async fn save_forever(membership: Arc<Membership>) {
    loop {
        membership.save_due.notified().await;
        if let Err(error) = roster::save(&membership).await {
            tracing::warn!(%error, "cannot save the list of members");
        }
    }
}

async fn report_forever(membership: Arc<Membership>) {
    let mut views = membership.views();
    let mut was_cut_off = false;
    loop {
        let view = views.next(GATHER).await;
        let is_cut_off = view.is_cut_off() && view.other_members() > 0 && membership.is_ready();
        match (std::mem::replace(&mut was_cut_off, is_cut_off), is_cut_off) {
            (false, true) => tracing::warn!("this node is cut off: it can reach no other member"),
            (true, false) => tracing::info!("this node is no longer cut off"),
            _ => {}
        }
        let arrivals = membership.update_quietly(|table, _| std::mem::take(&mut table.arrivals));
        let losses = membership.update_quietly(|table, _| std::mem::take(&mut table.losses));
        let standing = news::standing(&membership);
        let proximity = |channel: &MemberChannel| proximity(&view.own, &channel.overlay);
        for channel in view.channels().filter(|channel| channel.would_learn_from(&standing, proximity(channel))) {
            news::send(&membership, channel.clone(), News { standing: Some(standing), ..News::default() });
        }
        news::announce(&membership, &arrivals);

        let mut asked = Vec::new();
        for lost in losses {
            let unasked = view.channels().filter(|channel| !asked.contains(&channel.overlay));
            let Some(channel) = unasked.min_by_key(|channel| distance(&channel.overlay, &lost.position())).cloned()
            else {
                break;
            };
            asked.push(channel.overlay);
            let asker = membership.clone();
            membership.host.spawn(async move { news::ask(&asker, &channel).await });
            if asked.len() >= ASKED_AFTER_LOSS {
                break;
            }
        }
        membership.save_due.notify_one();
    }
}

async fn refresh_forever(membership: Arc<Membership>) {
    let mut pause = FIRST_REFRESH;
    loop {
        sleep(pause).await;
        pause = LAST_REFRESH.min(3 * pause);
        let view = membership.view();
        let pick = u32::from_le_bytes(membership.host.random()) as usize % view.channels().count().max(1);
        if let Some(channel) = view.channels().nth(pick) {
            news::ask(&membership, channel).await;
        }
        while let Some(channels) = membership.update_quietly(|table, now| table.shed(now)) {
            membership.outdate_view();
            if let Some(channel) = channels.last() {
                let parting = request::Body::News(News { parting: true, ..News::default() });
                let _ = channel.tell(parting, membership.host.settings.request_timeout).await;
            }
            channels.iter().for_each(|channel| channel.link.close());
        }
    }
}
