//! The routes under `/skep` for the node itself, and its network's members and secret.

use axum::body::Body;
use axum::http::{StatusCode, Uri};
use axum::response::Response;
use axum::routing::{get, post};
use skep_client::api::{AdvisedInvite, LinkedPeer, LinkedPeers, NodeStatus, RekeyReply, RekeyRequest};
use skep_protocol::world::{Transport, Underlay};
use skep_protocol::{ForgetError, LeaveError, RekeyError};

use super::params::{self, Segment};
use super::reply::{self, ApiError, Reply};
use super::{NodeState, Routes, body, ledgers};
use crate::invitation::Invitation;
use crate::net::address::{is_circuit, multiaddrs, without_peer};

const UNDIALABLE: &str = "no member is known that can be dialled from the Internet, so this ticket works only on the \
    same local network or VPN; for another home, forward a port to one member and start it with --announce HOST:PORT";
/// Room for about a thousand overlays.
const MAX_REKEY_BYTES: usize = 64 << 10;

pub(super) fn routes() -> Routes {
    Routes::new()
        .route("/status", get(status))
        .route("/peers", get(peers))
        .route("/invite", get(invite))
        .route("/forget/{overlay}", post(forget))
        .route("/rekey", post(rekey))
        .route("/leave", post(leave))
        .route("/backup", get(backup))
        .route("/stop", post(stop))
}

async fn status(context: NodeState) -> Response {
    let listen = address_texts(context.transport.underlays());
    reply::json(NodeStatus::new(env!("CARGO_PKG_VERSION"), context.url.clone(), listen, &context.peer))
}

async fn peers(context: NodeState) -> Response {
    let peers =
        context.peer.peers().into_iter().map(|peer| LinkedPeer::new(&peer, address_texts(peer.underlays.clone())));
    reply::json(LinkedPeers::new(peers.collect()))
}

async fn invite(context: NodeState) -> Response {
    let is_dialable = Invitation::new(&context.transport, &context.peer).is_dialable;
    let warning = context.peer.secret_state().advice().or((!is_dialable).then_some(UNDIALABLE)).map(str::to_owned);
    reply::json(AdvisedInvite::new(context.ticket().to_string(), warning))
}

async fn forget(context: NodeState, overlay: Segment) -> Reply {
    context.peer.forget(params::path("overlay", overlay)?).await.map_err(|error| match error {
        ForgetError::Unknown => ApiError::new(StatusCode::NOT_FOUND, error),
        ForgetError::Running => ApiError::new(StatusCode::CONFLICT, error),
        _ => ApiError::internal(error),
    })?;
    Ok(reply::ok())
}

async fn rekey(context: NodeState, uri: Uri, request: Body) -> Reply {
    // Were a `without` in the query ignored, the node that it names would get the new secret.
    if uri.query().is_some_and(|query| !query.is_empty()) {
        return Err(ApiError::invalid("query", "query", "want none; give `without` and `force` in a JSON body"));
    }
    let bytes = body::whole(request, MAX_REKEY_BYTES).await?;
    let request = if bytes.is_empty() { Ok(RekeyRequest::default()) } else { serde_json::from_slice(&bytes) };
    let request = request.map_err(|error| ApiError::bad_request(format!("invalid body: {error}")))?;
    let outcome = context.peer.rekey(&request.without, request.force).await.map_err(|error| {
        let status = match error {
            RekeyError::Own(_) | RekeyError::TooMany(_) => StatusCode::BAD_REQUEST,
            RekeyError::Unknown(_) => StatusCode::NOT_FOUND,
            RekeyError::Failed(_) | RekeyError::Unsaved => StatusCode::INTERNAL_SERVER_ERROR,
            _ => StatusCode::CONFLICT,
        };
        ApiError::new(status, error)
    })?;
    Ok(reply::json(RekeyReply::new(context.ticket().to_string(), outcome)))
}

async fn leave(context: NodeState) -> Reply {
    ledgers::check_dispensable(&context).await?;
    let progress = context.peer.leave().await.map_err(|error| match error {
        LeaveError::Alone | LeaveError::AlreadyLeaving | LeaveError::Twin => ApiError::new(StatusCode::CONFLICT, error),
        LeaveError::Handover(ref cause) => ApiError::from(cause.clone()).with_message(&error),
        _ => ApiError::internal(error),
    })?;
    tracing::info!(chunks = progress.chunks_done, "left the network");
    context.stop.cancel();
    Ok(reply::json(progress))
}

async fn backup(context: NodeState) -> Reply {
    Ok(reply::json(context.backups.gather().await.map_err(ApiError::internal)?))
}

async fn stop(context: NodeState) -> Response {
    context.stop.cancel();
    reply::ok()
}

/// Addresses as text. A peer chose them, and some kinds of multiaddr can hold any character.
pub(super) fn address_texts(underlays: Vec<Underlay>) -> Vec<String> {
    let mut texts: Vec<String> = Vec::new();
    for address in multiaddrs(&underlays).map(|it| if is_circuit(&it) { it } else { without_peer(&it) }) {
        let text = address.to_string().escape_debug().collect();
        if !texts.contains(&text) {
            texts.push(text);
        }
    }
    texts
}
