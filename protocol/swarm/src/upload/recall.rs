//! Finds this node's uploads and pins in the network, since its own disk may be an old copy or a restored backup.
//!
//! It never takes an upload out of the notebook. No start can tell whether its disk is current, so every start looks.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use skep_coding::{Address, Reference};
use skep_host::lease::is_live;
use skep_host::pace::{back_off, until};
use skep_host::world::{Note, StoreError};
use skep_host::{Lease, LeaseId, Stage};
use skep_proto::{limits, notes};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};

use super::{Uploader, journal, note, pin, references, resend};
use crate::Miss;
use crate::push::release;
use crate::retrieval::{Caching, Fetch, Query, describe, locate};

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
    fn is_current(&self, uploader: &Uploader) -> bool {
        let view = uploader.membership.view();
        let is_unbroken = view.other_members() == 0 || view.channels().any(|channel| channel.opened <= self.began);
        // Notes have no parity, so any that lost all their holders are put back now and then.
        let is_recent = self.began.elapsed() < uploader.host.settings.scrub_rest();
        is_unbroken && is_recent && uploader.membership.missing() >= self.missing_members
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
pub(crate) fn is_complete(uploader: &Uploader) -> bool {
    uploader.recall.searches.borrow().was_ever_sure
}

/// For a node that has reason to think that its notebook lacks an upload.
pub(crate) fn look_again(uploader: &Uploader) {
    uploader.recall.searches.send_modify(|searches| searches.last = None);
    uploader.recall.due.notify_one();
}

/// Returns once the notebook has what the network can tell now, or the search is stuck.
pub(crate) async fn catch_up(uploader: &Uploader) {
    let asked = Instant::now();
    let mut searches = uploader.recall.searches.subscribe();
    let will_do = |last: Search| {
        last.began >= asked || (last.is_current(uploader) && (last.is_sure || last.began + REST > asked))
    };
    while !uploader.membership.view().is_cut_off() && !searches.borrow_and_update().last.is_some_and(will_do) {
        uploader.recall.due.notify_one();
        if timeout(PATIENCE, searches.changed()).await.is_err() {
            return;
        }
    }
}

pub(crate) async fn start(uploader: &Arc<Uploader>) -> Result<(), StoreError> {
    let is_empty = known_ids(uploader, 1).await?.0.is_empty();
    uploader.host.spawn(run(uploader.clone(), is_empty));
    Ok(())
}

async fn run(uploader: Arc<Uploader>, is_empty: bool) {
    // A newcomer has nothing to find, and thousands may start at once.
    if is_empty && uploader.membership.view().other_members() == 0 {
        resend::mark_done(&uploader).await;
        until(Instant::now() + uploader.host.settings.scrub_rest(), &uploader.recall.due).await;
    }
    uploader.membership.ready().await;
    let mut failures = 0;
    let mut _resending = None;
    loop {
        let is_settled =
            uploader.recall.searches.borrow().last.is_some_and(|last| last.is_sure && last.is_current(&uploader));
        failures = if is_settled { 0 } else { failures + 1 };
        if !is_settled && !uploader.membership.view().is_cut_off() {
            let mut done =
                Search { began: Instant::now(), missing_members: uploader.membership.missing(), is_sure: false };
            match Box::pin(search(&uploader)).await {
                Ok(Found { unnoted, is_sure }) => {
                    done.is_sure = is_sure;
                    _resending = Some(uploader.host.spawn_owned(resend::run(uploader.clone(), unnoted)));
                }
                Err(error) => tracing::warn!(%error, "cannot look for this node's uploads in the network"),
            }
            uploader.recall.searches.send_modify(|searches| {
                searches.last = Some(done);
                searches.was_ever_sure |= done.is_sure;
            });
        }
        let longest = uploader.host.settings.sync_period();
        until(Instant::now() + if is_settled { longest } else { back_off(failures, longest) }, &uploader.recall.due)
            .await;
    }
}

struct Found {
    /// What the notebook has and the network's indexes lack.
    unnoted: OwnIds,
    is_sure: bool,
}

/// Of the uploads and pins in the notebook: all of them, or at least `enough`.
async fn known_ids(uploader: &Uploader, enough: usize) -> Result<OwnIds, StoreError> {
    let mut ids = OwnIds::default();
    for mut pages in [journal::pages(uploader), pin::pages(uploader), pin::unfinished_pages(uploader)] {
        while ids.0.len() < enough
            && let Some(page) = pages.next().await?
        {
            let named = page.iter().filter_map(|(key, _)| {
                let id = LeaseId(*key.last_chunk()?);
                // A note that seemed lost may only have been on the far side of a partition.
                (!key.starts_with(id.position().as_bytes())).then_some(id)
            });
            named.for_each(|id| ids.insert(id));
            uploader.recall.searches.send_modify(|_| {});
        }
    }
    Ok(ids)
}

async fn search(uploader: &Arc<Uploader>) -> Result<Found, StoreError> {
    let mut found = Found { unnoted: known_ids(uploader, usize::MAX).await?, is_sure: true };
    let indexes = note::index_addresses(&uploader.host.key);
    // One holder may be away while another, this node perhaps, is an old copy.
    let can_spare = uploader.membership.missing() + 1 < uploader.membership.view().required_copies();
    let location = locate(&uploader.retriever, &indexes, Query { thorough: true, ..Query::default() }).await;
    let mut held = Vec::new();
    for (index, location) in indexes.into_iter().zip(location) {
        found.is_sure &= can_spare || !location.unsure;
        held.extend((!location.holders.is_empty()).then_some(index));
    }
    // Side by side, so that a silent holder is waited for once.
    let first_pages =
        futures::future::join_all(held.iter().map(|index| describe::leases_of(&uploader.retriever, *index, None)))
            .await;
    for (index, page) in held.into_iter().zip(first_pages) {
        found.is_sure &= read_index(uploader, index, page, &mut found.unnoted).await?;
    }
    found.is_sure &= settle_legacy(uploader, found.is_sure).await?;
    if uploader.recall.has_adopted.swap(false, Ordering::Relaxed) {
        // Until then, each chunk of a tree would be listed by itself.
        references::settle(uploader).await?;
    }
    Ok(found)
}

/// Lists what an index has and `known` lacks, and takes the rest out of `known`. Returns whether it read all.
async fn read_index(
    uploader: &Uploader,
    index: Address,
    mut next_page: Option<Vec<Lease>>,
    known: &mut OwnIds,
) -> Result<bool, StoreError> {
    let owner = uploader.host.key.public().owner();
    let mut is_sure = true;
    while let Some(page) = next_page {
        let own: Vec<&Lease> = page.iter().filter(|lease| lease.id().is_of(&owner)).collect();
        let is_new = |lease: &&Lease| lease.stage() == Stage::Committed && !known.remove(&lease.id());
        let new: Vec<Lease> = own.iter().copied().filter(is_new).copied().collect();
        let compute = uploader.host.compute.clone();
        let verify = move || new.iter().map(|lease| Lease::verify(&lease.to_bytes(), &*compute)).collect();
        // A member that makes leases up could otherwise fill pages for ever.
        let Some(new): Option<Vec<Lease>> = uploader.host.offload(verify).await else { return Ok(false) };
        is_sure &= adopt(uploader, new).await?;
        uploader.recall.searches.send_modify(|_| {});
        if page.len() < limits::BATCH_CHUNKS || own.is_empty() {
            return Ok(is_sure && page.len() < limits::BATCH_CHUNKS);
        }
        next_page = describe::leases_of(&uploader.retriever, index, page.last().map(Lease::id)).await;
    }
    Ok(false)
}

/// Writes committed leases into the notebook, as their notes describe them. Returns whether none was out of reach.
async fn adopt(uploader: &Uploader, leases: Vec<Lease>) -> Result<bool, StoreError> {
    let stages = uploader.host.store.leases(leases.iter().map(Lease::id).collect()).await?;
    let live = leases.iter().zip(&stages).filter(|(_, here)| is_live(here));
    let ids: Vec<LeaseId> = live.map(|(lease, _)| lease.id()).collect();
    if ids.is_empty() {
        return Ok(true);
    }
    let key = &uploader.host.key;
    // Its index may be there before its note.
    let was_uploading = uploader.membership.urgent_since().is_some();
    let addresses: Vec<Address> = ids.iter().map(LeaseId::note_address).collect();
    let mut notes: Vec<Note> = Vec::new();
    let mut adopted = 0;
    for (id, fetched) in ids.iter().copied().zip(Fetch::all(&uploader.retriever, Caching::Bypass, &addresses).await) {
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
                uploader.stored.emit(&reference);
            }
            None => notes.push(nameless(uploader, id)),
        }
    }
    if adopted > 0 {
        tracing::info!(uploads = adopted, "found uploads of this node's that its disk did not list");
        uploader.host.notebook.write(notes).await?;
        uploader.recall.has_adopted.store(true, Ordering::Relaxed);
    }
    Ok(adopted == ids.len())
}

