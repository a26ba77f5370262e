//! An upload keeps whatever it points to.
//!
//! What a manifest, a bare parent or a signed chunk leads to is put under its lease before it is acknowledged. Three
//! things are left for later, and `rm` does them all before it releases anything: parts that were missing, uploads
//! that an earlier release made or that were found again in the network, and large uploads of this node's own that
//! were only borrowed.

mod members;
mod part;
pub(super) mod records;
mod settle;
mod walk;

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use skep_coding::{Address, Chunk};
use skep_host::Lease;
use skep_host::world::{Note, StoreError};
use tokio::sync::{Notify, RwLock};

use self::records::{Examined, Id, Loan, Missing};
use super::{gaps, pieces, pool};
use crate::UploadError;
use crate::push::KeepHere;
use crate::upload::Uploader;

pub(crate) use self::members::answer;
pub(super) use self::members::ask_members;
pub(super) use self::part::{Kind, Part, is_signed, may_point, tree_size};
pub(crate) use self::settle::run;
pub(super) use self::settle::settle;
pub(super) use self::walk::{ReferenceWalk, Trust};

/// Past this, the upload that adds one writes them.
const MOST_UNWRITTEN: usize = 1024;
static NOTHING: BTreeSet<Address> = BTreeSet::new();

#[derive(Default)]
pub(crate) struct ReferenceState {
    /// A removal holds it alone, so that nothing is borrowed or pooled between its look and its release.
    pub(super) turn: RwLock<()>,
    pub(super) pool: pool::PoolState,
    pub(crate) feeds: gaps::FeedState,
    /// What can be found out again is written a little later, which spares an ordinary upload a disk sync.
    unwritten: Mutex<Vec<Note>>,
    writing: tokio::sync::Mutex<()>,
    write_due: Notify,
    retries: settle::Retries,
    members: members::MembersState,
}

/// What an upload's own bytes say that it points to.
#[derive(Default)]
pub(super) struct Pointers {
    pub parts: Vec<Part>,
    /// Its bare chunks.
    pub chunks: Vec<Chunk>,
}

/// Keeps what a committed upload points to. Returns whether some of that is only on this node so far.
pub(super) async fn keep(
    uploader: &Arc<Uploader>,
    id: Id,
    lease: &Lease,
    pointers: Pointers,
    keep_here: KeepHere,
) -> Result<bool, UploadError> {
    let Pointers { parts, chunks } = pointers;
    let lone = chunks.first().filter(|_| chunks.len() == 1);
    let mut notes = describe(id, lone, true);
    notes.extend(chunks.iter().take(1).flat_map(|chunk| gaps::note(uploader, chunk, None)));
    let pointing = chunks.into_iter().filter(may_point);
    let roots: Vec<_> = pointing.map(|chunk| (Part::plain(Kind::Bare, chunk.address()), chunk)).collect();
    if parts.is_empty() && roots.is_empty() {
        write_later(uploader, notes).await;
        return Ok(false);
    }
    let _turn = uploader.references.turn.read().await;
    let start: Vec<Part> = roots.iter().map(|(part, _)| *part).chain(parts.iter().copied()).collect();
    let mut walk = ReferenceWalk::new(uploader, lease, Trust::OwnUploadsBut(&NOTHING)).for_upload(keep_here);
    walk.follow(roots).await?;
    let kept = walk.keep(&parts).await?;
    let missing = Missing::after(&kept, &start);
    let found = records::notes_of(&id, &kept);
    if found.is_empty() && missing.parts.is_empty() {
        write_later(uploader, notes).await;
        return Ok(kept.is_deferred);
    }
    notes.extend(found);
    notes.push(missing.note(&id));
    uploader.host.notebook.write(notes).await?;
    if !missing.parts.is_empty() {
        uploader.references.retries.add(id);
    }
    Ok(kept.is_deferred)
}

/// The notes that an upload has been examined. `lone` is its chunk, if it has just one that came bare.
fn describe(id: Id, lone: Option<&Chunk>, is_recent: bool) -> Vec<Note> {
    let is_piece = lone.is_some_and(|chunk| !is_signed(chunk));
    lone.into_iter().flat_map(pieces::notes_of_replica).chain([Examined { is_piece, is_recent }.note(&id)]).collect()
}

async fn write_later(uploader: &Uploader, notes: Vec<Note>) {
    let waiting = {
        let mut unwritten = uploader.references.unwritten.lock();
        unwritten.extend(notes);
        unwritten.len()
    };
    uploader.references.write_due.notify_one();
    if waiting > MOST_UNWRITTEN {
        flush(uploader).await;
    }
}

/// Writes the notes that were put off. If that fails, their uploads are examined again.
pub(super) async fn flush(uploader: &Uploader) {
    let _writing = uploader.references.writing.lock().await;
    let notes = std::mem::take(&mut *uploader.references.unwritten.lock());
    if !notes.is_empty()
        && let Err(error) = uploader.host.notebook.write(notes).await
    {
        tracing::warn!(%error, "cannot record what uploads point to");
    }
}

/// At a clean stop.
pub(crate) async fn close(uploader: &Uploader) {
    flush(uploader).await;
    pool::end_burst(uploader).await;
}

/// An upload that may not keep all it points to.
pub(super) struct Needed {
    pub by: Address,
    /// False if it could not even be read.
    pub is_known_to_point: bool,
    pub cause: String,
}

const OUT_OF_REACH: &str = "some of it is on nodes that are out of reach";

pub(super) struct Handed {
    /// These end the loans.
    pub notes: Vec<Note>,
    pub needed: Vec<Needed>,
}

/// Puts `doomed` uploads under the leases of the others that have borrowed them. The caller has the turn alone.
pub(super) async fn hand_over(uploader: &Arc<Uploader>, doomed: &BTreeSet<Address>) -> Result<Handed, StoreError> {
    let loans = Loan::of(uploader, doomed).await?;
    let mut needed = Vec::new();
    for Loan { lent, borrower } in loans.iter().filter(|loan| !doomed.contains(&loan.borrower.root)) {
        if borrower.entry(uploader).await?.is_none() {
            continue;
        }
        let mut missing = Missing::of(uploader, borrower).await?;
        let lease = borrower.sign(uploader);
        let start = [Part::plain(Kind::File, *lent)];
        let cause = match ReferenceWalk::new(uploader, &lease, Trust::OwnUploadsBut(doomed)).keep(&start).await {
            Ok(kept) if kept.is_unsure => OUT_OF_REACH.to_owned(),
            Ok(kept) => {
                missing.parts.extend(Missing::after(&kept, &start).parts);
                let mut notes = records::notes_of(borrower, &kept);
                notes.push(missing.note(borrower));
                uploader.host.notebook.write(notes).await?;
                continue;
            }
            Err(error) => error.to_string(),
        };
        needed.push(Needed { by: borrower.root, is_known_to_point: true, cause });
    }
    Ok(Handed { notes: loans.iter().map(|loan| loan.note(false)).collect(), needed })
}
