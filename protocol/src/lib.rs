//! What a Skep peer decides.

mod lease;
mod prefix;
pub mod world;

pub use lease::{Holding, Lease, LeaseId, Mark, Stage};
pub use prefix::{ParsePrefixError, Prefix};
