//! Which of the notebook's shelves a backup must hold, because the network cannot give them back.

use skep_protocol::backup::{MEMBERS, PINS, UNHEARD, UPLOADS, has_noted_all};
use skep_protocol::world::{Notebook, Shelf, StoreError};
use skep_protocol::{device, ledger};

/// Whom the node knows and trusts, which ledgers it follows, and the removals that nobody has heard.
const ALWAYS: [Shelf; 4] = [MEMBERS, device::SHELF, ledger::FOLLOWED, UNHEARD];
/// Needed only until their notes are in the network.
const UNTIL_NOTED: [Shelf; 2] = [UPLOADS, PINS];

pub(super) async fn to_copy(notebook: &dyn Notebook) -> Result<Vec<Shelf>, StoreError> {
    let unnoted = if has_noted_all(notebook).await? { &[][..] } else { &UNTIL_NOTED };
    Ok([&ALWAYS, unnoted].concat())
}

pub(super) fn named(name: &str) -> Option<Shelf> {
    ALWAYS.into_iter().chain(UNTIL_NOTED).find(|shelf| shelf.0 == name)
}
