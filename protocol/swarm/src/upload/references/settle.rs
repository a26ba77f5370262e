//! Does what was left for later: examines the uploads that never were, and looks again for parts that were missing.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use skep_coding::Chunk;
use skep_coding::manifest::MAX_NODE_BYTES;
use skep_host::pace::until;
use skep_host::pages::Pages;
use skep_host::world::{Note, StoreError};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::records::{self, Id, Listed, MISSING, Missing};
use super::{
    Kind, NOTHING, Needed, OUT_OF_REACH, Part, ReferenceWalk, Trust, describe, flush, is_signed, may_point, tree_size,
};
use crate::retrieval::{Caching, Fetch};
use crate::upload::{Uploader, gaps, journal, pool};
use crate::{Miss, UploadEntry};

const UPLOADS_AT_ONCE: usize = 16;
/// A run of uploads shares one write.
const GATHER: Duration = Duration::from_millis(250);
/// Doubled at each try, until the routine sweep takes over.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// Any more wait for the routine sweep.
const MOST_RETRIES: usize = 1024;
/// A week by default. Bytes that only look like a reference would otherwise be looked for for ever.
const MOST_SWEEPS: u8 = 168;

#[derive(Clone, Copy)]
struct Retry {
    due: Instant,
    pause: Duration,
}

/// The uploads whose missing parts may be on their way.
#[derive(Default)]
pub(super) struct Retries {
    waiting: Mutex<BTreeMap<Id, Retry>>,
    added: Notify,
    /// One sweep at a time, so that a second finds the work done.
    sweeping: tokio::sync::Mutex<()>,
}

impl Retries {
    pub fn add(&self, id: Id) {
        self.put(id, FIRST_PAUSE);
        self.added.notify_one();
    }

    fn put(&self, id: Id, pause: Duration) {
        let mut waiting = self.waiting.lock();
        if waiting.len() < MOST_RETRIES {
            waiting.insert(id, Retry { due: Instant::now() + pause, pause });
        }
    }

    fn take_due(&self) -> Vec<(Id, Retry)> {
        let now = Instant::now();
        self.waiting.lock().extract_if(.., |_, retry| retry.due <= now).take(UPLOADS_AT_ONCE).collect()
    }
}

pub(crate) async fn run(uploader: Arc<Uploader>) {
    futures::join!(
        write_forever(&uploader),
        retry_forever(&uploader),
        sweep_forever(&uploader),
        pool::close_when_idle(&uploader)
    );
}

async fn write_forever(uploader: &Uploader) {
    loop {
        uploader.references.write_due.notified().await;
        sleep(GATHER).await;
        flush(uploader).await;
    }
}

async fn retry_forever(uploader: &Arc<Uploader>) {
    let retries = &uploader.references.retries;
    loop {
        let next = retries.waiting.lock().values().map(|retry| retry.due).min();
        until(next.unwrap_or_else(|| Instant::now() + uploader.host.settings.watch_period()), &retries.added).await;
        let due = retries.take_due();
        let tries: Vec<_> = due.iter().map(|(id, _)| look_again(uploader, *id, false)).collect();
        for ((id, retry), tried) in due.into_iter().zip(join_all(tries).await) {
            if !matches!(tried, Ok(Outcome::Kept)) && retry.pause < uploader.host.settings.watch_period() {
                retries.put(id, 2 * retry.pause);
            }
        }
    }
}

async fn sweep_forever(uploader: &Arc<Uploader>) {
    uploader.membership.ready().await;
    let mut pause = FIRST_PAUSE;
    loop {
        let is_routine = pause == uploader.host.settings.watch_period();
        let swept =
            async { Ok::<_, StoreError>(sweep(uploader, is_routine).await?.is_empty() & pool::tidy(uploader).await?) };
        let is_done = swept.await.inspect_err(|error| tracing::warn!(%error, "cannot examine the uploads"));
        pause = if is_done == Ok(true) {
            uploader.host.settings.watch_period()
        } else {
            uploader.host.settings.watch_period().min(2 * pause)
        };
        sleep(pause).await;
    }
}

/// Has every upload of this node keep what it points to, as far as that can be found. Returns those that may not.
pub(in crate::upload) async fn settle(uploader: &Arc<Uploader>) -> Result<Vec<Needed>, StoreError> {
    sweep(uploader, false).await
}

async fn sweep(uploader: &Arc<Uploader>, is_routine: bool) -> Result<Vec<Needed>, StoreError> {
    let _sweeping = uploader.references.retries.sweeping.lock().await;
    flush(uploader).await;
    let mut needed = Vec::new();
    let mut pages = Pages::new(&uploader.host, MISSING, Vec::new());
    while let Some(page) = pages.next().await? {
        let ids = page.iter().filter_map(|(key, _)| Id::from_key(key));
        let tries: Vec<_> = ids.map(|id| look_again(uploader, id, is_routine)).collect();
        for outcome in stream::iter(tries).buffered(UPLOADS_AT_ONCE).collect::<Vec<_>>().await {
            if let Outcome::Unsure(unsure) = outcome? {
                needed.push(unsure);
            }
        }
    }
    let mut pages = journal::pages(uploader);
    while let Some(page) = pages.next().await? {
        let mut uploads = records::describe(uploader, page).await?;
        uploads.retain(|upload| upload.examined.is_none());
        needed.extend(examine_all(uploader, uploads).await);
    }
    Ok(needed)
}

enum Outcome {
    Kept,
    /// No node has the rest.
    Absent,
    Unsure(Needed),
}

