//! Reads the best chain from Bitcoin Core's block files. Everything here blocks.

mod chain;
mod error;
mod file;
mod scan;
mod source;
#[cfg(test)]
mod tests;

pub use error::ImportError;
pub use source::{BlockSource, Skipped};
