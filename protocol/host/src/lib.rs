//! What Skep's products stand on: the [`world`] outside, tasks, randomness, and calls over links.
//!
//! It knows none of the products. Each is given a `Host`, and registers a `Service` with it for its own requests.
//! Programs should use `skep-protocol`, which re-exports all that is meant for them.

mod budget;
mod compute;
pub mod world;

#[doc(hidden)]
pub mod channel;
#[doc(hidden)]
pub mod disk;
#[doc(hidden)]
pub mod fields;
#[doc(hidden)]
pub mod hedge;
#[doc(hidden)]
pub mod host;
#[doc(hidden)]
pub mod lease;
#[doc(hidden)]
pub mod members;
#[doc(hidden)]
pub mod pace;
#[doc(hidden)]
pub mod pages;
#[doc(hidden)]
pub mod patience;
#[doc(hidden)]
pub mod prefix;
#[doc(hidden)]
pub mod refusal;
#[doc(hidden)]
pub mod relay;
#[doc(hidden)]
pub mod sectors;
#[doc(hidden)]
pub mod service;
#[doc(hidden)]
pub mod settings;
#[doc(hidden)]
pub mod sweep;

pub use disk::{Ailment, DiskTrouble};
#[doc(hidden)]
pub use host::Host;
pub use lease::{Holding, Lease, LeaseId, Mark, Stage};
pub use prefix::{ParsePrefixError, Prefix};
pub use settings::{Network, Secret, Settings};
