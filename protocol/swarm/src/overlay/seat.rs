//! How a newcomer picks its overlay: it mines its nonce into the shortest empty prefix, which spreads the load evenly.
//!
//! It first surveys one neighbourhood, which in a small network is all of it. It then reserves a prefix. Every reservation
//! travels to the node nearest address zero and is noted all along the way, so two that are made at once meet.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use skep_coding::{Address, Overlay, SecretKey, keccak256};
use skep_host::channel::CloseOnDrop;
use skep_host::refusal::{field, onward, word};
use skep_host::world::{Link, Transport, Underlay};
use skep_host::{Network, Prefix};
use skep_proto::limits;
use skep_proto::wire::{Refusal, Seat, Seating, reply, request};
use tokio::time::Instant;

use super::{Membership, handshake, proof, reach};
use crate::JoinError;

/// By then the newcomer is in its neighbours' tables, or has given up.
const RESERVATION_LIFE: Duration = Duration::from_secs(60);
const MOST_RESERVATIONS: usize = 4096;
/// Each refusal names everyone in the way, so a few rounds settle even a crowd.
const ROUNDS: usize = 64;
/// Mining takes 2^bits hashes. This many spread a million nodes.
const MOST_BITS: usize = 20;

/// A node's key, and the nonce that places it in the address space.
#[derive(Clone)]
pub struct Identity {
    /// Signs its record, leases and receipts.
    pub key: SecretKey,
    /// Goes into its overlay.
    pub nonce: [u8; 32],
}

impl Identity {
    /// Finds a nonce that puts the overlay inside `prefix`, in about 2^bits hashes.
    pub fn mine(key: SecretKey, network_id: u64, prefix: Prefix) -> Identity {
        let owner = key.public().owner();
        let mut nonce = [0; 32];
        let mut attempt = 0u64;
        while !prefix.contains(&Overlay::derive(&owner, network_id, &nonce).position()) {
            attempt += 1;
            nonce[24..].copy_from_slice(&attempt.to_be_bytes());
        }
        Identity { key, nonce }
    }

    /// Asks the member at `contacts` where the network is thinnest, and mines a nonce for that place.
    pub async fn seek(
        key: SecretKey,
        network: &Network,
        contacts: &[Underlay],
        transport: &dyn Transport,
    ) -> Result<Identity, JoinError> {
        let near = Address::from(keccak256(&[&key.public().compressed()]));
        let survey = |link: &Link| Seat {
            proof: Some(proof::with(network, &key.public(), link)),
            near: field(near.as_bytes()),
            hops_left: limits::HOPS,
            ..Seat::default()
        };
        let surveying = reach::any_contact(contacts, |underlays| async {
            let link = transport.dial_briefly(underlays).await?;
            let _close = CloseOnDrop(Some(link.clone()));
            Ok(Surveyed { region: ask(&link, survey(&link)).await?, link, _close })
        });
        let Surveyed { region: Region { mut taken, depth }, link, _close } = surveying.await?;
        let region = Prefix::of(&near, depth.min(MOST_BITS));
        let mut rounds = 0;
        loop {
            let prefix = shortest_empty(region, &taken, &near);
            let identity = Identity::mine(key.clone(), network.id, prefix);
            let overlay = field(identity.overlay(network.id).as_bytes());
            let rivals = ask(&link, Seat { overlay, prefix_bits: prefix.bits() as u32, ..survey(&link) }).await?.taken;
            rounds += 1;
            // A crowded place costs balance, not correctness.
            if rivals.is_empty() || rounds == ROUNDS {
                return Ok(identity);
            }
            taken.extend(rivals);
        }
    }

    /// The node's address in network `network_id`.
    pub fn overlay(&self, network_id: u64) -> Overlay {
        Overlay::derive(&self.key.public().owner(), network_id, &self.nonce)
    }
}

/// The overlays that are in use or reserved inside a prefix of `depth` bits.
struct Region {
    taken: Vec<Overlay>,
    depth: usize,
}

struct Surveyed {
    region: Region,
    link: Link,
    _close: CloseOnDrop,
}

async fn ask(link: &Link, seat: Seat) -> Result<Region, JoinError> {
    let reply::Body::Seating(seating) = handshake::exchange(link, request::Body::Seat(seat)).await? else {
        return Err(JoinError::OtherVersion);
    };
    let overlays = seating.overlays.iter().take(limits::LISTED_PEERS).map(|bytes| word(bytes, "overlay"));
    Ok(Region { taken: overlays.collect::<Result<_, _>>()?, depth: seating.depth as usize })
}

