//! Finding out where a tree's chunks are, and putting back those that are missing.

mod census;
mod check;
mod describe;
mod locate;
mod mend;
mod queue;
mod repair;
mod survival;
mod walk;
mod watch;

pub use check::{Health, State};
pub(crate) use check::{check, check_tree};
pub(crate) use describe::answer as answer_describe;
pub(crate) use locate::{Query, answer as answer_locate, locate};
pub(crate) use mend::restore;
pub(crate) use repair::repair;
pub use repair::{RepairError, Repaired};
pub(crate) use watch::{WatchState, adopt, start};
