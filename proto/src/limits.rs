//! Bounds that both ends of a link know. A peer that exceeds one is refused or disconnected.

/// The libp2p protocol id. Its last part is the version of everything in [`crate::wire`].
pub const PROTOCOL_ID: &str = "/skep/link/1";

/// The largest frame from a member.
pub const FRAME_BYTES: usize = 2 << 20;
/// The largest frame from a peer that has not proved the network's secret.
pub const STRANGER_FRAME_BYTES: usize = 64 << 10;
/// The most unanswered requests in one direction of a link.
pub const REQUESTS_IN_FLIGHT: usize = 256;
/// The most bytes of unanswered requests in one direction of a link.
pub const REQUEST_BYTES_IN_FLIGHT: usize = 8 << 20;
/// The most replies to one request.
pub const REPLIES_PER_REQUEST: usize = BATCH_CHUNKS + 8;
/// The most bytes in all replies to one request.
pub const REPLY_BYTES_PER_REQUEST: usize = FRAME_BYTES;

/// The most chunks that one `Get`, `Push` or `Locate` names, and the most prefixes or leases in a request.
pub const BATCH_CHUNKS: usize = 256;
/// The most holdings or leases in one message.
pub const BATCH_TAGS: usize = 2048;
/// The most entries in each list of a `News`, `Seating` or `Commit`.
pub const LISTED_PEERS: usize = 256;
/// The most hops of a routed request. Each hop gains at least a bit, so this serves billions of nodes.
pub const HOPS: u32 = 32;
/// The most copies that a network may keep of a chunk.
pub const COPIES: usize = 16;
/// The most bytes of fragments in one reply, and so the largest fragment.
pub const FRAGMENT_BYTES_PER_REPLY: usize = 1 << 20;
/// The most bytes of rows or records in one of the drive's replies: eight rows of a full generation, and some.
pub const DRIVE_BYTES_PER_MESSAGE: usize = 3 << 19;

const _: () = assert!(BATCH_CHUNKS * (4201 + 64) + BATCH_TAGS * 128 < FRAME_BYTES);
