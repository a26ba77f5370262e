//! Whether the ledgers that this node follows could do without some other nodes.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::future::join_all;
use skep_coding::Overlay;
use tokio::time::timeout;

use crate::Library;
use crate::safety::assess;
use crate::state::Ledger;

impl Library {
    /// Those of `going` that follow a ledger of which the other followers in reach cannot give every block.
    pub(crate) async fn relied_on(&self, going: &BTreeSet<Overlay>) -> Vec<Overlay> {
        if going.is_empty() {
            return Vec::new();
        }
        join_all(self.followed().iter().map(|ledger| ledger.relied_on(going))).await.concat()
    }
}

impl Ledger {
    async fn relied_on(self: &Arc<Self>, going: &BTreeSet<Overlay>) -> Vec<Overlay> {
        // One that is going may stall the search, but the followers that are known have answered by then.
        let _ = timeout(self.host.settings.request_timeout, self.census()).await;
        let mut relied_on = Vec::new();
        let mut staying = Vec::from_iter(self.holdings().map(|holdings| (self.host.key.public(), holdings)));
        for contact in self.contacts() {
            if !going.contains(&contact.follower.overlay) {
                staying.extend(contact.holdings.map(|holdings| (contact.follower.key, holdings)));
            } else if !self.members.has_left(&contact.follower.overlay) {
                relied_on.push(contact.follower.overlay);
            }
        }
        if relied_on.is_empty() {
            return relied_on;
        }
        let charter = self.charter;
        let head = self.latest();
        let safety = self.host.offload(move || assess(&charter, &head, &staying, |_| true)).await;
        if safety.lost.is_some() { relied_on } else { Vec::new() }
    }
}
