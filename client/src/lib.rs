//! A typed client for a Skep node's HTTP API.
//!
//! [`Client::find`] reaches the node that runs in a data directory, and [`Client::new`] any node by its URL. [`api`] has
//! the requests and replies, which the node uses too. `examples/round_trip.rs` uploads, checks and downloads a file.

pub mod api;
mod bee;
mod client;
#[doc(hidden)]
pub mod contact;
mod device;
mod download;
mod drive;
mod error;
mod feed;
mod files;
mod frames;
mod ledger;
mod lines;
mod list;
mod liveness;
mod network;
mod upload;

pub use client::Client;
#[doc(inline)]
pub use contact::{Contact, ContactError};
pub use device::PendingPairing;
pub use download::{ByteRange, Download, ParseRangeError, Source};
pub use drive::Stamp;
pub use error::ClientError;
pub use ledger::BlockPlace;
pub use list::{Entry, Listing};
pub use upload::Documents;
