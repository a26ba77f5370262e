//! Turns a link into a channel: each side proves the network's secret, and that its overlay is its own.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use skep_host::channel::{Channel, CloseOnDrop};
use skep_host::refusal::{malformed, printable, refuse};
use skep_host::world::{DialError, Link, Underlay};
use skep_proto::wire::{Hello, Refusal, Request, Standing, refusal::Reason, reply, request};
use tokio::time::timeout;

use super::{MemberChannel, Membership, news, proof, record, stall, twins};

const DEADLINE: Duration = Duration::from_secs(15);

/// Why a node could not get into a network.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum JoinError {
    /// No address answered.
    #[error(
        "no node at the ticket's addresses answered ({0}); get a fresh ticket with `skep invite` on a running node"
    )]
    Unreachable(String),
    /// The other node runs an incompatible release.
    #[error("the node at the ticket's address speaks another version of the protocol; run the same release on both")]
    OtherVersion,
    /// The other node has another network id.
    #[error("the node at the ticket's address is in another network; get a fresh ticket with `skep invite`")]
    OtherNetwork,
    /// The two nodes have different secrets.
    #[error("the ticket's secret is not this network's, or no longer; get a fresh ticket with `skep invite`")]
    WrongSecret,
    /// The secret was the network's, and has been changed.
    #[error("the ticket is out of date: `skep rekey` has changed the secret; get the new ticket with `skep invite`")]
    Superseded,
    /// Anything else.
    #[error("the handshake failed: {0}")]
    Refused(String),
}

impl From<DialError> for JoinError {
    fn from(error: DialError) -> JoinError {
        match error {
            DialError::Unreachable(cause) => JoinError::Unreachable(cause),
            DialError::OtherVersion => JoinError::OtherVersion,
            _ => JoinError::Unreachable(error.to_string()),
        }
    }
}

impl From<Refusal> for JoinError {
    fn from(refusal: Refusal) -> JoinError {
        match refusal.reason() {
            Reason::OtherNetwork => JoinError::OtherNetwork,
            Reason::NotAMember if refusal.detail == proof::SUPERSEDED => JoinError::Superseded,
            Reason::NotAMember => JoinError::WrongSecret,
            _ => JoinError::Refused(printable(&refusal.detail)),
        }
    }
}

/// One request and its reply, on a link that is not yet a channel.
pub(super) async fn exchange(link: &Link, body: request::Body) -> Result<reply::Body, JoinError> {
    let reply = timeout(DEADLINE, async { link.request(Request { body: Some(body) }).await.ok()?.next().await?.ok() });
    match reply.await {
        Err(_) => Err(JoinError::Unreachable("it did not answer in time".into())),
        Ok(None) => Err(JoinError::Unreachable("it closed the connection".into())),
        Ok(Some(reply)) => match reply.body {
            Some(reply::Body::Refusal(refusal)) => Err(refusal.into()),
            body => body.ok_or(JoinError::OtherVersion),
        },
    }
}

fn hello(membership: &Membership, link: &Link, standing: Standing) -> Hello {
    Hello {
        proof: Some(proof::own(membership, link)),
        record: Some(record::encode(&record::own(membership))),
        standing: Some(standing),
    }
}

/// Links to whichever member listens at `underlays`.
pub(crate) async fn connect(
    membership: &Arc<Membership>,
    underlays: Vec<Underlay>,
) -> Result<Arc<MemberChannel>, JoinError> {
    greet(membership, membership.host.transport.dial(underlays).await?).await
}

/// The dialler's side of the handshake.
pub(super) async fn greet(membership: &Arc<Membership>, link: Link) -> Result<Arc<MemberChannel>, JoinError> {
    let mut guard = CloseOnDrop(Some(link.clone()));
    // A large request may follow the other side's hello at once.
    link.admit();
    let standing = news::standing(membership);
    let ours = hello(membership, &link, standing);
    let told = ours.record.clone();
    let reply = exchange(&link, request::Body::Hello(ours)).await;
    let reply::Body::Hello(theirs) = reply.inspect_err(|error| membership.keyring.note_refusal(error))? else {
        return Err(JoinError::OtherVersion);
    };
    let channel = accept(membership, link, &theirs, true, standing)?;
    guard.0 = None;
    // Its addresses may have changed while it waited, and this link was not yet among those that are told.
    if told != Some(record::encode(&record::own(membership))) {
        news::send(membership, channel.clone(), news::of_addresses(membership));
    }
    Ok(channel)
}

pub(crate) fn answer(membership: &Arc<Membership>, link: Link, theirs: &Hello) -> Result<Hello, Refusal> {
    refuse_if_light(membership)?;
    if membership.read(|table| table.channel_of(link.id()).is_some()) {
        return Err(malformed("second hello"));
    }
    let standing = news::standing(membership);
    accept(membership, link, theirs, false, standing).map(|channel| hello(membership, &channel.link, standing))
}

pub(super) fn refuse_if_light(membership: &Membership) -> Result<(), Refusal> {
    if membership.host.settings.light {
        Err(refuse(Reason::Other, "it is a light node, which takes no links"))
    } else {
        Ok(())
    }
}

fn accept(
    membership: &Arc<Membership>,
    link: Link,
    hello: &Hello,
    dialled_here: bool,
    told: Standing,
) -> Result<Arc<MemberChannel>, Refusal> {
    proof::check(membership, &link, hello.proof.as_ref())?;
    let record = hello.record.as_ref().and_then(record::decode).ok_or_else(|| malformed("peer record"))?;
    if record::signer(membership, &record) != Some(link.remote_key()) {
        return Err(refuse(Reason::Malformed, "the overlay does not belong to the connected key"));
    }
    if record.overlay == membership.host.overlay {
        return Err(refuse(Reason::Other, "both ends have the same identity; each node needs its own data directory"));
    }
    let channel = MemberChannel::new(
        record.overlay,
        Channel::new(link.clone(), dialled_here, membership.host.settings.request_timeout),
        told,
    );
    let standing = hello.standing.unwrap_or_default();
    let correction = news::against(membership, &record).filter(|_| !standing.light);
    let is_admitted = if standing.light {
        // It may have been a member, whose goodbye this node missed.
        news::write_off(membership, &channel.overlay);
        membership.update(|table, _| table.light_nodes.admit(channel.clone()))
    } else {
        membership.update(|table, now| table.link(record, channel.clone(), standing, now))
    };
    if !is_admitted {
        return Err(refuse(Reason::Other, "it has too many links, or dropped this node for bad data; try again later"));
    }
    link.admit();
    link.trust();
    tracing::debug!(peer = %channel.overlay, dialled_here, "linked");
    if let Some(correction) = correction {
        news::send(membership, channel.clone(), correction);
    }
    twins::note_link(membership, &channel);
    let host = &membership.host;
    let membership = membership.clone();
    let watched = channel.clone();
    host.spawn(async move {
        stall::watch(&membership, &watched).await;
        tracing::debug!(peer = %watched.overlay, "link ended");
        membership.update(|table, now| table.unlink(link.id(), now));
    });
    Ok(channel)
}
