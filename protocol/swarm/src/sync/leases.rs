//! Learns from the neighbours what became of leases, and reclaims those that never reach a later stage.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use skep_host::{Lease, LeaseId, Prefix, Stage};
use skep_proto::wire::ranges::Set;

use super::Syncer;
use super::compare::{Comparison, Settled};
use crate::holder::{OPEN_LEASES, SyncError};
use crate::overlay::{MemberChannel, View};
use crate::push::release::{ask, news_in, record};

/// The latest stage of each lease that this node or `channel` knows.
pub(super) async fn resolve(
    syncer: &Syncer,
    channel: &MemberChannel,
    ids: Vec<LeaseId>,
) -> Result<Vec<Lease>, SyncError> {
    let known = syncer.host.store.leases(ids.clone()).await?.into_iter().flatten();
    let mut leases: BTreeMap<LeaseId, Lease> = known.map(|lease| (lease.id(), lease)).collect();
    let unsettled = |id: &LeaseId| leases.get(id).is_none_or(|lease| lease.stage() == Stage::Open);
    let unsettled: Vec<LeaseId> = ids.into_iter().filter(unsettled).collect();
    leases.extend(ask(&syncer.pusher, channel, &unsettled).await?.into_iter().map(|lease| (lease.id(), lease)));
    leases.retain(|id, lease| lease.stage() != Stage::Open || !syncer.holder.open_leases.was_reclaimed(id));
    Ok(leases.into_values().collect())
}

/// Learns from one peer the releases that this node has missed.
pub(super) async fn compare_releases(syncer: &Arc<Syncer>, channel: &MemberChannel) -> Result<(), SyncError> {
    let mut comparison = Comparison::new(syncer, channel, Set::Releases, &[Prefix::ALL]);
    while let Some(ranges) = comparison.next(&mut Settled::default()).await? {
        let mut news = news_in(&syncer.pusher, &comparison.list(&ranges, None).await?.leases).await?;
        news.retain(|(lease, _)| lease.stage() == Stage::Released);
        comparison.reward(news.len());
        record(&syncer.pusher, news.iter().map(|(lease, _)| *lease).collect()).await?;
        // If this node still had the upload, others may too. A newcomer's backlog is no news to anyone.
        syncer.pusher.releases.pass_on(news.into_iter().filter_map(|(lease, was_known)| was_known.then_some(lease)));
    }
    channel.has_releases.store(true, Ordering::Relaxed);
    Ok(())
}

/// Learns from one neighbour what became of the leases that are open here. On a new link, the releases come first.
pub(super) async fn catch_up(syncer: &Arc<Syncer>, channel: &MemberChannel) -> Result<(), SyncError> {
    if !channel.has_releases.load(Ordering::Relaxed) {
        compare_releases(syncer, channel).await?;
    }
    let open = syncer.host.store.open_leases(LeaseId::MIN, OPEN_LEASES).await?;
    let later = ask(&syncer.pusher, channel, &open.iter().map(Lease::id).collect::<Vec<_>>()).await?;
    Ok(record(&syncer.pusher, later).await?)
}

/// Drops the uploads that stopped halfway and whose uploader never released them.
pub(super) async fn reclaim_abandoned(syncer: &Syncer, view: &View) -> Result<(), SyncError> {
    let open_leases = &syncer.holder.open_leases;
    open_leases.follow(&syncer.host.store.open_leases(LeaseId::MIN, OPEN_LEASES).await?);
    let abandoned = || open_leases.quiet_for(syncer.host.settings.lease_life());
    // Whoever is out of reach may be the one that knows of a commit.
    let ids = abandoned();
    if ids.is_empty() || view.is_cut_off() || view.neighbours().any(|node| node.is_away()) {
        return Ok(());
    }
    for channel in view.channels() {
        record(&syncer.pusher, ask(&syncer.pusher, channel, &ids).await?).await?;
    }
    let ids: Vec<LeaseId> = abandoned().into_iter().filter(|id| ids.contains(id)).collect();
    tracing::info!(uploads = ids.len(), "reclaiming abandoned uploads");
    Ok(open_leases.reclaim(ids).await?)
}
