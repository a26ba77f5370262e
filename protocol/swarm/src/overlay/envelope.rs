//! Requests that version 1 of the wire does not have.
//!
//! Its generated types cannot gain a variant without breaking the programs that match on them. So a newer message travels
//! as the `address` of a `Describe`, behind a tag, and its answer as the `holdings` of a `Listing`. A version 1 node
//! refuses that as a malformed address, and does nothing else.

use bytes::Bytes;
use prost::Message;
use skep_host::channel::CallError;
use skep_host::refusal::malformed;
use skep_proto::wire::{Describe, Listing, Refusal, refusal::Reason, reply, request};

use super::MemberChannel;

/// As long as an address, so that no envelope can be taken for one.
const TAG: &[u8; 32] = b"skep-envelope-------------------";

/// Which module answers. The numbers are on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Subject {
    Rekey = 1,
    Offer = 2,
    Recall = 3,
    Twins = 4,
    References = 5,
}

/// A request, taken out of its `Describe`.
pub(crate) struct Envelope {
    /// `None` if it is newer than this release.
    pub subject: Option<Subject>,
    /// As in any routed request.
    pub hops_left: u32,
    body: Bytes,
}

impl Envelope {
    /// `None` if it is an ordinary `Describe`.
    pub fn open(describe: &Describe) -> Option<Envelope> {
        let number = *describe.address.strip_prefix(TAG)?.first()?;
        Some(Envelope {
            subject: [Subject::Rekey, Subject::Offer, Subject::Recall, Subject::Twins, Subject::References]
                .into_iter()
                .find(|subject| *subject as u8 == number),
            hops_left: describe.hops_left,
            body: describe.address.slice(TAG.len() + 1..),
        })
    }

    /// Decoding is not metered as a frame's is, so a message here keeps its lists as concatenated bytes.
    pub fn read<M: Message + Default>(&self) -> Result<M, Refusal> {
        M::decode(self.body.clone()).map_err(|_| malformed("request"))
    }
}

pub(crate) fn reply(answer: &impl Message) -> reply::Body {
    reply::Body::Listing(Listing { holdings: answer.encode_to_vec().into(), leases: Vec::new() })
}

/// One request and its answer. A peer that does not know the subject is `Refused` as [`Reason::Unsupported`].
pub(crate) async fn call<A: Message + Default>(
    channel: &MemberChannel,
    subject: Subject,
    ask: &impl Message,
    hops_left: u32,
) -> Result<A, CallError> {
    let address = [&TAG[..], &[subject as u8], &ask.encode_to_vec()].concat().into();
    match channel.call(request::Body::Describe(Describe { address, hops_left })).await {
        Ok(reply::Body::Listing(listing)) => A::decode(listing.holdings).map_err(|_| CallError::Garbled),
        Ok(_) => Err(CallError::Garbled),
        Err(CallError::Refused(Reason::Malformed, detail)) if detail == malformed("address").detail => {
            Err(CallError::Refused(Reason::Unsupported, "it runs an older release".into()))
        }
        Err(error) => Err(error),
    }
}
