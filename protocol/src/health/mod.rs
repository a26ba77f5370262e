//! Finding out where a tree's chunks are, and putting back those that are missing.

mod census;
mod check;
mod describe;
mod locate;
mod map;
mod mend;
pub(crate) mod pin;
mod queue;
mod repair;
mod report;
mod survival;
mod trees;
pub(crate) mod verdict;
mod walk;
mod warnings;
mod watch;

pub(crate) use check::{check, check_uploaded};
pub(crate) use describe::{answer as answer_describe, answer_recall, leases_of};
pub(crate) use locate::{Query, answer as answer_locate, locate};
pub use map::{GroupHealth, GroupKind, HealthMap};
pub(crate) use mend::restore;
pub use pin::PinCheck;
pub(crate) use pin::unpin;
pub(crate) use queue::list as queued_repairs;
pub use queue::{QueuedRepair, RepairQueue};
pub(crate) use repair::repair;
pub use repair::{RepairError, Repaired};
pub use report::{Health, State};
pub(crate) use trees::below as trees_below;
pub use verdict::{LastCheck, OutOfDate};
pub(crate) use walk::walk;
pub(crate) use warnings::warnings;
pub(crate) use watch::{WatchState, adopt, start};
