//! Whether shutting nodes out would take the last copy of a chunk with them.
//!
//! The overlays show which parts of the address space a node shares with nobody that stays, is in reach and is in sync.
//! Usually there are none. Only for such parts is the node asked what it stores, so a stolen one seldom has a say.

use std::collections::{BTreeSet, VecDeque};

use skep_coding::Overlay;
use skep_host::{Holding, LeaseId, Prefix};
use skep_proto::wire::ranges::Set;
use skep_proto::wire::{reply, request};

use super::findings::{Facts, Findings};
use super::{RekeyError, Rekeyer};
use crate::overlay::MemberChannel;
use crate::retrieval::{Query, locate};
use crate::sync;

/// Overlays that agree in many bits cut the space very finely. Past this, what is left counts as exposed.
const MOST_SPLITS: usize = 4096;

pub(super) async fn check(
    rekeyer: &Rekeyer,
    excluded: &BTreeSet<Overlay>,
    survey: &Findings,
) -> Result<(), RekeyError> {
    if let Some(follower) = survey.with(Facts::LEDGER_NEEDS).next() {
        return Err(RekeyError::LedgerNeeds(follower));
    }
    let copies = rekeyer.host.network.copies;
    let mut sharers: Vec<Overlay> = survey.with(Facts::MEMBER).filter(|at| !survey.of(at).has(Facts::FULL)).collect();
    // A full node's share passes to the next, if there is one.
    if sharers.len() < copies {
        sharers = survey.with(Facts::MEMBER).collect();
    }
    let stays = |overlay: &Overlay| survey.of(overlay).has(Facts::ANSWERED) && !excluded.contains(overlay);
    for holder in excluded.iter().copied().filter(|overlay| survey.of(overlay).has(Facts::MEMBER)) {
        let exposure = |trusted| Exposure::of(holder, &sharers, copies, |at| stays(at) && survey.of(at).has(trusted));
        let absent = |exposure: &Exposure| {
            exposure.sharers.iter().copied().filter(|at| !stays(at) && !excluded.contains(at)).collect()
        };
        let exposed = exposure(Facts::IN_SYNC);
        let channel = rekeyer.membership.view().channel_to(&holder).cloned();
        let has_last_copy = match channel {
            Some(channel) => has_last_copy(rekeyer, &channel, &exposed.parts, stays).await,
            None => None,
        };
        match has_last_copy {
            Some(true) => return Err(RekeyError::WouldLose { holder, absent: absent(&exposed) }),
            Some(false) => {}
            None => {
                let exposed = exposure(Facts::SETTLED);
                if !exposed.parts.is_empty() && survey.with(Facts::KNOWS_DATA).next().is_some() {
                    return Err(RekeyError::MayLose { holder, absent: absent(&exposed) });
                }
            }
        }
    }
    Ok(())
}

/// Whether the peer lists a chunk in `parts` that no member which `stays` has. `None` if it does not say.
async fn has_last_copy(
    rekeyer: &Rekeyer,
    channel: &MemberChannel,
    parts: &[Prefix],
    stays: impl Fn(&Overlay) -> bool,
) -> Option<bool> {
    for part in parts {
        let mut after: Option<Holding> = None;
        loop {
            let list = request::Body::List(sync::ranges(Set::Holdings, &[*part], after));
            let reply::Body::Listing(listing) = channel.call(list).await.ok()? else {
                return None;
            };
            let page = Holding::decode_all(&listing.holdings);
            let Some(last) = page.last() else { break };
            let mut addresses = Holding::addresses(&page);
            addresses.dedup();
            let found = locate(&rekeyer.retriever, &addresses, Query { thorough: true, ..Query::default() }).await;
            if found.iter().any(|found| !found.holders.iter().any(&stays)) {
                return Some(true);
            }
            // Each page must get further, so a liar can go on only for as long as the others have chunks.
            if after.is_some_and(|after| last.address <= after.address) {
                return None;
            }
            after = Some(Holding { lease: LeaseId([u8::MAX; 32]), ..*last });
        }
    }
    Some(false)
}

