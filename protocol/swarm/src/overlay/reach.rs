//! Finding the way to a member: through its relays, or past other nodes that answer at a ticket's addresses.

use std::sync::Arc;
use std::time::Duration;

use futures::future::{join_all, select_ok};
use skep_coding::PublicKey;
use skep_host::members::Members;
use skep_host::world::{DialError, Link, Underlay};
use tokio::time::sleep;

use super::{Membership, handshake};
use crate::JoinError;

/// A direct address that works has usually answered by then, and no link to a relay is needed.
const RELAY_DELAY: Duration = Duration::from_millis(750);

pub(super) async fn dial(
    membership: &Arc<Membership>,
    key: PublicKey,
    underlays: Vec<Underlay>,
) -> Result<Link, DialError> {
    <dyn Members>::with_relays(
        membership.clone(),
        &underlays,
        membership.host.transport.dial_key(key, underlays.clone()),
    )
    .await
}

pub(super) async fn link_relays(membership: &Arc<Membership>, underlays: &[Underlay]) {
    let transport = &membership.host.transport;
    if !transport.missing_relays(underlays).is_empty() {
        sleep(RELAY_DELAY).await;
        join_all(transport.missing_relays(underlays).into_iter().map(|relay| async move {
            let link = transport.dial_key(relay.key, relay.underlays).await?;
            handshake::greet(membership, link).await
        }))
        .await;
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
