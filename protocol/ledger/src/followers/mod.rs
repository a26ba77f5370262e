//! The other nodes that follow a ledger: finding them, asking them, and what is known of each.

mod announcement;
mod certainty;
mod follower;
mod liars;
mod providers;
mod table;

pub(crate) use announcement::Announcement;
pub(crate) use certainty::HeadCertainty;
pub(crate) use follower::Follower;
pub use liars::Liar;
pub(crate) use liars::{Liars, read_evidence, signed_message, statement};
pub(crate) use providers::Providers;
pub(crate) use table::{FollowerTable, Followers};
