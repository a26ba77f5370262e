//! What each step does at one member.

use std::sync::Arc;

use skep_proto::wire::{Refusal, refusal::Reason};

use super::census::{Census, Facts};
use super::change::Change;
use super::keyring::Rival;
use crate::call::Line;
use crate::context::{Context, Cx};
use crate::file::journal;
use crate::overlay::{View, roster};
use crate::refusal::refuse;
use crate::sync;

/// Well above what the table keeps of ordinary departures, and well below what the roster reads back.
const MOST_DEPARTED: usize = 4096;

impl From<Rival> for Refusal {
    fn from(_: Rival) -> Refusal {
        refuse(Reason::Conflict, "it has another new secret")
    }
}

/// The links to the members that are to have the new secret, but for those that end with an excluded relay.
pub(super) fn staying(cx: &Context, change: &Change) -> Vec<Arc<Line>> {
    let view = cx.view();
    let stays =
        |line: &&Arc<Line>| !change.excluded.contains(&line.overlay) && !is_behind_excluded(&view, change, line);
    view.lines().filter(stays).cloned().collect()
}

fn is_behind_excluded(view: &View, change: &Change, line: &Line) -> bool {
    let Some(relay) = line.link.gauge().and_then(|gauge| gauge.relay) else { return false };
    view.lines().any(|other| change.excluded.contains(&other.overlay) && other.link.remote_key() == relay)
}

pub(super) async fn survey(cx: &Cx, change: &Change) -> Census {
    let usage = cx.world.store.usage();
    let knows_data = usage.chunks > 0 || !journal::list(cx, None, 1).await.is_ok_and(|uploads| uploads.is_empty());
    let view = cx.view();
    let is_in_sync = sync::is_in_sync(cx, &view);
    // While a neighbour is away, any new link puts a node out of sync, though it lacks nothing.
    let is_at_rest = usage.chunks > 0 && cx.sync.healing.lock().chunks_pulled == 0 && !view.here().leaving;
    let is_rival = cx.rekey.leading.lock().is_some_and(|id| id != change.id) || cx.rekey.rounds.is_switching();

    let mut census = neighbours(cx, change);
    for line in view.lines().filter(|line| is_behind_excluded(&view, change, line)) {
        census.note(line.overlay, Facts::BEHIND_EXCLUDED);
    }
    census.epoch = cx.rekey.keyring.highest_epoch();
    census.note(
        cx.overlay,
        Facts::ANSWERED
            | Facts::IN_SYNC.when(is_in_sync)
            | Facts::SETTLED.when(is_in_sync || is_at_rest)
            | Facts::FULL.when(usage.full)
            | Facts::KNOWS_DATA.when(knows_data)
            | Facts::RIVAL.when(is_rival),
    );
    if let Some(ledgers) = cx.ledgers().filter(|_| !change.force) {
        for follower in ledgers.relied_on(&change.excluded).await {
            census.note(follower, Facts::LEDGER_NEEDS);
        }
    }
    census
}

/// What the table says of this node and the others.
fn neighbours(cx: &Context, change: &Change) -> Census {
    let mut census = Census::default();
    census.note(cx.overlay, Facts::MEMBER);
    cx.membership.read(|table| {
        // One that is only heard of is counted by those that have met it.
        for (overlay, member) in table.members.iter().filter(|(_, it)| it.line().is_some() || it.down_since.is_some()) {
            let is_old = member.line().is_none() && cx.world.transport.is_version_1(&member.underlays());
            census.note(
                *overlay,
                Facts::MEMBER | Facts::OLD_RELEASE.when(is_old) | Facts::FULL.when(member.standing.full),
            );
        }
        table.guests.lines().for_each(|line| census.note(line.overlay, Facts::LIGHT));
        for overlay in change.excluded.iter().filter(|overlay| table.departed.contains_key(overlay)) {
            census.note(*overlay, Facts::DEPARTED);
        }
    });
    census
}

pub(super) async fn prepare(cx: &Cx, change: &Change) -> Result<Census, Refusal> {
    cx.rekey.keyring.prepare(change)?;
    cx.rekey.keyring.save(cx).await?;
    Ok(Census::default())
}

pub(super) async fn switch(cx: &Cx, change: &Change) -> Result<Census, Refusal> {
    let keyring = &cx.rekey.keyring;
    keyring.switch(change)?;
    let mut census = neighbours(cx, change);
    let spared: Vec<_> = staying(cx, change).iter().map(|line| line.link.remote_key()).collect();
    keyring.close_links_before(change.secret.epoch, &spared);
    write_off(cx, change);
    // The roster first: until the secret is saved, the prepared change still says whom to write off.
    if let Err(error) = roster::save(cx).await {
        tracing::warn!(%error, "cannot save the list of members");
    }
    match keyring.save(cx).await {
        Ok(()) => census.note(cx.overlay, Facts::ANSWERED),
        Err(error) => tracing::warn!(%error, "cannot save the network's new secret"),
    }
    tracing::info!(epoch = change.secret.epoch, excluded = change.excluded.len(), "the network's secret has changed");
    Ok(census)
}

/// Once every peer has answered or failed to.
pub(super) fn end_switch(cx: &Context, change: &Change) {
    cx.rekey.keyring.close_links_before(change.secret.epoch, &[]);
    // A handshake that passed just before the switch may have put one back.
    write_off(cx, change);
}

fn write_off(cx: &Context, change: &Change) {
    cx.membership.update(|table, _| {
        for overlay in &change.excluded {
            table.depart(overlay);
            // It can still sign newer records, and hand them to an absent member. Only a handshake undoes this.
            if table.departed.len() < MOST_DEPARTED {
                table.departed.insert(*overlay, u64::MAX);
                table.unsaved.insert(*overlay);
            }
        }
    });
}
