//! Gives other members' uploads their chance to keep what this node is about to release.
//!
//! Each member settles its own. For one that does not answer, because it is off or runs an earlier release, the others
//! look at the roots that they hold for it: any member may present a lease again.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use skep_proto::limits;
use skep_proto::wire::{Refusal, reply};
use tokio::sync::{Mutex, Semaphore, oneshot};
use tokio::time::timeout;

use super::{Keeper, Kind, Part, Trust, is_signed, settle};
use crate::call::Line;
use crate::context::Cx;
use crate::envelope::{self, Envelope, Service};
use crate::refusal::bounded;
use crate::world::{Note, Shelf, StoreError};
use crate::{Holding, LeaseId};

/// Other members' leases whose roots in this node's store have been looked into, by id.
const LOOKED_INTO: Shelf = Shelf("examined-leases");
/// How often a member that is still at work is asked.
const ASKS: usize = 6;
/// Work goes on after its request is answered, so it needs a bound of its own.
const MOST_JOBS: usize = 16;
const MOST_OWNERS: usize = 4096;

type OwnerBytes = [u8; 20];

#[derive(Clone, PartialEq, prost::Message)]
struct Ask {
    /// Concatenated: the owners who have settled their own. If there are any, the held roots of all others are meant.
    #[prost(bytes = "bytes", tag = "1")]
    settled: Bytes,
}

#[derive(Clone, PartialEq, prost::Message)]
struct Answer {
    #[prost(bool, tag = "1")]
    is_done: bool,
}

pub(super) struct MembersState {
    jobs: Semaphore,
    looking: Mutex<()>,
}

impl Default for MembersState {
    fn default() -> MembersState {
        MembersState { jobs: Semaphore::new(MOST_JOBS), looking: Mutex::default() }
    }
}

/// Returns false if some member is still at work, which is waited for only if `is_patient`.
pub(in crate::file) async fn ask_members(cx: &Cx, is_patient: bool) -> Result<bool, StoreError> {
    let view = cx.view();
    let tries = if is_patient { ASKS } else { 1 };
    let lines: Vec<Arc<Line>> = view.lines().cloned().collect();
    let first = ask_all(cx, &lines, &Ask::default(), tries).await;
    if first.done.len() >= view.other_members().max(lines.len()) {
        return Ok(true);
    }
    let mut settled: Vec<OwnerBytes> =
        first.done.iter().map(|line| *line.link.remote_key().owner().as_bytes()).collect();
    settled.truncate(MOST_OWNERS - 1);
    settled.push(*cx.identity.key.public().owner().as_bytes());
    let ask = Ask { settled: settled.concat().into() };
    // A member that was silent is not waited for twice.
    let (second, here) = futures::join!(ask_all(cx, &first.done, &ask, tries), look_at_held(cx, &settled));
    here.map(|()| !first.is_at_work && !second.is_at_work)
}

#[derive(Default)]
struct Answers {
    done: Vec<Arc<Line>>,
    is_at_work: bool,
}

async fn ask_all(cx: &Cx, lines: &[Arc<Line>], ask: &Ask, tries: usize) -> Answers {
    let mut asks = Vec::new();
    for line in lines {
        asks.push(async move {
            for _ in 0..tries {
                let answer =
                    envelope::call::<Answer>(line, Service::Keeping, ask, 0, cx.settings.request_timeout).await;
                if answer.ok()?.is_done {
                    return Some(true);
                }
            }
            Some(false)
        });
    }
    let mut answers = Answers::default();
    let outcomes = join_all(asks).await;
    for (line, is_done) in lines.iter().zip(outcomes) {
        match is_done {
            Some(true) => answers.done.push(line.clone()),
            Some(false) => answers.is_at_work = true,
            None => {}
        }
    }
    answers
}

pub(crate) async fn answer(cx: &Cx, envelope: Envelope) -> Result<reply::Body, Refusal> {
    let ask: Ask = envelope.read()?;
    let settled: Vec<OwnerBytes> = bounded(ask.settled.as_chunks().0, MOST_OWNERS, "owners")?.to_vec();
    let (sender, receiver) = oneshot::channel();
    let owner = cx.clone();
    cx.spawn(async move {
        let Ok(_job) = owner.keeping.members.jobs.try_acquire() else { return };
        let done =
            if settled.is_empty() { settle(&owner).await.map(drop) } else { look_at_held(&owner, &settled).await };
        let _ = sender.send(done);
    });
    let patience = cx.settings.request_timeout / 2;
    let done = timeout(patience, receiver).await.ok().and_then(Result::ok).transpose()?;
    Ok(envelope::reply(&Answer { is_done: done.is_some() }))
}

/// Has the plain roots in this node's store keep what they point to, unless their owners have seen to that.
async fn look_at_held(cx: &Cx, settled: &[OwnerBytes]) -> Result<(), StoreError> {
    let _looking = cx.keeping.members.looking.lock().await;
    let mut looked = BTreeSet::new();
    let mut unfinished = BTreeSet::new();
    let mut after = None;
    loop {
        let mut roots = cx.world.store.roots(after, limits::BATCH_CHUNKS).await?;
        let Some(last) = roots.last() else { break };
        after = Some(*last);
        roots.retain(|root| root.mark.is_some_and(|mark| !mark.encrypted));
        for (id, roots) in Holding::by_lease(roots) {
            if settled.iter().any(|owner| id.0.ends_with(owner)) || was_looked_into(cx, id).await? {
                continue;
            }
            looked.insert(id);
            if !look_into(cx, id, &roots).await? {
                unfinished.insert(id);
            }
        }
    }
    let note = |id: &LeaseId| Note { shelf: LOOKED_INTO, key: id.0.to_vec(), value: Some(Vec::new()) };
    let notes: Vec<Note> = looked.difference(&unfinished).map(note).collect();
    if !notes.is_empty()
        && let Err(error) = cx.world.notebook.write(notes).await
    {
        tracing::warn!(%error, "cannot record which uploads were examined");
    }
    Ok(())
}

async fn was_looked_into(cx: &Cx, id: LeaseId) -> Result<bool, StoreError> {
    Ok(cx.world.notebook.scan(LOOKED_INTO, id.0.to_vec(), 1).await?.iter().any(|(key, _)| *key == id.0))
}

/// Returns whether all that `roots` point to is kept now.
async fn look_into(cx: &Cx, id: LeaseId, roots: &[Holding]) -> Result<bool, StoreError> {
    let Some(lease) = cx.committed_lease(id).await? else { return Ok(false) };
    let chunks = cx.world.store.get(Holding::addresses(roots)).await?.into_iter().flatten();
    let originals = chunks.filter(|chunk| is_signed(chunk) || !chunk.is_single_owner());
    let roots: Vec<_> = originals.map(|chunk| (Part::plain(Kind::Contents, chunk.address()), chunk)).collect();
    let mut keeper = Keeper::new(cx, &lease, Trust::Leased);
    let is_followed = keeper.follow(roots).await.is_ok();
    Ok(keeper.keep(&[]).await.is_ok_and(|kept| is_followed && kept.missing.is_empty() && !kept.is_cut_short))
}
