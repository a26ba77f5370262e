//! What this node last found of each of its uploads.

use prost::Message;
use serde::{Deserialize, Serialize};
use skep_coding::Address;
use skep_proto::notes;

use crate::context::Cx;
use crate::file::journal::{COMMITTED, of_root};
use crate::world::{Note, Shelf, StoreError};
use crate::{Health, State};

/// By root address.
pub(crate) const CHECKS: Shelf = Shelf("checks");

/// The gist of a past check.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LastCheck {
    /// The verdict.
    pub state: State,
    /// As in [`Health::survives_nodes`].
    pub survives_nodes: usize,
    /// When it was made.
    pub unix_secs: u64,
}

/// Keeps the gist of a check, if it is of one of this node's uploads.
pub(crate) async fn record_check(cx: &Cx, root: &Address, health: &Health) {
    if health.state == State::Unknown || of_root(cx, COMMITTED, root, 1).await.unwrap_or_default().is_empty() {
        return;
    }
    let check = notes::Check {
        unix_secs: cx.unix_secs(),
        state: health.state as u32,
        survives_nodes: health.survives_nodes as u64,
    };
    let note = Note { shelf: CHECKS, key: root.as_bytes().to_vec(), value: Some(check.encode_to_vec()) };
    if let Err(error) = cx.world.notebook.write(vec![note]).await {
        tracing::warn!(%error, "cannot record a check");
    }
}

pub(crate) async fn last_check(cx: &Cx, root: &Address) -> Result<Option<LastCheck>, StoreError> {
    let check = of_root(cx, CHECKS, root, 1).await?.pop().and_then(|(_, value)| notes::Check::decode(&value[..]).ok());
    Ok(check.map(|check| {
        let state =
            [State::Healthy, State::Degraded, State::Lost].into_iter().find(|state| *state as u32 == check.state);
        LastCheck {
            state: state.unwrap_or_default(),
            survives_nodes: check.survives_nodes as usize,
            unix_secs: check.unix_secs,
        }
    }))
}
