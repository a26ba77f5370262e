//! Skep's own routes, which always need the token.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::{get, post};
use libp2p::Multiaddr;
use skep_protocol::ForgetError;
use skep_protocol::world::{Transport, Underlay};

use super::params::{self, Segment};
use super::reply::{self, ApiError};
use super::{AdvisedInvite, Context, LinkedPeer, LinkedPeers, NodeStatus, Routes};
use crate::invitation::Invitation;
use crate::net::address::{is_circuit, without_peer};

const UNDIALABLE: &str = "no member is known that can be dialled from the Internet, so this ticket works only on the \
    same local network or VPN; for another home, forward a port to one member and start it with --announce HOST:PORT";

pub(super) fn routes() -> Routes {
    Routes::new()
        .route("/status", get(status))
        .route("/peers", get(peers))
        .route("/invite", get(invite))
        .route("/forget/{overlay}", post(forget))
        .route("/backup", get(backup))
        .route("/stop", post(stop))
}

async fn status(State(context): State<Arc<Context>>) -> Response {
    let listen = spell(context.transport.underlays());
    reply::json(StatusCode::OK, NodeStatus::new(env!("CARGO_PKG_VERSION"), context.url.clone(), listen, &context.peer))
}

async fn peers(State(context): State<Arc<Context>>) -> Response {
    let peers = context.peer.peers().into_iter().map(|peer| LinkedPeer::new(&peer, spell(peer.underlays.clone())));
    reply::json(StatusCode::OK, LinkedPeers::new(peers.collect()))
}

async fn invite(State(context): State<Arc<Context>>) -> Response {
    let is_dialable = Invitation::new(&context.transport, &context.peer).is_dialable;
    let warning = context.peer.secret_state().advice().or((!is_dialable).then_some(UNDIALABLE)).map(str::to_owned);
    reply::json(StatusCode::OK, AdvisedInvite::new(context.ticket().to_string(), warning))
}

async fn forget(State(context): State<Arc<Context>>, overlay: Segment) -> Result<Response, ApiError> {
    context.peer.forget(params::path("overlay", overlay)?).await.map_err(|error| match error {
        ForgetError::Unknown => ApiError::new(StatusCode::NOT_FOUND, error),
        ForgetError::Running => ApiError::new(StatusCode::CONFLICT, error),
        _ => ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error),
    })?;
    Ok(reply::ok())
}

async fn backup(State(context): State<Arc<Context>>) -> Result<Response, ApiError> {
    let backup = context.backups.gather().await;
    Ok(reply::json(StatusCode::OK, backup.map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error))?))
}

async fn stop(State(context): State<Arc<Context>>) -> Response {
    context.stop.cancel();
    reply::ok()
}

/// Addresses as text. A peer chose them, and some kinds of multiaddr can hold any character.
pub(super) fn spell(underlays: Vec<Underlay>) -> Vec<String> {
    let addresses = underlays.into_iter().filter_map(|underlay| Multiaddr::try_from(underlay).ok());
    let mut texts: Vec<String> = Vec::new();
    for address in addresses.map(|address| if is_circuit(&address) { address } else { without_peer(&address) }) {
        let text = address.to_string().escape_debug().collect();
        if !texts.contains(&text) {
            texts.push(text);
        }
    }
    texts
}
