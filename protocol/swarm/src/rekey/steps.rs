//! What each step does at one member.

use std::sync::Arc;

use skep_host::refusal::refuse;
use skep_proto::wire::{Refusal, refusal::Reason};

use super::Rekeyer;
use super::findings::{Facts, Findings};
use crate::overlay::change::Change;
use crate::overlay::keyring::Rival;
use crate::overlay::{MemberChannel, View, roster};
use crate::upload::journal;

/// Well above what the table keeps of ordinary departures, and well below what the roster reads back.
const MOST_DEPARTED: usize = 4096;

impl From<Rival> for Refusal {
    fn from(_: Rival) -> Refusal {
        refuse(Reason::Conflict, "it has another new secret")
    }
}

/// The links to the members that are to have the new secret, but for those that end with an excluded relay.
pub(super) fn staying(rekeyer: &Rekeyer, change: &Change) -> Vec<Arc<MemberChannel>> {
    let view = rekeyer.membership.view();
    let stays = |channel: &&Arc<MemberChannel>| {
        !change.excluded.contains(&channel.overlay) && !is_behind_excluded(&view, change, channel)
    };
    view.channels().filter(stays).cloned().collect()
}

fn is_behind_excluded(view: &View, change: &Change, channel: &MemberChannel) -> bool {
    let Some(relay) = channel.link.gauge().and_then(|gauge| gauge.relay) else { return false };
    view.channels().any(|other| change.excluded.contains(&other.overlay) && other.link.remote_key() == relay)
}

pub(super) async fn survey(rekeyer: &Rekeyer, change: &Change) -> Findings {
    let usage = rekeyer.host.store.usage();
    let knows_data =
        usage.chunks > 0 || !journal::list(&rekeyer.uploader, None, 1).await.is_ok_and(|uploads| uploads.is_empty());
    let view = rekeyer.membership.view();
    let is_in_sync = rekeyer.holder.is_in_sync(&view);
    // While a neighbour is away, any new link puts a node out of sync, though it lacks nothing.
    let is_at_rest = usage.chunks > 0 && rekeyer.syncer.healing().chunks_pulled == 0 && !view.here().leaving;
    let is_rival = rekeyer.leading.lock().is_some_and(|id| id != change.id) || rekeyer.rounds.is_switching();

    let mut findings = neighbours(rekeyer, change);
    for channel in view.channels().filter(|channel| is_behind_excluded(&view, change, channel)) {
        findings.note(channel.overlay, Facts::BEHIND_EXCLUDED);
    }
    findings.epoch = rekeyer.membership.keyring.highest_epoch();
    findings.note(
        rekeyer.host.overlay,
        Facts::ANSWERED
            | Facts::IN_SYNC.when(is_in_sync)
            | Facts::SETTLED.when(is_in_sync || is_at_rest)
            | Facts::FULL.when(usage.full)
            | Facts::KNOWS_DATA.when(knows_data)
            | Facts::RIVAL.when(is_rival),
    );
    if !change.force {
        for follower in rekeyer.host.services.rely_on(&change.excluded).await {
            findings.note(follower, Facts::LEDGER_NEEDS);
        }
    }
    findings
}

/// What the table says of this node and the others.
fn neighbours(rekeyer: &Rekeyer, change: &Change) -> Findings {
    let mut findings = Findings::default();
    findings.note(rekeyer.host.overlay, Facts::MEMBER);
    rekeyer.membership.read(|table| {
        // One that is only heard of is counted by those that have met it.
        for (overlay, member) in
            table.members.iter().filter(|(_, it)| it.channel().is_some() || it.down_since.is_some())
        {
            let is_old = member.channel().is_none() && rekeyer.host.transport.is_version_1(&member.underlays());
            findings.note(
                *overlay,
                Facts::MEMBER | Facts::OLD_RELEASE.when(is_old) | Facts::FULL.when(member.standing.full),
            );
        }
        table.light_nodes.channels().for_each(|channel| findings.note(channel.overlay, Facts::LIGHT));
        for overlay in change.excluded.iter().filter(|overlay| table.departed.contains_key(overlay)) {
            findings.note(*overlay, Facts::DEPARTED);
        }
    });
    findings
}

pub(super) async fn prepare(rekeyer: &Rekeyer, change: &Change) -> Result<Findings, Refusal> {
    rekeyer.membership.keyring.prepare(change)?;
    rekeyer.membership.keyring.save(&rekeyer.host.notebook).await?;
    Ok(Findings::default())
}

pub(super) async fn switch(rekeyer: &Rekeyer, change: &Change) -> Result<Findings, Refusal> {
    let keyring = &rekeyer.membership.keyring;
    keyring.switch(change)?;
    let mut findings = neighbours(rekeyer, change);
    let spared: Vec<_> = staying(rekeyer, change).iter().map(|channel| channel.link.remote_key()).collect();
    keyring.close_links_before(change.secret.epoch, &spared);
    write_off(rekeyer, change);
    // The roster first: until the secret is saved, the prepared change still says whom to write off.
    if let Err(error) = roster::save(&rekeyer.membership).await {
        tracing::warn!(%error, "cannot save the list of members");
    }
    match keyring.save(&rekeyer.host.notebook).await {
        Ok(()) => findings.note(rekeyer.host.overlay, Facts::ANSWERED),
        Err(error) => tracing::warn!(%error, "cannot save the network's new secret"),
    }
    tracing::info!(epoch = change.secret.epoch, excluded = change.excluded.len(), "the network's secret has changed");
    Ok(findings)
}

/// Once every peer has answered or failed to.
pub(super) fn end_switch(rekeyer: &Rekeyer, change: &Change) {
    rekeyer.membership.keyring.close_links_before(change.secret.epoch, &[]);
    // A handshake that passed just before the switch may have put one back.
    write_off(rekeyer, change);
}

fn write_off(rekeyer: &Rekeyer, change: &Change) {
    rekeyer.membership.update(|table, _| {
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
