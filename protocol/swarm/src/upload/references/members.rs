//! Gives other members' uploads their chance to keep what this node is about to release.
//!
//! Each member settles its own. For one that does not answer, because it is off or runs an earlier release, the others
//! look at the roots that they hold for it: any member may present a lease again.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use skep_host::refusal::bounded;
use skep_host::world::{Note, Shelf, StoreError};
use skep_host::{Holding, LeaseId};
use skep_proto::limits;
use skep_proto::wire::{Refusal, reply};
use tokio::sync::{Mutex, Semaphore, oneshot};
use tokio::time::timeout;

use super::{Kind, Part, ReferenceWalk, Trust, is_signed, settle};
use crate::overlay::MemberChannel;
use crate::overlay::envelope::{self, Envelope, Subject};
use crate::upload::Uploader;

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
pub(in crate::upload) async fn ask_members(uploader: &Arc<Uploader>, is_patient: bool) -> Result<bool, StoreError> {
    let view = uploader.membership.view();
    let tries = if is_patient { ASKS } else { 1 };
    let channels: Vec<Arc<MemberChannel>> = view.channels().cloned().collect();
    let first = ask_all(&channels, &Ask::default(), tries).await;
    if first.done.len() >= view.other_members().max(channels.len()) {
        return Ok(true);
    }
    let mut settled: Vec<OwnerBytes> =
        first.done.iter().map(|channel| *channel.link.remote_key().owner().as_bytes()).collect();
    settled.truncate(MOST_OWNERS - 1);
    settled.push(*uploader.host.key.public().owner().as_bytes());
    let ask = Ask { settled: settled.concat().into() };
    // A member that was silent is not waited for twice.
    let (second, here) = futures::join!(ask_all(&first.done, &ask, tries), look_at_held(uploader, &settled));
    here.map(|()| !first.is_at_work && !second.is_at_work)
}

#[derive(Default)]
struct Answers {
    done: Vec<Arc<MemberChannel>>,
    is_at_work: bool,
}

async fn ask_all(channels: &[Arc<MemberChannel>], ask: &Ask, tries: usize) -> Answers {
    let mut asks = Vec::new();
    for channel in channels {
        asks.push(async move {
            for _ in 0..tries {
                let answer = envelope::call::<Answer>(channel, Subject::References, ask, 0).await;
                if answer.ok()?.is_done {
                    return Some(true);
                }
            }
            Some(false)
        });
    }
    let mut answers = Answers::default();
    let outcomes = join_all(asks).await;
    for (channel, is_done) in channels.iter().zip(outcomes) {
        match is_done {
            Some(true) => answers.done.push(channel.clone()),
            Some(false) => answers.is_at_work = true,
            None => {}
        }
    }
    answers
}

pub(crate) async fn answer(uploader: &Arc<Uploader>, envelope: Envelope) -> Result<reply::Body, Refusal> {
    let ask: Ask = envelope.read()?;
    let settled: Vec<OwnerBytes> = bounded(ask.settled.as_chunks().0, MOST_OWNERS, "owners")?.to_vec();
    let patience = uploader.host.settings.request_timeout / 2;
    let (sender, receiver) = oneshot::channel();
    let host = &uploader.host;
    let uploader = uploader.clone();
    host.spawn(async move {
        let Ok(_job) = uploader.references.members.jobs.try_acquire() else { return };
        let done = if settled.is_empty() {
            settle(&uploader).await.map(drop)
        } else {
            look_at_held(&uploader, &settled).await
        };
        let _ = sender.send(done);
    });
    let done = timeout(patience, receiver).await.ok().and_then(Result::ok).transpose()?;
    Ok(envelope::reply(&Answer { is_done: done.is_some() }))
}

/// Has the plain roots in this node's store keep what they point to, unless their owners have seen to that.
async fn look_at_held(uploader: &Arc<Uploader>, settled: &[OwnerBytes]) -> Result<(), StoreError> {
    let _looking = uploader.references.members.looking.lock().await;
    let mut looked = BTreeSet::new();
    let mut unfinished = BTreeSet::new();
    let mut after = None;
    loop {
        let mut roots = uploader.host.store.roots(after, limits::BATCH_CHUNKS).await?;
        let Some(last) = roots.last() else { break };
        after = Some(*last);
        roots.retain(|root| root.mark.is_some_and(|mark| !mark.encrypted));
        for (id, roots) in Holding::by_lease(roots) {
            if settled.iter().any(|owner| id.0.ends_with(owner))
                || uploader.host.notebook.get(LOOKED_INTO, &id.0).await?.is_some()
            {
                continue;
            }
            looked.insert(id);
            if !look_into(uploader, id, &roots).await? {
                unfinished.insert(id);
            }
        }
    }
    let note = |id: &LeaseId| Note { shelf: LOOKED_INTO, key: id.0.to_vec(), value: Some(Vec::new()) };
    let notes: Vec<Note> = looked.difference(&unfinished).map(note).collect();
    if !notes.is_empty()
        && let Err(error) = uploader.host.notebook.write(notes).await
    {
        tracing::warn!(%error, "cannot record which uploads were examined");
    }
    Ok(())
}

/// Returns whether all that `roots` point to is kept now.
async fn look_into(uploader: &Arc<Uploader>, id: LeaseId, roots: &[Holding]) -> Result<bool, StoreError> {
    let Some(lease) = uploader.host.store.committed_lease(id).await? else { return Ok(false) };
    let chunks = uploader.host.store.get(Holding::addresses(roots)).await?.into_iter().flatten();
    let originals = chunks.filter(|chunk| is_signed(chunk) || !chunk.is_single_owner());
    let roots: Vec<_> = originals.map(|chunk| (Part::plain(Kind::Contents, chunk.address()), chunk)).collect();
    let mut walk = ReferenceWalk::new(uploader, &lease, Trust::Leased);
    let is_followed = walk.follow(roots).await.is_ok();
    Ok(walk.keep(&[]).await.is_ok_and(|kept| is_followed && kept.missing.is_empty() && !kept.is_cut_short))
}
