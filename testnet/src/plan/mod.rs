//! The arithmetic of redundancy.

mod binomial;
mod tree;

pub use binomial::{binomial_interval, more_than};
pub use tree::read_chance;
