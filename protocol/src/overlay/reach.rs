//! Finding the way to a member: through its relays, or past other nodes that answer at a ticket's addresses.

use std::sync::Arc;
use std::time::Duration;

use futures::future::{join_all, pending, select_ok};
use skep_coding::PublicKey;
use tokio::time::sleep;

use super::handshake;
use crate::JoinError;
use crate::call::Line;
use crate::context::Cx;
use crate::world::{DialError, Link, Underlay};

/// A direct address that works has usually answered by then, and no link to a relay is needed.
const RELAY_DELAY: Duration = Duration::from_millis(750);

/// Links to the member with `key`.
pub(crate) async fn member(cx: &Cx, key: PublicKey, underlays: Vec<Underlay>) -> Result<Arc<Line>, JoinError> {
    handshake::greet(cx, dial(cx, key, underlays).await?).await
}

pub(super) async fn dial(cx: &Cx, key: PublicKey, underlays: Vec<Underlay>) -> Result<Link, DialError> {
    with_relays(cx, &underlays, cx.world.transport.dial_key(key, underlays.clone())).await
}

/// Runs `dial`, and meanwhile links to the relays in `underlays`: a relay serves only those that it is linked with.
pub(crate) async fn with_relays<T>(cx: &Cx, underlays: &[Underlay], dial: impl Future<Output = T>) -> T {
    let transport = &cx.world.transport;
    let relays = transport.missing_relays(underlays);
    let link_relays = async {
        if !relays.is_empty() {
            sleep(RELAY_DELAY).await;
            let relays = transport.missing_relays(underlays).into_iter();
            join_all(relays.map(|relay| async move {
                let link = transport.dial_key(relay.key, relay.underlays).await?;
                handshake::greet(cx, link).await
            }))
            .await;
        }
        pending().await
    };
    tokio::select! {
        biased;
        outcome = dial => outcome,
        never = Box::pin(link_relays) => never,
    }
}

/// Runs `attempt` with all of a ticket's `contacts`, and if the first to answer refuses, with each by itself. A private
/// address may lead to a node of another network, wherever the ticket is used.
pub(super) async fn any_contact<T, F: Future<Output = Result<T, JoinError>>>(
    contacts: &[Underlay],
    attempt: impl Fn(Vec<Underlay>) -> F,
) -> Result<T, JoinError> {
    match attempt(contacts.to_vec()).await {
        Err(refusal) if contacts.len() > 1 && !matches!(refusal, JoinError::Unreachable(_)) => {
            let each = contacts.iter().map(|contact| Box::pin(attempt(vec![contact.clone()])));
            select_ok(each).await.map(|(reached, _)| reached).map_err(|_| refusal)
        }
        outcome => outcome,
    }
}
