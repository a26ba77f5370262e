//! Skep's own routes, which always need the token.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::{get, post};
use libp2p::Multiaddr;
use skep_protocol::world::{Transport, Underlay};
use skep_protocol::{ForgetError, PeerInfo};

use super::params::{self, Segment};
use super::reply::{self, ApiError};
use super::{AdvisedInvite, Context, LinkedPeer, LinkedPeers, NodeStatus, PeerEntry, Route, Routes};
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
    let (keccak, field) = skep_coding::kernels().map_or(("unknown", "unknown"), |used| (used.keccak, used.field));
    let status = NodeStatus {
        keccak_kernel: keccak.to_owned(),
        field_kernel: field.to_owned(),
        version: env!("CARGO_PKG_VERSION").to_owned(),
        api: context.url.clone(),
        listen: spell(context.transport.underlays()),
        secret_state: context.peer.secret_state(),
        peer: context.peer.status(),
    };
    reply::json(StatusCode::OK, status)
}

async fn peers(State(context): State<Arc<Context>>) -> Response {
    let entry = |PeerInfo {
                     overlay, proximity, connected, neighbour, underlays, down_secs, gauge, disk, twin, ..
                 }| LinkedPeer {
        entry: PeerEntry { overlay, proximity, connected, neighbour, addresses: spell(underlays), down_secs },
        route: gauge.map(|gauge| if gauge.relay.is_some() { Route::Relayed } else { Route::Direct }),
        round_trip_ms: gauge.and_then(|gauge| gauge.round_trip).map(|time| time.as_micros() as f64 / 1e3),
        disk,
        twin,
    };
    reply::json(StatusCode::OK, LinkedPeers { peers: context.peer.peers().into_iter().map(entry).collect() })
}

async fn invite(State(context): State<Arc<Context>>) -> Response {
    let is_dialable = Invitation::new(&context.transport, &context.peer).is_dialable;
    let warning = context.peer.secret_state().advice().or((!is_dialable).then_some(UNDIALABLE)).map(str::to_owned);
    reply::json(StatusCode::OK, AdvisedInvite { ticket: context.ticket().to_string(), warning })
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
