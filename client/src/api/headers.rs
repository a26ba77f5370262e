//! The names of headers, in lower case.

/// `true` asks for Skep's extensions to a reply.
pub const SKEP_REPORT: &str = "skep-report";
/// The name of an upload, as percent-encoded UTF-8.
pub const SKEP_NAME: &str = "skep-name";
/// Makes an upload resumable under this id of 64 hex digits.
pub const SKEP_RESUME: &str = "skep-resume";
/// 64 hex digits that differ if the client can tell that a resumable upload's file has changed.
pub const SKEP_RESUME_VERSION: &str = "skep-resume-version";
/// The length of a reported download's body, if all goes well.
pub const SKEP_LENGTH: &str = "skep-length";
/// The trailer that ends a reported download: an [`Outcome`](super::Outcome) as ASCII JSON.
pub const SKEP_OUTCOME: &str = "skep-outcome";
/// `true` asks for a reported download's outcome in its body, where no proxy drops it. The reply has it too, if so.
pub const SKEP_FRAMED: &str = "skep-framed";
/// `true` asks `/bzz` for the entries under a path prefix, as lines of [`Listed`](super::Listed).
pub const SKEP_LIST: &str = "skep-list";
/// `true` asks `/bzz` for the entry at exactly the path, with no index or error document and no redirect.
pub const SKEP_EXACT: &str = "skep-exact";
/// Describes a block of a ledger: a [`BlockHead`](super::BlockHead) as JSON.
pub const SKEP_BLOCK: &str = "skep-block";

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
/// Whether the body of a `POST /bzz` is an archive of files.
pub const SWARM_COLLECTION: &str = "swarm-collection";
/// The name that a collection serves for a folder.
pub const SWARM_INDEX_DOCUMENT: &str = "swarm-index-document";
/// The path that a collection serves for a missing one.
pub const SWARM_ERROR_DOCUMENT: &str = "swarm-error-document";
/// Whether a single-owner chunk is served as the chunk that it wraps, not as the content under that.
pub const SWARM_ONLY_ROOT_CHUNK: &str = "swarm-only-root-chunk";
/// The number of the feed update that was served, as 16 hex digits.
pub const SWARM_FEED_INDEX: &str = "swarm-feed-index";
/// The number of the next update, as 16 hex digits.
pub const SWARM_FEED_INDEX_NEXT: &str = "swarm-feed-index-next";
/// `v1` if the update held a time and a reference, and `v2` if it wrapped the content.
pub const SWARM_FEED_RESOLVED_VERSION: &str = "swarm-feed-resolved-version";
/// The signature of the single-owner chunk that was served, in hex.
pub const SWARM_SOC_SIGNATURE: &str = "swarm-soc-signature";
/// Whether an upload may be answered while it is only on the node's own disk.
pub const SWARM_DEFERRED_UPLOAD: &str = "swarm-deferred-upload";
/// Whether the node keeps a whole copy of an upload.
pub const SWARM_PIN: &str = "swarm-pin";
/// The uid of the tag that counts a deferred upload.
pub const SWARM_TAG: &str = "swarm-tag";
/// The postage batch of an upload, as 64 hex digits. A Skep node takes any.
pub const SWARM_POSTAGE_BATCH_ID: &str = "swarm-postage-batch-id";
/// The postage stamp of a chunk, as 226 hex digits. A Skep node takes any.
pub const SWARM_POSTAGE_STAMP: &str = "swarm-postage-stamp";
/// `true` asks for Bee's access control, which a Skep node refuses.
pub const SWARM_ACT: &str = "swarm-act";
