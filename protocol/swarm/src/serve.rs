//! Hands each request of the storage network to the part that answers it.

use std::sync::Arc;

use async_trait::async_trait;
use futures::FutureExt;
use skep_coding::MAX_CHUNK_BYTES;
use skep_host::Lease;
use skep_host::refusal::{refuse, unsupported};
use skep_host::service::{Answered, Service};
use skep_host::world::{Link, Responder};
use skep_proto::limits;
use skep_proto::wire::request::Body;
use skep_proto::wire::{refusal::Reason, reply};

use crate::overlay::envelope::{Envelope, Subject};
use crate::overlay::{handshake, news, seat, twins};
use crate::parts::Parts;
use crate::push::{self, release};
use crate::retrieval::{self, describe};
use crate::upload::references;
use crate::{rekey, sync};

#[async_trait]
impl Service for Parts {
    fn answer_bytes(&self, request: &Body) -> Option<usize> {
        let chunks = match request {
            Body::Get(get) if get.hops_left > 0 => get.addresses.len().min(limits::BATCH_CHUNKS),
            Body::List(_) => limits::BATCH_TAGS * Lease::BYTES / MAX_CHUNK_BYTES,
            Body::Hello(_) | Body::Seat(_) | Body::Peers(_) | Body::News(_) | Body::Get(_) | Body::Push(_) => 0,
            Body::Commit(_) | Body::Locate(_) | Body::Summarize(_) | Body::Leases(_) | Body::Describe(_) => 0,
            _ => return None,
        };
        Some(chunks * MAX_CHUNK_BYTES)
    }

    /// The large futures are boxed, or every small request would take as much memory as the largest.
    async fn answer(self: Arc<Self>, link: Link, request: Body, responder: &dyn Responder) -> Answered {
        use reply::Body as Reply;

        let Parts { membership, retriever, pusher, uploader, syncer, rekeyer, .. } = &*self;
        let request = match request {
            Body::Hello(hello) => return Ok(Some(Reply::Hello(handshake::answer(membership, link, &hello)?))),
            Body::Seat(seat) => return Ok(Some(Reply::Seating(seat::answer(membership, &link, seat).boxed().await?))),
            request => request,
        };
        let from = &membership.channel_of(&link).await.ok_or_else(|| refuse(Reason::NotAMember, "no handshake yet"))?;
        Ok(Some(match request {
            Body::Peers(_) => Reply::News(news::for_peer(membership, &from.overlay)),
            Body::News(told) => return news::hear(membership, from, told).map(|()| None),
            Body::Get(get) => return retrieval::answer(retriever, from, get, responder).boxed().await.map(|()| None),
            Body::Locate(locate) => Reply::Locations(retrieval::answer_locate(retriever, locate).boxed().await?),
            Body::Push(push) => Reply::Receipts(push::answer_push(pusher, from, push).boxed().await?),
            Body::Commit(commit) => Reply::Receipts(push::answer_commit(pusher, commit).boxed().await?),
            Body::Leases(leases) => Reply::Listing(release::answer(pusher, leases).boxed().await?),
            Body::Summarize(ranges) => Reply::Summaries(sync::answer_summarize(syncer, ranges).await?),
            Body::List(ranges) => Reply::Listing(sync::answer_list(syncer, ranges).boxed().await?),
            Body::Describe(request) => match Envelope::open(&request) {
                None => Reply::Listing(describe::answer(retriever, request).boxed().await?),
                Some(envelope) => match envelope.subject.ok_or_else(unsupported)? {
                    Subject::Rekey => rekey::answer(rekeyer, from, envelope).boxed().await?,
                    Subject::Offer => push::answer_offer(pusher, from, envelope).boxed().await?,
                    Subject::Recall => describe::answer_recall(retriever, envelope).boxed().await?,
                    Subject::References => references::answer(uploader, envelope).boxed().await?,
                    Subject::Twins => twins::answer(membership, from, envelope).boxed().await?,
                },
            },
            _ => return Err(unsupported()),
        }))
    }

    fn knows(&self, link: &Link) -> bool {
        self.membership.read(|table| table.channel_of(link.id()).is_some())
    }
}
