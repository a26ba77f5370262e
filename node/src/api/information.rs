//! What the node says of itself and its place in the network, in Bee's shapes.

use std::time::SystemTime;

use axum::response::Response;
use axum::routing::get;
use serde_json::{Map, Value, json};
use skep_coding::Overlay;
use skep_protocol::world::Transport;
use skep_protocol::{PeerInfo, Status};

use super::{NodeState, Routes, control, reply};

/// Bee has 32 bins, and the last takes all that is nearer.
const LAST_BIN: u8 = 31;
/// Bee's proximity of a node with itself.
const OWN_PROXIMITY: u16 = 256;

fn mode(status: &Status) -> &'static str {
    if status.light { "light" } else { "full" }
}

pub(super) fn routes() -> Routes {
    Routes::new()
        .route("/topology", get(topology))
        .route("/status", get(status))
        .route("/status/peers", get(peer_statuses))
        .route("/status/neighborhoods", get(neighbourhoods))
        .route("/reservestate", get(reserve))
}

pub(super) fn unversioned_routes() -> Routes {
    Routes::new()
        .route("/", get(async || "Skep, with the API of Ethereum Swarm Bee\n"))
        .route("/node", get(node))
        .route("/addresses", get(addresses))
}

async fn addresses(context: NodeState) -> Response {
    let public = context.key.public();
    let owner = format!("0x{}", public.owner());
    let key = hex::encode(public.compressed());
    let addresses = json!({
        "overlay": context.peer.status().overlay,
        "underlay": control::address_texts(context.transport.underlays()),
        "ethereum": owner,
        "chain_address": owner,
        "publicKey": key,
        "pssPublicKey": key,
    });
    reply::json(addresses)
}

fn bin<'a>(peers: impl Iterator<Item = &'a PeerInfo>) -> Value {
    let (connected, others): (Vec<_>, Vec<_>) = peers.partition(|peer| peer.connected);
    let list = |peers: &[&PeerInfo]| peers.iter().map(|peer| json!({ "address": peer.overlay })).collect::<Vec<_>>();
    json!({
        "population": connected.len() + others.len(),
        "connected": connected.len(),
        "connectedPeers": list(&connected),
        "disconnectedPeers": list(&others),
    })
}

async fn topology(context: NodeState) -> Response {
    let status = context.peer.status();
    let peers = context.peer.peers();
    let in_bin = |order| bin(peers.iter().filter(|peer| peer.proximity.min(LAST_BIN) == order));
    let bins: Map<String, Value> = (0..=LAST_BIN).map(|order| (format!("bin_{order}"), in_bin(order))).collect();
    let connected = peers.iter().filter(|peer| peer.connected).count();
    let topology = json!({
        "baseAddr": status.overlay,
        "timestamp": humantime::format_rfc3339_seconds(SystemTime::now().max(SystemTime::UNIX_EPOCH)).to_string(),
        "reachability": "Unknown",
        "networkAvailability": if connected > 0 || peers.is_empty() { "Available" } else { "Unavailable" },
        "population": peers.len(),
        "connected": connected,
        "nnLowWatermark": status.copies,
        "depth": status.depth,
        "bins": bins,
        "lightNodes": bin([].iter()),
    });
    reply::json(topology)
}

async fn node(context: NodeState) -> Response {
    let mode = mode(&context.peer.status());
    reply::json(json!({ "beeMode": mode, "chequebookEnabled": false, "swapEnabled": false }))
}

/// A status with nothing in it but what a node knows of any peer.
fn snapshot(overlay: Overlay, proximity: u16) -> Value {
    json!({
        "overlay": overlay, "proximity": proximity, "beeMode": "full", "isReachable": true, "isWarmingUp": false,
        "reserveSize": 0, "reserveSizeWithinRadius": 0, "pullsyncRate": 0, "storageRadius": 0, "connectedPeers": 0,
        "neighborhoodSize": 0, "batchCommitment": 0, "lastSyncedBlock": 0, "committedDepth": 0,
    })
}

async fn status(context: NodeState) -> Response {
    let status = context.peer.status();
    let peers = context.peer.peers();
    let mut own = snapshot(status.overlay, OWN_PROXIMITY);
    own["beeMode"] = mode(&status).into();
    own["isReachable"] = (status.connected_peers > 0 || peers.is_empty()).into();
    own["isWarmingUp"] = (!status.ready).into();
    own["reserveSize"] = status.store.chunks.into();
    own["reserveSizeWithinRadius"] = status.store.chunks.into();
    own["storageRadius"] = status.depth.into();
    own["committedDepth"] = status.depth.into();
    own["connectedPeers"] = status.connected_peers.into();
    own["neighborhoodSize"] = (1 + peers.iter().filter(|peer| peer.neighbour && peer.connected).count()).into();
    reply::json(own)
}

async fn peer_statuses(context: NodeState) -> Response {
    // Peers do not exchange these figures, which is what the flag tells a client.
    let unasked = |peer: PeerInfo| {
        let mut snapshot = snapshot(peer.overlay, peer.proximity.into());
        snapshot["requestFailed"] = true.into();
        snapshot
    };
    let snapshots: Vec<Value> = context.peer.peers().into_iter().filter(|peer| peer.connected).map(unasked).collect();
    reply::json(json!({ "snapshots": snapshots }))
}

async fn neighbourhoods(context: NodeState) -> Response {
    let status = context.peer.status();
    let bits: String = status.overlay.as_bytes().iter().map(|byte| format!("{byte:08b}")).collect();
    let own = json!({
        "neighborhood": bits.get(..status.depth).unwrap_or(&bits),
        "reserveSizeWithinRadius": status.store.chunks,
        "proximity": status.depth,
    });
    reply::json(json!({ "neighborhoods": [own] }))
}

async fn reserve(context: NodeState) -> Response {
    let depth = context.peer.status().depth;
    let state = json!({ "radius": depth, "storageRadius": depth, "commitment": 0, "reserveCapacityDoubling": 0 });
    reply::json(state)
}