/// Of equally short ones, the nearest to `near`, so that newcomers seldom want the same.
fn shortest_empty(region: Prefix, taken: &[Overlay], near: &Address) -> Prefix {
    let inside: Vec<Overlay> = taken.iter().copied().filter(|overlay| region.contains(&overlay.position())).collect();
    let Some(halves) = region.halves().filter(|_| !inside.is_empty() && region.bits() < MOST_BITS) else {
        return region;
    };
    let [low, high] = halves.map(|half| shortest_empty(half, &inside, near));
    std::cmp::min_by_key(low, high, |prefix| (prefix.bits(), Overlay::from(*prefix.first().as_bytes()).distance(near)))
}

#[derive(Default)]
pub(super) struct Reservations(VecDeque<(Instant, Overlay)>);

impl Reservations {
    fn current(&mut self) -> impl Iterator<Item = Overlay> {
        while self.0.len() > MOST_RESERVATIONS
            || self.0.front().is_some_and(|(made, _)| made.elapsed() > RESERVATION_LIFE)
        {
            self.0.pop_front();
        }
        self.0.iter().map(|(_, overlay)| *overlay)
    }
}

pub(crate) async fn answer(membership: &Arc<Membership>, link: &Link, seat: Seat) -> Result<Seating, Refusal> {
    proof::check(membership, link, seat.proof.as_ref())?;
    handshake::refuse_if_light(membership)?;
    let view = membership.view();
    let listing = |reservations: &mut Reservations, prefix: Prefix, asker: Option<Overlay>| {
        let known = view.nodes.iter().map(|node| node.overlay).chain(reservations.current());
        let inside = known.filter(|overlay| prefix.contains(&overlay.position()) && Some(*overlay) != asker);
        let overlays = inside.take(limits::LISTED_PEERS).map(|overlay| field(overlay.as_bytes())).collect();
        Seating { overlays, depth: prefix.bits() as u32 }
    };
    if seat.overlay.is_empty() {
        let near: Address = word(&seat.near, "address")?;
        if !view.covers(&near)
            && let Some(seating) = relay(membership, &near, seat).await
        {
            return Ok(seating);
        }
        return Ok(listing(&mut membership.reservations.lock(), Prefix::of(&near, view.depth), None));
    }

    let wanted: Overlay = word(&seat.overlay, "overlay")?;
    {
        let mut reservations = membership.reservations.lock();
        let rivals =
            listing(&mut reservations, Prefix::of(&wanted.position(), seat.prefix_bits as usize), Some(wanted));
        if !rivals.overlays.is_empty() {
            return Ok(rivals);
        }
        reservations.0.push_back((Instant::now(), wanted));
    }
    let verdict = relay(membership, &Prefix::ALL.first(), seat).await.unwrap_or_default();
    if !verdict.overlays.is_empty() {
        membership.reservations.lock().0.retain(|(_, overlay)| *overlay != wanted);
    }
    Ok(verdict)
}

async fn relay(membership: &Membership, towards: &Address, seat: Seat) -> Option<Seating> {
    let channel = membership.view().nearer(towards, |_| false).filter(|_| seat.hops_left > 0)?.channel()?.clone();
    let proof = Some(proof::own(membership, &channel.link));
    let seat = Seat { proof, hops_left: onward(seat.hops_left), ..seat };
    match channel.call(request::Body::Seat(seat)).await {
        Ok(reply::Body::Seating(mut seating)) => {
            seating.overlays.truncate(limits::LISTED_PEERS);
            Some(seating)
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shortest_empty_prefix_is_chosen() {
        let near = Address::from([0; 32]);
        let empty = |firsts: &[u8]| {
            let taken: Vec<Overlay> = firsts.iter().map(|first| Overlay::from([*first; 32])).collect();
            shortest_empty(Prefix::ALL, &taken, &near).to_string()
        };
        assert_eq!(empty(&[]), "");
        assert_eq!(empty(&[0x00]), "1");
        assert_eq!(empty(&[0x00, 0x40, 0xc0]), "10");
        assert_eq!(empty(&[0x00, 0x40, 0x80, 0xc0]), "001");
    }
}
