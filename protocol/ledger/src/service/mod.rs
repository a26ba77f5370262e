//! All of a node's ledgers, as its driver and its peers see them.

mod ledgers;
mod registry;
mod serve;
mod status;

pub use ledgers::Ledgers;
pub use status::{LedgerStatus, Reach};
