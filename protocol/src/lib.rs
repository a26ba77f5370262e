//! What a Skep peer decides: whom to know, where chunks go, and how files are read back.
//!
//! This is async code over the traits in [`world`] and tokio's clock. It opens no socket or file, reads no wall clock
//! and draws no ambient randomness, so the same code runs in a real node and, repeatably, under virtual time.
//!
//! This crate only gathers the products, which know nothing of one another: the storage network ([`Peer`]), the
//! [`ledger`]s and the [`drive`].

#[doc(hidden)]
pub use skep_drive::fuzz;
pub use skep_drive::{datagram, device, drive};
pub use skep_host::{Ailment, DiskTrouble, Holding, Lease, LeaseId, Mark, Stage, world};
pub use skep_host::{Network, ParsePrefixError, Prefix, Secret, Settings};
pub use skep_ledger as ledger;
pub use skep_swarm::*;