/// The part of a node's share that it has in common with no keeper.
#[derive(Default)]
struct Exposure {
    parts: Vec<Prefix>,
    /// The nodes that are among the nearest to some of it.
    sharers: BTreeSet<Overlay>,
}

/// A part of the space whose holders are being worked out.
struct Part {
    prefix: Prefix,
    /// They hold all of it.
    holders: Vec<Overlay>,
    /// The other holders are among these, which agree in the prefix's number of bits.
    candidates: Vec<Overlay>,
}

impl Exposure {
    fn of(node: Overlay, sharers: &[Overlay], copies: usize, is_keeper: impl Fn(&Overlay) -> bool) -> Exposure {
        let mut candidates = sharers.to_vec();
        if !candidates.contains(&node) {
            candidates.push(node);
        }
        let mut exposure = Exposure::default();
        let mut parts = VecDeque::from([Part { prefix: Prefix::ALL, holders: Vec::new(), candidates }]);
        let mut splits = 0;
        while let Some(Part { prefix, holders, candidates }) = parts.pop_front() {
            let places = (copies - holders.len()).min(candidates.len());
            let others: Vec<Overlay> = candidates.iter().copied().filter(|overlay| !is_keeper(overlay)).collect();
            let is_involved = holders.contains(&node) || candidates.contains(&node);
            if !is_involved || holders.iter().any(&is_keeper) || others.len() < places {
                continue;
            }
            let Some(halves) = prefix.halves().filter(|_| candidates.len() > places && splits < MOST_SPLITS) else {
                exposure.parts.push(prefix);
                exposure.sharers.extend(holders.into_iter().chain(others));
                continue;
            };
            splits += 1;
            for half in halves {
                let bit = |bytes: &[u8; 32]| bytes[prefix.bits() / 8] & (0x80 >> (prefix.bits() % 8));
                let is_near = |overlay: &&Overlay| bit(overlay.as_bytes()) == bit(half.first().as_bytes());
                let (near, far): (Vec<Overlay>, Vec<Overlay>) = candidates.iter().partition(is_near);
                parts.push_back(if near.len() >= places {
                    Part { prefix: half, holders: holders.clone(), candidates: near }
                } else {
                    Part { prefix: half, holders: [&holders[..], &near].concat(), candidates: far }
                });
            }
        }
        exposure
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use skep_coding::Address;

    use super::*;

    proptest! {
        #[test]
        fn an_address_is_exposed_exactly_if_the_node_and_no_keeper_is_among_its_nearest(
            nodes in prop::collection::btree_map(any::<u8>(), any::<bool>(), 1..24),
            copies in 1..5usize,
            pick in any::<prop::sample::Index>(),
        ) {
            let mut sharers: Vec<Overlay> = nodes.keys().map(|first| Overlay::from([*first; 32])).collect();
            let node = *pick.get(&sharers);
            let is_keeper = |overlay: &Overlay| *overlay != node && nodes[&overlay.as_bytes()[0]];
            let exposure = Exposure::of(node, &sharers, copies, is_keeper);
            for first in 0..=u8::MAX {
                let address = Address::from([first; 32]);
                sharers.sort_by_key(|overlay| overlay.distance(&address));
                let nearest = &sharers[..copies.min(sharers.len())];
                let is_exposed = nearest.contains(&node) && !nearest.iter().any(is_keeper);
                prop_assert_eq!(exposure.parts.iter().any(|part| part.contains(&address)), is_exposed);
            }
        }
    }

    #[test]
    fn overlays_mined_close_together_cost_bounded_work() {
        let mut twin = [0; 32];
        twin[12] = 1;
        let sharers = [Overlay::from([0; 32]), Overlay::from(twin)];
        let exposure = Exposure::of(sharers[0], &sharers, 1, |overlay| *overlay == sharers[1]);
        assert_eq!(exposure.parts.len(), MOST_SPLITS + 1);
    }
}
