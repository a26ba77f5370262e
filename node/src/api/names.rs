//! The names of headers, in lower case.

/// `true` asks for Skep's extensions to a reply.
pub const SKEP_REPORT: &str = "skep-report";
/// The name of an upload, as percent-encoded UTF-8.
pub const SKEP_NAME: &str = "skep-name";
/// The length of a reported download's body, if all goes well.
pub const SKEP_LENGTH: &str = "skep-length";
/// The trailer that ends a reported download: an [`Outcome`](super::Outcome) as ASCII JSON.
pub const SKEP_OUTCOME: &str = "skep-outcome";

/// The number of an upload's level, or of the level whose root replicas a download tries.
pub const SWARM_REDUNDANCY_LEVEL: &str = "swarm-redundancy-level";
/// The number of a download's strategy.
pub const SWARM_REDUNDANCY_STRATEGY: &str = "swarm-redundancy-strategy";
/// Whether a download asks for more chunks when its strategy fails.
pub const SWARM_REDUNDANCY_FALLBACK_MODE: &str = "swarm-redundancy-fallback-mode";
/// How long a download waits for one chunk.
pub const SWARM_CHUNK_RETRIEVAL_TIMEOUT: &str = "swarm-chunk-retrieval-timeout";
/// Whether an upload is encrypted.
pub const SWARM_ENCRYPT: &str = "swarm-encrypt";
/// Whether fetched chunks may be kept in the cache.
pub const SWARM_CACHE: &str = "swarm-cache";

pub(super) const SWARM_ACT: &str = "swarm-act";
pub(super) const SWARM_DEFERRED_UPLOAD: &str = "swarm-deferred-upload";
pub(super) const SWARM_PIN: &str = "swarm-pin";
pub(super) const SWARM_POSTAGE_BATCH_ID: &str = "swarm-postage-batch-id";
pub(super) const SWARM_POSTAGE_STAMP: &str = "swarm-postage-stamp";
pub(super) const SWARM_TAG: &str = "swarm-tag";
