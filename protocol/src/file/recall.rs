//! Finds this node's uploads and pins in the network, since its own disk may be an old copy or a restored backup.
//!
//! It never takes an upload out of the notebook. No start can tell whether its disk is current, so every start looks.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use skep_coding::{Address, Reference};
use skep_proto::{limits, notes};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};

use super::{journal, keeping, note, renote};
use crate::context::Cx;
use crate::health::{self, Query, locate, pin};
use crate::lease::is_live;
use crate::pace::{back_off, until};
use crate::retrieval::{Caching, Fetch};
use crate::world::{Note, StoreError};
use crate::{Lease, LeaseId, Miss, Stage, sync};

/// How long a listing or a removal waits for a search that makes no progress.
const PATIENCE: Duration = Duration::from_secs(3);
/// A search that was unsure is not repeated sooner for a listing, unless members have come back.
const REST: Duration = Duration::from_secs(30);
const NAMELESS: &str = "(an upload whose note is lost)";

#[derive(Default)]
pub(crate) struct RecallState {
    due: Notify,
    has_adopted: AtomicBool,
    /// Also touched at each step of a search.
    searches: watch::Sender<Searches>,
}

#[derive(Default)]
struct Searches {
    last: Option<Search>,
    was_ever_sure: bool,
}

#[derive(Clone, Copy)]
struct Search {
    began: Instant,
    missing_members: usize,
    is_sure: bool,
}

impl Search {
    /// Whether another would find nothing new. A snapshot with memory comes back with none of its links.
    fn is_current(&self, cx: &Cx) -> bool {
        let view = cx.view();
        let is_unbroken = view.other_members() == 0 || view.lines().any(|line| line.opened <= self.began);
        // Notes have no parity, so any that lost all their holders are put back now and then.
        let is_recent = self.began.elapsed() < cx.settings.scrub_rest();
        is_unbroken && is_recent && cx.membership.missing() >= self.missing_members
    }
}

/// Lease ids of this node's own, without the owner that they share.
#[derive(Default)]
pub(crate) struct OwnIds(BTreeSet<[u8; 12]>);

impl OwnIds {
    fn short(id: &LeaseId) -> [u8; 12] {
        id.0.as_chunks().0[0]
    }

    pub fn insert(&mut self, id: LeaseId) {
        self.0.insert(OwnIds::short(&id));
    }

    pub fn contains(&self, id: &LeaseId) -> bool {
        self.0.contains(&OwnIds::short(id))
    }

    fn remove(&mut self, id: &LeaseId) -> bool {
        self.0.remove(&OwnIds::short(id))
    }
}

/// Whether the holders of this node's notes have answered since it started.
pub(crate) fn is_complete(cx: &Cx) -> bool {
    cx.recall.searches.borrow().was_ever_sure
}

/// For a node that has reason to think that its notebook lacks an upload.
pub(crate) fn look_again(cx: &Cx) {
    cx.recall.searches.send_modify(|searches| searches.last = None);
    cx.recall.due.notify_one();
}

/// Returns once the notebook has what the network can tell now, or the search is stuck.
pub(crate) async fn catch_up(cx: &Cx) {
    let asked = Instant::now();
    let mut searches = cx.recall.searches.subscribe();
    let will_do =
        |last: Search| last.began >= asked || (last.is_current(cx) && (last.is_sure || last.began + REST > asked));
    while !cx.view().is_cut_off() && !searches.borrow_and_update().last.is_some_and(will_do) {
        cx.recall.due.notify_one();
        if timeout(PATIENCE, searches.changed()).await.is_err() {
            return;
        }
    }
}

pub(crate) async fn start(cx: &Cx) -> Result<(), StoreError> {
    pin::list_unfinished(cx).await;
    super::gaps::load(cx).await?;
    let is_empty = known_ids(cx, 1).await?.0.is_empty();
    cx.spawn(run(cx.clone(), is_empty));
    Ok(())
}

