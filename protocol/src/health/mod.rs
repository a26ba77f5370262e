//! Finding out where a tree's chunks are, and putting back those that are missing.

mod locate;
mod mend;
mod walk;

pub(crate) use locate::answer as answer_locate;
pub(crate) use mend::restore;
