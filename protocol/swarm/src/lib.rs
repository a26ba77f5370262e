//! Skep's storage network: whom to know, where chunks go, and how files are read back and kept whole.
//!
//! Imports run one way, in this order:
//!
//! | Module | State | Job |
//! |---|---|---|
//! | `overlay` | `Membership` | Members, handshakes, the routing table and the secret |
//! | `holder` | `Holder` | What this node can vouch for in its own store |
//! | `retrieval` | `Retriever` | Finding chunks, their holders and their leases |
//! | `push` | `Pusher` | Taking chunks, commits and releases to their holders |
//! | `download` | | Reading files, manifests and feeds, by a strategy |
//! | `upload` | `Uploader` | This node's uploads and pins, from their making to their removal |
//! | `sync` | `Syncer` | Keeping each chunk on its nearest nodes |
//! | `health` | `Healer` | Checks, the watch and repairs |
//! | `rekey` | `Rekeyer` | Changing the secret |
//!
//! A part tells a higher one of something through an `Event`. Programs should use `skep-protocol`, which re-exports all.

mod download;
mod event;
mod health;
mod holder;
mod memory;
mod overlay;
mod parts;
mod peer;
mod push;
mod rekey;
mod retrieval;
mod serve;
mod status;
mod sync;
mod upload;

pub use download::feed::{FeedUnsure, Update};
pub use download::{Download, Entry, File, Manifest, ParseStrategyError, ReadError, ReadOptions, Report, Strategy};
pub use health::{GroupHealth, GroupKind, Health, HealthMap, QueuedRepair, RepairQueue, Repaired};
pub use overlay::handshake::JoinError;
pub use overlay::keyring::{SECRET_SHELF, SecretState};
pub use overlay::seat::Identity;
pub use overlay::twins::Twin;
pub use peer::{ForgetError, Peer};
pub use push::UploadError;
pub use rekey::{RekeyError, Rekeyed};
pub use retrieval::Miss;
pub use status::{PeerInfo, Status};
pub use sync::{Healing, LeaveError, LeaveProgress};
pub use upload::last_check::{LastCheck, OutOfDate, State};
pub use upload::pin::PinCheck;
pub use upload::suspended::SuspendedUpload;
pub use upload::tree_repair::RepairError;
pub use upload::{Removal, RemoveError, Resume, Upload, UploadEntry, UploadOptions, Uploaded};

/// What a backup must hold, because the network cannot give it back. It is no part of the API.
#[doc(hidden)]
pub mod backup {
    pub use crate::overlay::roster::MEMBERS;
    pub use crate::push::release::UNHEARD;
    pub use crate::upload::journal::COMMITTED as UPLOADS;
    pub use crate::upload::note::addresses as note_addresses;
    pub use crate::upload::pin::PINS;
    pub use crate::upload::resend::is_done as has_noted_all;
}