async fn run(cx: Cx, is_empty: bool) {
    // A newcomer has nothing to find, and thousands may start at once.
    if is_empty && cx.view().other_members() == 0 {
        renote::mark_done(&cx).await;
        until(Instant::now() + cx.settings.scrub_rest(), &cx.recall.due).await;
    }
    cx.membership.ready().await;
    let mut failures = 0;
    let mut _renoting = None;
    loop {
        let is_settled = cx.recall.searches.borrow().last.is_some_and(|last| last.is_sure && last.is_current(&cx));
        failures = if is_settled { 0 } else { failures + 1 };
        if !is_settled && !cx.view().is_cut_off() {
            let mut done = Search { began: Instant::now(), missing_members: cx.membership.missing(), is_sure: false };
            match Box::pin(search(&cx)).await {
                Ok(Found { unnoted, is_sure }) => {
                    done.is_sure = is_sure;
                    _renoting = Some(cx.spawn_owned(renote::run(cx.clone(), unnoted)));
                }
                Err(error) => tracing::warn!(%error, "cannot look for this node's uploads in the network"),
            }
            cx.recall.searches.send_modify(|searches| {
                searches.last = Some(done);
                searches.was_ever_sure |= done.is_sure;
            });
        }
        let longest = cx.settings.sync_period();
        until(Instant::now() + if is_settled { longest } else { back_off(failures, longest) }, &cx.recall.due).await;
    }
}

struct Found {
    /// What the notebook has and the network's indexes lack.
    unnoted: OwnIds,
    is_sure: bool,
}

/// Of the uploads and pins in the notebook: all of them, or at least `enough`.
async fn known_ids(cx: &Cx, enough: usize) -> Result<OwnIds, StoreError> {
    let mut ids = OwnIds::default();
    for mut pages in [journal::pages(cx), pin::pages(cx), pin::unfinished_pages(cx)] {
        while ids.0.len() < enough
            && let Some(page) = pages.next().await?
        {
            let named = page.iter().filter_map(|(key, _)| {
                let id = LeaseId(*key.last_chunk()?);
                // A note that seemed lost may only have been on the far side of a partition.
                (!key.starts_with(id.position().as_bytes())).then_some(id)
            });
            named.for_each(|id| ids.insert(id));
            cx.recall.searches.send_modify(|_| {});
        }
    }
    Ok(ids)
}

async fn search(cx: &Cx) -> Result<Found, StoreError> {
    let mut found = Found { unnoted: known_ids(cx, usize::MAX).await?, is_sure: true };
    let indexes = note::index_addresses(&cx.identity.key);
    // One holder may be away while another, this node perhaps, is an old copy.
    let can_spare = cx.membership.missing() + 1 < cx.view().required_copies();
    let whereabouts = locate(cx, &indexes, Query { thorough: true, ..Query::default() }).await;
    let mut held = Vec::new();
    for (index, whereabouts) in indexes.into_iter().zip(whereabouts) {
        found.is_sure &= can_spare || !whereabouts.unsure;
        held.extend((!whereabouts.holders.is_empty()).then_some(index));
    }
    // Side by side, so that a silent holder is waited for once.
    let first_pages = futures::future::join_all(held.iter().map(|index| health::leases_of(cx, *index, None))).await;
    for (index, page) in held.into_iter().zip(first_pages) {
        found.is_sure &= read_index(cx, index, page, &mut found.unnoted).await?;
    }
    found.is_sure &= settle_legacy(cx, found.is_sure).await?;
    if cx.recall.has_adopted.swap(false, Ordering::Relaxed) {
        // Until then, each chunk of a tree would be listed by itself.
        keeping::settle(cx).await?;
    }
    Ok(found)
}

