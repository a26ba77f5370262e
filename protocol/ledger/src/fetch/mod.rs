//! Gets a ledger's bytes back, from this node's disk or from the followers, and checks them.

mod block;
mod checker;
mod decoder;
mod evidence;
mod group;
mod tail;
mod verify;

pub use block::{Block, BlockInfo};
pub(crate) use block::{Reader, block};
pub(crate) use checker::StreamChecker;
pub(crate) use evidence::check_statement;
pub(crate) use group::{Breadth, group, groups};
pub(crate) use tail::tail;
pub use verify::Verified;
pub(crate) use verify::verify;
