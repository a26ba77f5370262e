//! The durable queue of unasked repairs, weakest first. An entry is removed only after its work, so a crash may repeat
//! a repair and never loses one.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use prost::Message;
use serde::{Deserialize, Serialize};
use skep_coding::{Address, Level, Reference};
use skep_host::pace::{back_off, until};
use skep_host::pages::Pages;
use skep_host::refusal::field;
use skep_host::world::{Note, Shelf, StoreError};
use skep_host::{Lease, Stage};
use skep_proto::notes;
use tokio::time::{Instant, sleep};

use super::{Healer, Health};
use crate::UploadError;
use crate::upload::tree_repair::{TreeRepair, Urgency};

const REPAIRS: Shelf = Shelf("repairs");
/// A folder's small files share their disk syncs. Each large one holds a few megabytes.
const REPAIRS_AT_ONCE: usize = 8;

/// The unasked repairs that wait or are under way.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct RepairQueue {
    /// How many, counted up to 10,000.
    pub count: usize,
    /// The first 20, which are the weakest.
    pub first: Vec<QueuedRepair>,
}

/// One tree that has lost chunks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct QueuedRepair {
    /// Its root.
    pub root: Address,
    /// How many more chunks its weakest group could lose when the damage was found.
    pub margin: u8,
    /// How often it has been tried.
    pub attempts: u32,
    /// The seconds until the next try.
    pub due_in_secs: u64,
}

pub(crate) async fn list(healer: &Healer) -> Result<RepairQueue, StoreError> {
    let entries = healer.host.notebook.scan(REPAIRS, Vec::new(), 10_000).await?;
    let describe = |(key, value): &(Vec<u8>, Vec<u8>)| {
        let repair = notes::Repair::decode(&value[..]).ok()?;
        let [margin, root @ ..] = *key.first_chunk::<33>()?;
        let due_in_secs = wait_for(healer, &repair).as_secs();
        Some(QueuedRepair { root: root.into(), margin, attempts: repair.attempts, due_in_secs })
    };
    Ok(RepairQueue { count: entries.len(), first: entries.iter().filter_map(describe).take(20).collect() })
}

pub(super) async fn enqueue(
    healer: &Healer,
    damaged: Vec<(Reference, Health)>,
    lease: &Lease,
    level: Level,
) -> Result<(), StoreError> {
    if damaged.is_empty() {
        return Ok(());
    }
    let repair = |reference: &Reference| notes::Repair {
        reference: reference.to_bytes().into(),
        lease: field(&lease.to_bytes()),
        level: level.number().into(),
        ..notes::Repair::default()
    };
    let note = |(reference, health): &(Reference, Health)| Note {
        shelf: REPAIRS,
        key: [&[margin(health)], &reference.address.as_bytes()[..], &lease.id().0].concat(),
        value: Some(repair(reference).encode_to_vec()),
    };
    let written = healer.host.notebook.write(damaged.iter().map(note).collect()).await;
    // A node whose disk is full can still repair onto the others.
    for (reference, _) in damaged.iter().filter(|_| written.is_err()) {
        attempt(healer, &repair(reference)).await;
    }
    healer.watch.repair_due.notify_one();
    written
}

/// How many more chunks can go before some part that has already lost one is beyond repair.
fn margin(health: &Health) -> u8 {
    let anchors = health.root_replicas + usize::from(health.root_present);
    let root_margin = (anchors <= health.expected_root_replicas).then_some(anchors as i64 - 1);
    health.weakest_margin.into_iter().chain(root_margin).min().unwrap_or(0).clamp(0, 255) as u8
}

pub(super) async fn run(healer: Arc<Healer>) {
    healer.membership.ready().await;
    loop {
        match Box::pin(step(&healer)).await {
            Ok(pause) => drop(until(Instant::now() + pause, &healer.watch.repair_due).await),
            Err(error) => {
                tracing::warn!(%error, "cannot use the repair queue");
                sleep(healer.host.settings.sync_period()).await;
            }
        }
    }
}

/// A longer wait than the one that was set means that the clock was put back. Trying too soon does no harm.
fn wait_for(healer: &Healer, repair: &notes::Repair) -> Duration {
    let wait = Duration::from_secs(repair.due_unix_secs.saturating_sub(healer.host.unix_secs()));
    if wait > back_off(repair.attempts, healer.host.settings.watch_period()) { Duration::ZERO } else { wait }
}

/// Works on the weakest entries that are due, and returns how long to wait for the next.
async fn step(healer: &Healer) -> Result<Duration, StoreError> {
    let longest = healer.host.settings.watch_period();
    let mut pages = Pages::new(&healer.host, REPAIRS, Vec::new());
    let mut pause = longest;
    let mut due = Vec::new();
    while due.is_empty() {
        let Some(page) = pages.next().await? else { return Ok(pause) };
        for (key, value) in page {
            let repair = notes::Repair::decode(&value[..]).unwrap_or_default();
            let wait = wait_for(healer, &repair);
            if wait.is_zero() {
                due.push((key, repair));
            } else {
                pause = pause.min(wait);
            }
        }
    }
    let work = |(key, mut repair): (Vec<u8>, notes::Repair)| async move {
        let finished = attempt(healer, &repair).await;
        repair.attempts = repair.attempts.saturating_add(1);
        repair.due_unix_secs = healer.host.unix_secs() + back_off(repair.attempts, longest).as_secs();
        Note { shelf: REPAIRS, key, value: (!finished).then(|| repair.encode_to_vec()) }
    };
    let works: Vec<_> = due.into_iter().take(REPAIRS_AT_ONCE).map(work).collect();
    healer.host.notebook.write(join_all(works).await).await.map(|()| Duration::ZERO)
}

/// Returns whether there is nothing more to try.
async fn attempt(healer: &Healer, repair: &notes::Repair) -> bool {
    let Some(level) = u8::try_from(repair.level).ok().and_then(Level::from_number) else { return true };
    let Ok(reference) = Reference::try_from(&repair.reference[..]) else { return true };
    let Some(lease) = Lease::from_stored(&repair.lease) else { return true };
    if healer
        .host
        .store
        .lease(lease.id())
        .await
        .unwrap_or_default()
        .is_some_and(|lease| lease.stage() == Stage::Released)
    {
        return true;
    } else if healer.membership.view().is_cut_off() {
        return false;
    }
    let root = reference.address;
    match TreeRepair::new(&healer.uploader, &lease, Urgency::Unasked).run(reference, level).await {
        Ok(outcome) => {
            if outcome.chunks > 0 {
                tracing::info!(%root, chunks = outcome.chunks, "repaired a file");
            }
            if let Some(error) = outcome.beyond_repair.filter(|_| !outcome.deferred) {
                tracing::warn!(%root, %error, "a file cannot be fully repaired");
            }
            !outcome.deferred
        }
        // Removed meanwhile.
        Err(UploadError::Interrupted(_)) => true,
        Err(error) => {
            tracing::warn!(%root, %error, "a repair failed, and will be tried again");
            false
        }
    }
}
