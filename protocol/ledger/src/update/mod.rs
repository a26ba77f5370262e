//! All that changes this node's part of a ledger. Each of these holds the lock of the files while it does.

mod append;
mod catch_up;
mod follow;
mod owner;
mod repair;
mod resize;
mod scrub;

pub use append::Appender;
pub(crate) use follow::run_follower;
pub(crate) use owner::{learn_own_head, unlock};
pub use resize::Blocks;
pub(crate) use resize::{check_others_suffice, recode, shrink};
