//! What a Skep peer decides: whom to know, where chunks go, and how files are read back.
//!
//! This is async code over the traits in [`world`] and tokio's clock. It opens no socket or file, reads no wall clock
//! and draws no ambient randomness, so the same code runs in a real node and, repeatably, under virtual time.

#[doc(hidden)]
pub mod backup;
mod budget;
mod call;
mod clock;
mod context;
pub mod datagram;
pub mod device;
mod disk;
pub mod drive;
mod envelope;
mod feed;
mod fields;
mod file;
mod health;
mod hedge;
mod lease;
pub mod ledger;
mod memory;
mod notebook;
mod overlay;
mod pace;
mod patience;
mod peer;
mod prefix;
mod push;
mod refusal;
mod rekey;
mod retrieval;
mod sectors;
mod serve;
mod settings;
mod sync;
pub mod world;

pub use disk::{Ailment, DiskTrouble};
pub use feed::{FeedUnsure, Update};
pub use file::{Download, File, ParseStrategyError, ReadError, ReadOptions, Report, Strategy, UploadOptions, Uploaded};
pub use file::{Entry, Manifest, Upload};
pub use file::{Removal, RemoveError, Resume, SuspendedUpload, UploadEntry};
pub use health::{GroupHealth, GroupKind, Health, HealthMap, State};
pub use health::{LastCheck, OutOfDate, PinCheck, QueuedRepair, RepairError, RepairQueue, Repaired};
pub use lease::{Holding, Lease, LeaseId, Mark, Stage};
pub use overlay::handshake::JoinError;
pub use overlay::seat::Identity;
pub use overlay::twins::Twin;
pub use peer::{ForgetError, Peer, PeerInfo, Status};
pub use prefix::{ParsePrefixError, Prefix};
pub use push::UploadError;
pub use rekey::{RekeyError, Rekeyed, SECRET_SHELF, Secret, SecretState};
pub use retrieval::Miss;
pub use settings::{Network, Settings};
pub use sync::{Healing, LeaveError, LeaveProgress};

/// Ways in for the fuzz targets. They are no part of the API.
#[doc(hidden)]
pub mod fuzz {
    pub use crate::datagram::fuzz::session as datagram;
    pub use crate::drive::fuzz::records as drive;
}
