//! This node's own part of one ledger.
//!
//! The order that keeps it safe across a crash: write the files, sync them, commit the note that counts on them, show
//! the change to the rest of the node, and only then delete what the note no longer names.

mod files;
mod state;
mod storage;

pub(crate) use files::{INDEX_PAGE, IndexEntry, LedgerFiles};
pub use state::FOLLOWED;
pub(crate) use state::{SCRUBS, State, covering};
pub(crate) use storage::Storage;