/// Walks `start` for the upload `id`, and adds what is to be written down to `notes`.
async fn walk(uploader: &Arc<Uploader>, id: Id, start: &[Part], notes: &mut Vec<Note>) -> (Outcome, Missing) {
    let lease = id.sign(uploader);
    let unsure = |cause, is_known_to_point| Outcome::Unsure(Needed { by: id.root, is_known_to_point, cause });
    match ReferenceWalk::new(uploader, &lease, Trust::OwnUploadsBut(&NOTHING)).keep(start).await {
        Ok(kept) => {
            notes.extend(records::notes_of(&id, &kept));
            let missing = Missing::after(&kept, start);
            let points = missing.parts.iter().any(|part| !matches!(part.kind, Kind::Bare | Kind::Contents));
            match missing.parts.is_empty() {
                true => (Outcome::Kept, missing),
                false if kept.is_unsure => (unsure(OUT_OF_REACH.into(), points), missing),
                false => (Outcome::Absent, missing),
            }
        }
        Err(error) => (unsure(error.to_string(), true), Missing { sweeps: 0, parts: start.to_vec() }),
    }
}

async fn look_again(uploader: &Arc<Uploader>, id: Id, is_routine: bool) -> Result<Outcome, StoreError> {
    let _turn = uploader.references.turn.read().await;
    let before = Missing::of(uploader, &id).await?;
    if before.parts.is_empty() {
        return Ok(Outcome::Kept);
    }
    let start = if id.entry(uploader).await?.is_some() { &before.parts[..] } else { &[] };
    let mut notes = Vec::new();
    let (outcome, mut missing) = walk(uploader, id, start, &mut notes).await;
    missing.sweeps = before.sweeps.saturating_add(u8::from(is_routine && matches!(outcome, Outcome::Absent)));
    if missing.sweeps > MOST_SWEEPS {
        missing.parts.clear();
    }
    if missing.parts == before.parts && missing.sweeps == before.sweeps {
        return Ok(outcome);
    }
    notes.push(missing.note(&id));
    Ok(write(uploader, id, notes).await.map_or(outcome, Outcome::Unsure))
}

/// A full disk must not keep `rm` from making room, so a failure matters only if it leaves a loan unrecorded.
async fn write(uploader: &Uploader, id: Id, notes: Vec<Note>) -> Option<Needed> {
    let has_loans = notes.iter().any(records::is_loan);
    let error = uploader.host.notebook.write(notes).await.err().filter(|_| has_loans)?;
    Some(Needed { by: id.root, is_known_to_point: true, cause: error.to_string() })
}

async fn examine_all(uploader: &Arc<Uploader>, uploads: Vec<Listed>) -> Vec<Needed> {
    let _turn = uploader.references.turn.read().await;
    let examinations: Vec<_> =
        uploads.into_iter().filter_map(|upload| Some(examine(uploader, upload.id, upload.entry?))).collect();
    let mut needed = Vec::new();
    let mut notes = Vec::new();
    for examination in stream::iter(examinations).buffered(UPLOADS_AT_ONCE).collect::<Vec<_>>().await {
        needed.extend(examination.needed);
        if examination.notes.iter().any(records::is_loan) {
            needed.extend(write(uploader, examination.id, examination.notes).await);
        } else {
            notes.extend(examination.notes);
        }
    }
    if !notes.is_empty()
        && let Err(error) = uploader.host.notebook.write(notes).await
    {
        tracing::warn!(%error, "cannot record what uploads point to");
    }
    needed
}

struct Examination {
    id: Id,
    notes: Vec<Note>,
    needed: Option<Needed>,
}

async fn examine(uploader: &Arc<Uploader>, id: Id, entry: UploadEntry) -> Examination {
    let mut start = Vec::new();
    let mut notes = Vec::new();
    let mut lone = None;
    if entry.lone_chunk {
        match Fetch::all(&uploader.retriever, Caching::ReadOnly, &[id.root]).await.remove(0) {
            Ok(chunk) => {
                start.extend(may_point(&chunk).then_some(Part::plain(Kind::Bare, id.root)));
                notes.extend(gaps::note(uploader, &chunk, Some(entry.unix_secs)));
                lone = Some(chunk).filter(|chunk| is_all_of(chunk, &entry));
            }
            Err(Miss::Absent) => start.push(Part::plain(Kind::Bare, id.root)),
            Err(Miss::Unreachable) => {
                let needed = Some(Needed { by: id.root, is_known_to_point: false, cause: OUT_OF_REACH.into() });
                return Examination { id, notes, needed };
            }
        }
    } else if !entry.manifest && entry.size <= MAX_NODE_BYTES as u64 {
        // A manifest that a node has built came with its files.
        start.push(Part { kind: Kind::Contents, reference: entry.reference });
    }
    let mut needed = None;
    if !start.is_empty() {
        let (outcome, missing) = walk(uploader, id, &start, &mut notes).await;
        notes.push(missing.note(&id));
        if let Outcome::Unsure(unsure) = outcome {
            needed = Some(unsure);
        }
    }
    notes.extend(describe(id, lone.as_ref(), false));
    Examination { id, notes, needed }
}

/// Whether the upload that `chunk` names has no other. The journal says so only by the size.
fn is_all_of(chunk: &Chunk, entry: &UploadEntry) -> bool {
    is_signed(chunk) || entry.size == chunk.bytes().len() as u64 || Some(entry.size) == tree_size(chunk)
}
