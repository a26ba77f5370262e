//! `/metrics`, in Prometheus's text format 0.0.4.
//!
//! Most figures belong to other parts of the node, so each scrape reads them into a new registry. Only what the API
//! measures itself is kept here.

use std::fmt;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use axum::extract::{MatchedPath, Request};
use axum::http::header::CONTENT_TYPE;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use prometheus_client::encoding::text::encode_registry;
use prometheus_client::encoding::{EncodeLabelSet, EncodeMetric, MetricEncoder};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;
use tokio::time::timeout;

use super::{Context, NodeState, Routes};

/// A hung disk must not hold up the figures that say so.
const DISK_DEADLINE: Duration = Duration::from_secs(2);
/// In seconds, from a cached chunk to a large file on a slow link.
const BUCKETS: [f64; 15] = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 60.0, 300.0, 1800.0];
/// A client can make up methods and paths, and each new value of a label would take memory for good. So any other
/// method, and any path that is no route, is [`OTHER`].
const METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];
const OTHER: &str = "other";

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct RequestLabels {
    method: &'static str,
    route: String,
}

/// What the API measures itself.
pub(super) struct Metrics {
    /// By the first digit of their status. They are gauges for the sake of [`Total`].
    replies: Family<[(&'static str, String); 1], Gauge<u64, AtomicU64>>,
    requests: Family<RequestLabels, Histogram>,
    pub uploads: Histogram,
    pub downloads: Histogram,
}

impl Metrics {
    pub fn new() -> Metrics {
        let histogram: fn() -> Histogram = || Histogram::new(BUCKETS);
        let requests = Family::new_with_constructor(histogram);
        let metrics = Metrics { replies: Family::default(), requests, uploads: histogram(), downloads: histogram() };
        // Each is there from the start, so that an alert sees its first rise.
        (1..=5).for_each(|class| metrics.count_replies(class, 0));
        metrics
    }

    fn count_replies(&self, class: u16, count: u64) {
        self.replies.get_or_create(&[("status", format!("{class}xx"))]).inc_by(count);
    }
}

/// Times one thing for a histogram. If it is only dropped, nothing is recorded.
#[derive(Clone)]
pub(super) struct Stopwatch {
    histogram: Histogram,
    began: Instant,
}

impl Stopwatch {
    pub fn start(histogram: &Histogram) -> Stopwatch {
        Stopwatch { histogram: histogram.clone(), began: Instant::now() }
    }

    pub fn record(&self) {
        self.histogram.observe(self.began.elapsed().as_secs_f64());
    }
}

/// A gauge's samples under the type of a counter.
///
/// The library writes OpenMetrics, where the samples of `# TYPE x counter` are called `x_total`. In format 0.0.4 the two
/// names must be the same, or the samples have no type.
#[derive(Debug)]
struct Total<G>(G);

impl<G: EncodeMetric> EncodeMetric for Total<G> {
    fn encode(&self, encoder: MetricEncoder) -> fmt::Result {
        self.0.encode(encoder)
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Counter
    }
}

/// The layer that counts and times every request, until the head of its reply.
pub(super) async fn measure(context: NodeState, request: Request, next: Next) -> Response {
    let method = METHODS.into_iter().find(|method| request.method() == *method).unwrap_or(OTHER);
    let route = request.extensions().get().map_or(OTHER, MatchedPath::as_str).to_owned();
    let stopwatch = Stopwatch::start(&context.metrics.requests.get_or_create(&RequestLabels { method, route }));
    let response = next.run(request).await;
    stopwatch.record();
    context.metrics.count_replies(response.status().as_u16() / 100, 1);
    response
}

pub(super) fn routes() -> Routes {
    Routes::new().route("/metrics", get(scrape))
}

async fn scrape(context: NodeState) -> impl IntoResponse {
    let mut registry = Registry::default();
    let skep = registry.sub_registry_with_prefix("skep");
    add_gauges(skep, &context).await;
    add_counters(skep, &context);
    let Metrics { replies, requests, uploads, downloads } = &context.metrics;
    skep.register("http_replies_total", "Replies of the API", Total(replies.clone()));
    skep.register("http_request_duration_seconds", "Time until the head of a reply", requests.clone());
    skep.register("upload_duration_seconds", "Time that a successful upload took", uploads.clone());
    skep.register("download_duration_seconds", "Time that a complete download took", downloads.clone());
    add_process(&mut registry);

    let mut text = String::new();
    // Not `encode`, which ends with OpenMetrics' `# EOF`.
    encode_registry(&mut text, &registry).expect("a string takes any text");
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}

async fn add_gauges(registry: &mut Registry, context: &Context) {
    let mut add = |name: &str, help: &str, value: u64| registry.register(name, help, ConstGauge::new(value));
    let status = context.peer.status();
    add("connected_peers", "Members with a link to this node", status.connected_peers as u64);
    add("known_members", "Members that this node remembers, itself included", status.known_members as u64);
    add("depth", "The depth of its neighbourhood", status.depth as u64);
    add("in_sync", "1 if it has all of its share that its neighbours have", status.in_sync.into());
    add("cut_off", "1 if there are other members and it can reach none", status.cut_off.into());
    add("disk_failing", "1 if its disk fails or hangs", status.disk.is_some().into());
    add("disk_hung", "1 if its disk gives no answer", status.disk.is_some_and(|disk| disk.hung).into());
    add("duplicate_identity", "1 if another running node has its identity", status.twin.is_some().into());
    add("store_chunks", "Chunks in the store", status.store.chunks);
    add("store_used_bytes", "Bytes that count against the capacity", status.store.used_bytes);
    add("store_full", "1 if the store has no room", status.store.full.into());
    if let Some(bytes) = status.store.capacity_bytes {
        add("store_capacity_bytes", "The store's limit", bytes);
    }
    add("cached_chunks", "Chunks in the cache", status.cached_chunks as u64);
    add("pending_uploads", "Deferred uploads that still lack copies", context.tags.waiting() as u64);

    let peers = context.peer.peers();
    let failing = peers.iter().filter(|peer| peer.disk.is_some()).count();
    add("peers_disk_failing", "Linked members whose disks fail or hang", failing as u64);
    let duplicated = peers.iter().filter(|peer| peer.twin).count();
    add("peers_duplicate_identity", "Members whose identity two running nodes have", duplicated as u64);

    let paired = context.devices.list().paired;
    add("paired_devices", "Devices paired with this one", paired.len() as u64);
    add("online_devices", "Those of them that have a link to it", paired.iter().filter(|it| it.online).count() as u64);

    if let Ok(Ok(queue)) = timeout(DISK_DEADLINE, context.peer.repair_queue()).await {
        add("queued_repairs", "Damaged files that wait for an unasked repair", queue.count as u64);
    }
}

fn add_counters(registry: &mut Registry, context: &Context) {
    let mut add = |name: &str, help: &str, value: u64| registry.register(name, help, Total(ConstGauge::new(value)));
    let status = context.peer.status();
    add("disk_errors_total", "Calls to its disk that failed or were given up", status.disk_errors);
    add("chunks_damaged_total", "Chunks found damaged and dropped", status.store.damaged_chunks);
    add("chunks_pulled_total", "Chunks fetched from neighbours for its share", status.healing.chunks_pulled);
    add("chunks_handed_over_total", "Chunks sent to their rightful holders", status.healing.chunks_handed_over);
    add("chunks_dropped_total", "Surplus copies dropped", status.healing.chunks_dropped);
    add("chunks_repaired_total", "Chunks that a repair put back", status.healing.chunks_repaired);
    add("chunks_scrubbed_total", "Copies read back and hashed", status.healing.chunks_scrubbed);

    let transfers = context.drive.transfers();
    add("drive_stream_bytes_total", "The drive's data received over connections", transfers.stream_bytes);
    add("drive_coded_bytes_total", "The drive's data received as datagrams", transfers.coded_bytes);
    add("datagrams_sent_total", "Datagrams sent", transfers.datagrams);
    add("datagrams_ignored_total", "Datagrams that were not genuine or not new", transfers.ignored_datagrams);
}

/// Adds nothing where the system has no `/proc`.
fn add_process(registry: &mut Registry) -> Option<()> {
    let pages: usize = std::fs::read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse().ok()?;
    let resident = pages * rustix::param::page_size();
    let files = std::fs::read_dir("/proc/self/fd").ok()?.count();
    registry.register("process_resident_memory_bytes", "Resident memory", ConstGauge::new(resident));
    registry.register("process_open_fds", "Open file descriptors", ConstGauge::new(files));
    Some(())
}
