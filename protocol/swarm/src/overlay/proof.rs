//! The proof that a node knows its network's secret.

use std::sync::Arc;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use skep_coding::PublicKey;
use skep_host::Network;
use skep_host::refusal::{field, malformed, refuse};
use skep_host::world::Link;
use skep_proto::wire::{Proof, Refusal, refusal::Reason};

use super::Membership;
use super::keyring::{self, Verdict};

/// The detail of a refusal. Only a node that proves a former secret hears it.
pub(super) const SUPERSEDED: &str = "superseded secret";
const MAC_BYTES: usize = 32;
/// Halfway through a rekey a node proves both the old secret and the new.
const MOST_MACS: usize = 2;

// The link has authenticated both keys, so a proof that names them in order is of no use to anyone else, and cannot be
// reflected.
fn mac(network_id: u64, secret: &[u8; 32], from: &PublicKey, to: &PublicKey) -> Hmac<Sha256> {
    let mut mac = Hmac::<Sha256>::new_from_slice(secret).expect("HMAC takes a key of any length");
    mac.update(b"skep-member-");
    mac.update(&network_id.to_be_bytes());
    mac.update(&from.compressed());
    mac.update(&to.compressed());
    mac
}

fn prove(network_id: u64, secrets: &[[u8; 32]], own: &PublicKey, link: &Link) -> Proof {
    let macs =
        secrets.iter().flat_map(|secret| mac(network_id, secret, own, &link.remote_key()).finalize().into_bytes());
    Proof { network_id, mac: field(&macs.collect::<Vec<u8>>()) }
}

/// For a node that has not started yet.
pub(super) fn with(network: &Network, own: &PublicKey, link: &Link) -> Proof {
    prove(network.id, &[network.secret], own, link)
}

pub(super) fn own(membership: &Membership, link: &Link) -> Proof {
    prove(membership.host.network.id, &membership.keyring.to_prove(link), &membership.host.key.public(), link)
}

pub(super) fn check(membership: &Arc<Membership>, link: &Link, proof: Option<&Proof>) -> Result<(), Refusal> {
    let proof = proof.ok_or_else(|| malformed("proof"))?;
    if proof.network_id != membership.host.network.id {
        return Err(refuse(Reason::OtherNetwork, "this node is in another network"));
    }
    let own = membership.host.key.public();
    let is_proved = |secret: &[u8; 32]| {
        let expected = mac(membership.host.network.id, secret, &link.remote_key(), &own);
        proof.mac.chunks(MAC_BYTES).take(MOST_MACS).any(|given| expected.clone().verify_slice(given).is_ok())
    };
    match keyring::judge(membership, link, is_proved) {
        Verdict::Member => Ok(()),
        Verdict::Superseded => Err(refuse(Reason::NotAMember, SUPERSEDED)),
        Verdict::Stranger => Err(refuse(Reason::NotAMember, "wrong secret")),
    }
}
