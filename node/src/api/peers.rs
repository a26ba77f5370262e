//! Bee's routes for links to peers.
//!
//! On loopback they need no token, so any local program can call them, and so can a page that the node itself serves.
//! Such a caller must be able neither to probe other addresses through the node nor to cut it off.

use std::time::Duration;

use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use axum::routing::{delete, get, post};
use libp2p::Multiaddr;
use libp2p::multiaddr::Protocol;
use serde_json::{Value, json};
use skep_coding::Overlay;
use skep_protocol::{JoinError, PeerInfo};
use tokio::time::Instant;

use super::guard::NodeAccess;
use super::params::{self, Segment};
use super::reply::{self, ApiError, Reply};
use super::{Context, NodeState, Routes};

/// Long enough for a wanted peer to be dialled again before the next link is closed.
const DISCONNECT_PAUSE: Duration = Duration::from_secs(10);

pub(super) fn routes() -> Routes {
    Routes::new()
        .route("/peers", get(list))
        .route("/peers/{overlay}", delete(disconnect))
        .route("/blocklist", get(async || reply::json(json!({ "peers": [] }))))
        .route("/connect/{*multiaddr}", post(connect))
        .route("/pingpong/{overlay}", post(ping))
}

/// The overlay in the path, if there is a link to it.
fn linked(context: &Context, overlay: Segment) -> Result<Overlay, ApiError> {
    let overlay = params::path("address", overlay)?;
    let is_linked = context.peer.peers().iter().any(|peer| peer.overlay == overlay && peer.connected);
    is_linked.then_some(overlay).ok_or_else(|| ApiError::new(StatusCode::NOT_FOUND, "peer not found"))
}

async fn list(context: NodeState) -> Response {
    let linked = context.peer.peers().into_iter().filter(|peer| peer.connected);
    let peers: Vec<Value> = linked.map(|peer| json!({ "address": peer.overlay, "fullNode": true })).collect();
    reply::json(json!({ "peers": peers }))
}

async fn disconnect(context: NodeState, access: NodeAccess, overlay: Segment, headers: HeaderMap) -> Reply {
    let overlay = linked(&context, overlay)?;
    if !access.has_token(&headers) {
        let mut last = context.last_disconnect.lock();
        if last.is_some_and(|last| last.elapsed() < DISCONNECT_PAUSE) {
            let message = format!("without the node's token, only one link is closed in {DISCONNECT_PAUSE:?}");
            return Err(ApiError::new(StatusCode::TOO_MANY_REQUESTS, message));
        }
        *last = Some(Instant::now());
    }
    context.peer.disconnect(overlay);
    Ok(reply::ok())
}

async fn connect(context: NodeState, access: NodeAccess, multiaddr: Segment, headers: HeaderMap) -> Reply {
    let text: String = params::path("multi-address", multiaddr)?;
    let address: Multiaddr = params::parse("path", "multi-address", &format!("/{}", text.trim_start_matches('/')))?;
    // Bee's addresses end in a peer id. Here the handshake proves who answers.
    let underlay = address.iter().filter(|part| !matches!(part, Protocol::P2p(_))).collect::<Multiaddr>().to_vec();
    let overlay = match context.peer.peers().into_iter().find(|peer| peer.underlays.contains(&underlay)) {
        Some(PeerInfo { connected: true, overlay, .. }) => overlay,
        None if !access.has_token(&headers) => {
            let message = "that is not a known member's address; dialling any other needs the node's token";
            return Err(ApiError::new(StatusCode::FORBIDDEN, message));
        }
        _ => {
            let _permit = context.limits.dials.acquire().await?;
            context.peer.connect(vec![underlay]).await.map_err(not_connected)?
        }
    };
    Ok(reply::json(json!({ "address": overlay })))
}

// The error's own words are about tickets.
fn not_connected(error: JoinError) -> ApiError {
    let cause = match error {
        JoinError::Unreachable(cause) | JoinError::Refused(cause) => cause,
        JoinError::OtherVersion => "the node there speaks another version of the protocol".to_owned(),
        _ => "the node there is not a member of this network".to_owned(),
    };
    ApiError::internal(format!("cannot connect: {cause}"))
}

async fn ping(context: NodeState, overlay: Segment) -> Reply {
    let time = context.peer.ping(linked(&context, overlay)?).await;
    let time = time.ok_or_else(|| ApiError::new(StatusCode::GATEWAY_TIMEOUT, "the peer did not answer"))?;
    Ok(reply::json(json!({ "rtt": format!("{:.3}ms", time.as_secs_f64() * 1e3) })))
}
