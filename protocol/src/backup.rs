//! Which of the notebook's shelves a backup must hold, because the network cannot give them back.

pub use crate::file::note::addresses as note_addresses;
use crate::file::{journal, renote};
use crate::health::pin;
use crate::overlay::roster;
use crate::world::{Notebook, Shelf, StoreError};
use crate::{device, ledger, sync};

/// By overlay.
pub const MEMBERS: Shelf = roster::MEMBERS;
/// The list of the node's uploads.
pub const UPLOADS: Shelf = journal::COMMITTED;
/// Whom the node knows and trusts, which ledgers it follows, and the removals that nobody has heard.
const ALWAYS: [Shelf; 4] = [MEMBERS, device::book::SHELF, ledger::FOLLOWED, sync::UNHEARD];
/// Needed only until their notes are in the network.
const UNTIL_NOTED: [Shelf; 2] = [UPLOADS, pin::PINS];

/// The shelves to copy from `notebook`.
pub async fn shelves(notebook: &dyn Notebook) -> Result<Vec<Shelf>, StoreError> {
    let unnoted = if renote::is_done(notebook).await? { &[][..] } else { &UNTIL_NOTED };
    Ok([&ALWAYS, unnoted].concat())
}

/// The shelf that a backup calls `name`.
pub fn shelf(name: &str) -> Option<Shelf> {
    ALWAYS.into_iter().chain(UNTIL_NOTED).find(|shelf| shelf.0 == name)
}
