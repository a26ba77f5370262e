//! Admits each request from a peer, and hands it to the module that answers it.

use futures::FutureExt;
use prost::Message;
use skep_coding::MAX_CHUNK_BYTES;
use skep_proto::limits;
use skep_proto::wire::{Refusal, Reply, Request, refusal::Reason, reply, request};

use crate::budget::Budget;
use crate::context::Cx;
use crate::envelope::{Envelope, Service};
use crate::overlay::{handshake, news, seat, twins};
use crate::refusal::refuse;
use crate::world::{Incoming, Link, Responder};
use crate::{Lease, device, drive, health, ledger, push, rekey, retrieval, sync};

/// Memory for all requests being answered. Past it, peers are told to try again.
const BUDGET_BYTES: usize = 64 << 20;
/// What a request costs before its own bytes: a task and its state.
const OVERHEAD_BYTES: usize = 4096;

pub(crate) async fn run(cx: Cx) {
    let budget = Budget::new(BUDGET_BYTES);
    while let Some(Incoming { link, request, responder }) = cx.world.transport.accept().await {
        // The transport bounds the requests of each link, and so the number of these tasks.
        let is_known = cx.membership.read(|table| table.line_of(link.id()).is_some()) || device::is_paired(&cx, &link);
        let grant = budget.take(is_known.then(|| link.remote_key()), weight(&request));
        let task_cx = cx.clone();
        cx.spawn(async move {
            let work = async {
                let _grant = grant.ok_or_else(|| refuse(Reason::Busy, "too many requests at once"))?;
                answer(&task_cx, link, request, &*responder).await
            };
            let outcome = tokio::select! {
                biased;
                outcome = work => outcome,
                () = responder.cancelled() => return,
            };
            if let Some(body) = outcome.unwrap_or_else(|refusal| Some(reply::Body::Refusal(refusal))) {
                let _ = responder.send(Reply { body: Some(body) }).await;
            }
        });
    }
}

fn unknown() -> Refusal {
    refuse(Reason::Unsupported, "this release does not know that request")
}

fn weight(request: &Request) -> usize {
    let reply_chunks = match &request.body {
        Some(request::Body::Get(get)) if get.hops_left > 0 => get.addresses.len().min(limits::BATCH_CHUNKS),
        Some(request::Body::List(_)) => limits::BATCH_TAGS * Lease::BYTES / MAX_CHUNK_BYTES,
        Some(request::Body::Ledger(_)) => limits::BATCH_CHUNKS / 4,
        Some(request::Body::Drive(ask)) => drive::answer_bytes(ask) / MAX_CHUNK_BYTES,
        _ => 0,
    };
    OVERHEAD_BYTES + request.encoded_len() + reply_chunks * MAX_CHUNK_BYTES
}

/// Returns the last reply, if there is one that has not been sent. The large futures are boxed, or the task of every small
/// request would be as large as the largest.
async fn answer(
    cx: &Cx,
    link: Link,
    request: Request,
    responder: &dyn Responder,
) -> Result<Option<reply::Body>, Refusal> {
    use request::Body;

    let body = match request.body {
        None => return Err(unknown()),
        Some(Body::Hello(hello)) => return Ok(Some(reply::Body::Hello(handshake::answer(cx, link, &hello)?))),
        Some(Body::Seat(seat)) => return Ok(Some(reply::Body::Seating(seat::answer(cx, &link, seat).boxed().await?))),
        Some(Body::Device(ask)) => return Ok(device::answer(cx, link, ask).boxed().await?.map(reply::Body::Device)),
        Some(Body::Drive(ask)) => {
            let line = device::line_of(cx, &link).await.ok_or_else(|| refuse(Reason::NotAMember, "not paired"))?;
            return Ok(Some(reply::Body::Drive(drive::answer(cx, &line, ask).boxed().await?)));
        }
        Some(body) => body,
    };
    let line = cx.membership.line_of(&link).await.ok_or_else(|| refuse(Reason::NotAMember, "no handshake yet"))?;
    Ok(match body {
        Body::Hello(_) | Body::Seat(_) | Body::Device(_) | Body::Drive(_) => None,
        Body::Peers(_) => Some(reply::Body::News(news::for_peer(cx, &line.overlay))),
        Body::News(told) => news::hear(cx, &line, told).map(|()| None)?,
        Body::Get(get) => retrieval::answer(cx, &line, get, responder).boxed().await.map(|()| None)?,
        Body::Push(push) => Some(reply::Body::Receipts(push::answer_push(cx, &line, push).boxed().await?)),
        Body::Commit(commit) => Some(reply::Body::Receipts(push::answer_commit(cx, commit).boxed().await?)),
        Body::Locate(locate) => Some(reply::Body::Locations(health::answer_locate(cx, locate).boxed().await?)),
        Body::Summarize(ranges) => Some(reply::Body::Summaries(sync::answer_summarize(cx, ranges).await?)),
        Body::List(ranges) => Some(reply::Body::Listing(sync::answer_list(cx, ranges).boxed().await?)),
        Body::Leases(leases) => Some(reply::Body::Listing(sync::answer_leases(cx, leases).boxed().await?)),
        Body::Describe(describe) => Some(match Envelope::open(&describe) {
            None => reply::Body::Listing(health::answer_describe(cx, describe).boxed().await?),
            Some(envelope) => match envelope.service {
                Some(Service::Rekey) => rekey::answer(cx, &line, envelope).boxed().await?,
                Some(Service::Offer) => push::answer_offer(cx, &line, envelope).boxed().await?,
                Some(Service::Recall) => health::answer_recall(cx, envelope).boxed().await?,
                Some(Service::Keeping) => crate::file::keeping::answer(cx, envelope).boxed().await?,
                Some(Service::Twins) => twins::answer(cx, &line, envelope).boxed().await?,
                None => return Err(unknown()),
            },
        }),
        Body::Ledger(ask) => Some(reply::Body::Ledger(ledger::answer(cx, &line, ask).boxed().await?)),
    })
}