/// Lists what an index has and `known` lacks, and takes the rest out of `known`. Returns whether it read all.
async fn read_index(
    cx: &Cx,
    index: Address,
    mut next_page: Option<Vec<Lease>>,
    known: &mut OwnIds,
) -> Result<bool, StoreError> {
    let owner = cx.identity.key.public().owner();
    let mut is_sure = true;
    while let Some(page) = next_page {
        let own: Vec<&Lease> = page.iter().filter(|lease| lease.id().is_of(&owner)).collect();
        let is_new = |lease: &&Lease| lease.stage() == Stage::Committed && !known.remove(&lease.id());
        let new: Vec<Lease> = own.iter().copied().filter(is_new).copied().collect();
        let compute = cx.world.compute.clone();
        let verify = move || new.iter().map(|lease| Lease::verify(&lease.to_bytes(), &*compute)).collect();
        // A member that makes leases up could otherwise fill pages for ever.
        let Some(new): Option<Vec<Lease>> = cx.offload(verify).await else { return Ok(false) };
        is_sure &= adopt(cx, new).await?;
        cx.recall.searches.send_modify(|_| {});
        if page.len() < limits::BATCH_CHUNKS || own.is_empty() {
            return Ok(is_sure && page.len() < limits::BATCH_CHUNKS);
        }
        next_page = health::leases_of(cx, index, page.last().map(Lease::id)).await;
    }
    Ok(false)
}

/// Writes committed leases into the notebook, as their notes describe them. Returns whether none was out of reach.
async fn adopt(cx: &Cx, leases: Vec<Lease>) -> Result<bool, StoreError> {
    let stages = cx.world.store.leases(leases.iter().map(Lease::id).collect()).await?;
    let live = leases.iter().zip(&stages).filter(|(_, here)| is_live(here));
    let ids: Vec<LeaseId> = live.map(|(lease, _)| lease.id()).collect();
    if ids.is_empty() {
        return Ok(true);
    }
    let key = &cx.identity.key;
    // Its index may be there before its note.
    let was_uploading = cx.membership.urgent_since().is_some();
    let addresses: Vec<Address> = ids.iter().map(LeaseId::note_address).collect();
    let mut notes: Vec<Note> = Vec::new();
    let mut adopted = 0;
    for (id, fetched) in ids.iter().copied().zip(Fetch::all(cx, Caching::Bypass, &addresses).await) {
        let opened = match fetched {
            Ok(chunk) => note::open(key, id, &chunk),
            Err(Miss::Absent) if !was_uploading => None,
            Err(_) => continue,
        };
        adopted += 1;
        let reference = opened.as_ref().and_then(|upload| Reference::try_from(&upload.reference[..]).ok());
        notes.extend(reference.map(|_| journal::erasure(id, &id.position())));
        match opened.zip(reference) {
            Some((_, reference)) if id.is_pin_of(&key.public().owner()) => notes.extend(pin::recalled(id, &reference)),
            Some((upload, reference)) => {
                notes.push(journal::committed_note(id, &reference.address, &upload));
                health::adopt(cx, reference);
            }
            None => notes.push(nameless(cx, id)),
        }
    }
    if adopted > 0 {
        tracing::info!(uploads = adopted, "found uploads of this node's that its disk did not list");
        cx.world.notebook.write(notes).await?;
        cx.recall.has_adopted.store(true, Ordering::Relaxed);
    }
    Ok(adopted == ids.len())
}

/// Listed under its lease's id, so that it can at least be removed, until a search finds its note.
fn nameless(cx: &Cx, id: LeaseId) -> Note {
    let upload = notes::Upload {
        reference: id.0.to_vec().into(),
        name: NAMELESS.into(),
        unix_secs: cx.unix_secs(),
        lone_chunk: true,
        ..notes::Upload::default()
    };
    journal::committed_note(id, &id.position(), &upload)
}

/// Version 1 noted the leases that it had open or had set aside, and released them all at its next start.
async fn settle_legacy(cx: &Cx, is_sure: bool) -> Result<bool, StoreError> {
    let ids = journal::legacy_ids(cx).await?;
    if ids.is_empty() {
        return Ok(true);
    }
    let Some(leases) = sync::latest_stages(cx, &ids).await else { return Ok(false) };
    let at = |stage: Stage| leases.iter().copied().filter(move |lease| lease.stage() == stage);
    // It kept its unheard removals there too.
    sync::release(cx, &at(Stage::Released).map(|lease| lease.id()).collect::<Vec<_>>()).await?;
    let is_done = adopt(cx, at(Stage::Committed).collect()).await? && is_sure;
    if is_done {
        journal::forget_legacy(cx, &ids).await?;
    }
    Ok(is_done)
}
