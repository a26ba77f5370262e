//! The arithmetic of redundancy.

mod binomial;
mod ledger;
mod nodes;
mod parity;
mod tables;
mod tree;

pub use binomial::{binomial_interval, more_than};
pub use ledger::{LowStorage, Risk, Scheme};
pub use nodes::{Plan, Question, Setting};
pub use parity::{ALPHA, Group};
pub use tables::{FullGroup, RootReplicas, ShortGroups, Tables};
pub use tree::read_chance;

/// Why a question has no answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PlanError {
    /// Says which input, and what it may be.
    #[error("{0}")]
    OutOfRange(String),
    /// The target cannot be met by a group of this many chunks.
    #[error("no group of up to {0} chunks fails so rarely at that loss")]
    Unreachable(u64),
}

fn require(holds: bool, rule: impl Into<String>) -> Result<(), PlanError> {
    if holds { Ok(()) } else { Err(PlanError::OutOfRange(rule.into())) }
}

fn check_loss(loss: f64) -> Result<(), PlanError> {
    require((0.0..1.0).contains(&loss), "the loss must be at least 0 and below 1, like 0.05")
}
