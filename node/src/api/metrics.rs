//! `/metrics`, in Prometheus's text format.

use std::sync::Arc;

use axum::extract::State;
use axum::routing::get;

use super::{Context, Routes};

pub(super) fn routes() -> Routes {
    Routes::new().route("/metrics", get(metrics))
}

async fn metrics(State(context): State<Arc<Context>>) -> ([(&'static str, &'static str); 1], String) {
    let status = context.peer.status();
    let (store, healing) = (status.store, status.healing);
    let figures = [
        ("connected_peers", "Members with a link to this node", status.connected_peers as u64),
        ("known_members", "Members that this node remembers, itself included", status.known_members as u64),
        ("depth", "The depth of its neighbourhood", status.depth as u64),
        ("in_sync", "1 if it has all of its share that its neighbours have", status.in_sync.into()),
        ("store_chunks", "Chunks in the store", store.chunks),
        ("store_used_bytes", "Bytes that count against the capacity", store.used_bytes),
        ("store_full", "1 if the store has no room", store.full.into()),
        ("cached_chunks", "Chunks in the cache", status.cached_chunks as u64),
        ("pending_uploads", "Deferred uploads that still lack copies", context.tags.waiting() as u64),
        ("chunks_damaged_total", "Chunks found damaged and dropped", store.damaged_chunks),
        ("chunks_pulled_total", "Chunks fetched from neighbours for its share", healing.chunks_pulled),
        ("chunks_handed_over_total", "Chunks sent to their rightful holders", healing.chunks_handed_over),
        ("chunks_dropped_total", "Surplus copies dropped", healing.chunks_dropped),
        ("chunks_repaired_total", "Chunks that a repair put back", healing.chunks_repaired),
        ("chunks_scrubbed_total", "Copies read back and hashed", healing.chunks_scrubbed),
    ];
    let capacity = store.capacity_bytes.map(|bytes| ("store_capacity_bytes", "The store's limit", bytes));
    let lines = figures.into_iter().chain(capacity).map(|(name, help, value)| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        format!("# HELP skep_{name} {help}.\n# TYPE skep_{name} {kind}\nskep_{name} {value}\n")
    });
    ([("content-type", "text/plain; version=0.0.4; charset=utf-8")], lines.collect())
}