/// Listed under its lease's id, so that it can at least be removed, until a search finds its note.
fn nameless(uploader: &Uploader, id: LeaseId) -> Note {
    let upload = notes::Upload {
        reference: id.0.to_vec().into(),
        name: NAMELESS.into(),
        unix_secs: uploader.host.unix_secs(),
        lone_chunk: true,
        ..notes::Upload::default()
    };
    journal::committed_note(id, &id.position(), &upload)
}

/// Version 1 noted the leases that it had open or had set aside, and released them all at its next start.
async fn settle_legacy(uploader: &Uploader, is_sure: bool) -> Result<bool, StoreError> {
    let ids = journal::legacy_ids(uploader).await?;
    if ids.is_empty() {
        return Ok(true);
    }
    let Some(leases) = release::latest_stages(&uploader.pusher, &ids).await else { return Ok(false) };
    let at = |stage: Stage| leases.iter().copied().filter(move |lease| lease.stage() == stage);
    // It kept its unheard removals there too.
    release::release(&uploader.pusher, &at(Stage::Released).map(|lease| lease.id()).collect::<Vec<_>>()).await?;
    let is_done = adopt(uploader, at(Stage::Committed).collect()).await? && is_sure;
    if is_done {
        journal::forget_legacy(uploader, &ids).await?;
    }
    Ok(is_done)
}
