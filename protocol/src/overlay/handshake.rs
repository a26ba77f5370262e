//! Turns a link into a line: each side proves the network's secret, and that its overlay is its own.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use skep_proto::wire::{Hello, Refusal, Request, Standing, refusal::Reason, reply, request};
use tokio::time::timeout;

use super::{news, proof, record, stall, twins};
use crate::call::Line;
use crate::context::{Context, Cx};
use crate::refusal::{malformed, printable, refuse};
use crate::world::{DialError, Link, Underlay};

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
            DialError::Itself => JoinError::Unreachable(error.to_string()),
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

/// One request and its reply, on a link that is not yet a line.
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

fn hello(cx: &Context, link: &Link, standing: Standing) -> Hello {
    Hello {
        proof: Some(proof::own(cx, link)),
        record: Some(record::encode(&record::own(cx))),
        standing: Some(standing),
    }
}

/// Closes a link unless its handshake completes.
pub(crate) struct Unproven(pub Option<Link>);

impl Drop for Unproven {
    fn drop(&mut self) {
        self.0.iter().for_each(|link| link.close());
    }
}

/// Links to whichever member listens at `underlays`.
pub(crate) async fn connect(cx: &Cx, underlays: Vec<Underlay>) -> Result<Arc<Line>, JoinError> {
    greet(cx, cx.world.transport.dial(underlays).await?).await
}

/// The dialler's side of the handshake.
pub(super) async fn greet(cx: &Cx, link: Link) -> Result<Arc<Line>, JoinError> {
    let mut guard = Unproven(Some(link.clone()));
    // A large request may follow the other side's hello at once.
    link.admit();
    let standing = news::standing(cx);
    let ours = hello(cx, &link, standing);
    let told = ours.record.clone();
    let reply = exchange(&link, request::Body::Hello(ours)).await;
    let reply::Body::Hello(theirs) = reply.inspect_err(|error| crate::rekey::note_refusal(cx, error))? else {
        return Err(JoinError::OtherVersion);
    };
    let line = accept(cx, link, &theirs, true, standing)?;
    guard.0 = None;
    // Its addresses may have changed while it waited, and this link was not yet among those that are told.
    if told != Some(record::encode(&record::own(cx))) {
        news::send(cx, line.clone(), news::of_addresses(cx));
    }
    Ok(line)
}

pub(crate) fn answer(cx: &Cx, link: Link, theirs: &Hello) -> Result<Hello, Refusal> {
    refuse_if_light(cx)?;
    if cx.membership.read(|table| table.line_of(link.id()).is_some()) {
        return Err(malformed("second hello"));
    }
    let standing = news::standing(cx);
    accept(cx, link, theirs, false, standing).map(|line| hello(cx, &line.link, standing))
}

pub(super) fn refuse_if_light(cx: &Context) -> Result<(), Refusal> {
    if cx.settings.light { Err(refuse(Reason::Other, "it is a light node, which takes no links")) } else { Ok(()) }
}

fn accept(cx: &Cx, link: Link, hello: &Hello, dialled_here: bool, told: Standing) -> Result<Arc<Line>, Refusal> {
    proof::check(cx, &link, hello.proof.as_ref())?;
    let record = hello.record.as_ref().and_then(record::decode).ok_or_else(|| malformed("peer record"))?;
    if record::signer(cx, &record) != Some(link.remote_key()) {
        return Err(refuse(Reason::Malformed, "the overlay does not belong to the connected key"));
    }
    if record.overlay == cx.overlay {
        return Err(refuse(Reason::Other, "both ends have the same identity; each node needs its own data directory"));
    }
    let line = Line::new(record.overlay, link.clone(), dialled_here, told);
    let standing = hello.standing.unwrap_or_default();
    let correction = news::against(cx, &record).filter(|_| !standing.light);
    let is_admitted = if standing.light {
        // It may have been a member, whose goodbye this node missed.
        news::write_off(cx, &line.overlay);
        cx.membership.update(|table, _| table.guests.admit(line.clone()))
    } else {
        cx.membership.update(|table, now| table.link(record, line.clone(), standing, now))
    };
    if !is_admitted {
        return Err(refuse(Reason::Other, "it has too many links, or dropped this node for bad data; try again later"));
    }
    link.admit();
    link.trust();
    tracing::debug!(peer = %line.overlay, dialled_here, "linked");
    if let Some(correction) = correction {
        news::send(cx, line.clone(), correction);
    }
    twins::note_link(cx, &line);
    let watcher = cx.clone();
    let watched = line.clone();
    cx.spawn(async move {
        stall::watch(&watcher, &watched).await;
        tracing::debug!(peer = %watched.overlay, "link ended");
        watcher.membership.update(|table, now| table.unlink(link.id(), now));
    });
    Ok(line)
}
