//! `/metrics`, in Prometheus's text format.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use axum::routing::get;
use tokio::time::timeout;

use super::{Context, Routes};

/// A hung disk must not hold up the figures that say so.
const DISK_DEADLINE: Duration = Duration::from_secs(2);

/// Replies by the first digit of their status, from 1.
#[derive(Default)]
pub(super) struct Replies([AtomicU64; 5]);

pub(super) async fn count(State(context): State<Arc<Context>>, request: Request, next: Next) -> Response {
    let response = next.run(request).await;
    if let Some(count) = context.replies.0.get(usize::from(response.status().as_u16() / 100 - 1)) {
        count.fetch_add(1, Ordering::Relaxed);
    }
    response
}

/// Resident bytes and open files, where the system has `/proc`.
fn process() -> Option<(u64, u64)> {
    let pages: u64 = std::fs::read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse().ok()?;
    Some((pages * rustix::param::page_size() as u64, std::fs::read_dir("/proc/self/fd").ok()?.count() as u64))
}

pub(super) fn routes() -> Routes {
    Routes::new().route("/metrics", get(metrics))
}

async fn metrics(State(context): State<Arc<Context>>) -> ([(&'static str, &'static str); 1], String) {
    let status = context.peer.status();
    let (store, healing) = (status.store, status.healing);
    let (paired, transfers) = (context.devices.list().paired, context.drive.transfers());
    let peers = context.peer.peers();
    let ailing_peers = peers.iter().filter(|peer| peer.disk.is_some()).count();
    let twinned_peers = peers.iter().filter(|peer| peer.twin).count();
    let disk = status.disk.as_ref();
    let figures = [
        ("connected_peers", "Members with a link to this node", status.connected_peers as u64),
        ("known_members", "Members that this node remembers, itself included", status.known_members as u64),
        ("depth", "The depth of its neighbourhood", status.depth as u64),
        ("in_sync", "1 if it has all of its share that its neighbours have", status.in_sync.into()),
        ("cut_off", "1 if there are other members and it can reach none", status.cut_off.into()),
        ("disk_failing", "1 if its disk fails or hangs", disk.is_some().into()),
        ("disk_hung", "1 if its disk gives no answer", disk.is_some_and(|disk| disk.hung).into()),
        ("disk_errors_total", "Calls to its disk that failed or were given up", status.disk_errors),
        ("duplicate_identity", "1 if another running node has its identity", status.twin.is_some().into()),
        ("peers_disk_failing", "Linked members whose disks fail or hang", ailing_peers as u64),
        ("peers_duplicate_identity", "Members whose identity two running nodes have", twinned_peers as u64),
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
        ("paired_devices", "Devices paired with this one", paired.len() as u64),
        (
            "online_devices",
            "Those of them that have a link to it",
            paired.iter().filter(|device| device.online).count() as u64,
        ),
        ("drive_stream_bytes_total", "The drive's data received over connections", transfers.stream_bytes),
        ("drive_coded_bytes_total", "The drive's data received as datagrams", transfers.coded_bytes),
        ("datagrams_sent_total", "Datagrams sent", transfers.datagrams),
        ("datagrams_ignored_total", "Datagrams that were not genuine or not new", transfers.ignored_datagrams),
    ];
    let repairs = timeout(DISK_DEADLINE, context.peer.repair_queue())
        .await
        .ok()
        .and_then(Result::ok)
        .map(|queue| queue.count as u64);
    let (resident, files) = process().unzip();
    let optional = [
        ("skep_store_capacity_bytes", "The store's limit", store.capacity_bytes),
        ("skep_queued_repairs", "Damaged files that wait for an unasked repair", repairs),
        ("process_resident_memory_bytes", "Resident memory", resident),
        ("process_open_fds", "Open file descriptors", files),
    ];
    let mut text = String::new();
    for (name, help, value) in figures {
        text += &family(&format!("skep_{name}"), help, [(String::new(), value)]);
    }
    for (name, help, value) in optional {
        text.extend(value.map(|value| family(name, help, [(String::new(), value)])));
    }
    let classes = (1..).zip(&context.replies.0);
    let replies = classes.map(|(class, count)| (format!("{{status=\"{class}xx\"}}"), count.load(Ordering::Relaxed)));
    text += &family("skep_http_replies_total", "Replies of the API", replies);
    ([("content-type", "text/plain; version=0.0.4; charset=utf-8")], text)
}

fn family(name: &str, help: &str, samples: impl IntoIterator<Item = (String, u64)>) -> String {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    let samples: String = samples.into_iter().map(|(labels, value)| format!("{name}{labels} {value}\n")).collect();
    format!("# HELP {name} {help}.\n# TYPE {name} {kind}\n{samples}")
}
