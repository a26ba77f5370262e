//! The proof that a node knows its network's secret.

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use skep_coding::PublicKey;
use skep_proto::wire::{Proof, Refusal, refusal::Reason};

use crate::Network;
use crate::context::Context;
use crate::refusal::{field, malformed, refuse};
use crate::world::Link;

// The link has authenticated both keys, so a proof that names them in order is of no use to anyone else, and cannot be
// reflected.
fn mac(network: &Network, from: &PublicKey, to: &PublicKey) -> Hmac<Sha256> {
    let mut mac = Hmac::<Sha256>::new_from_slice(&network.secret).expect("HMAC takes a key of any length");
    mac.update(b"skep-member-");
    mac.update(&network.id.to_be_bytes());
    mac.update(&from.compressed());
    mac.update(&to.compressed());
    mac
}

/// For a node that has not started yet.
pub(super) fn with(network: &Network, own: &PublicKey, link: &Link) -> Proof {
    Proof { network_id: network.id, mac: field(&mac(network, own, &link.remote_key()).finalize().into_bytes()) }
}

pub(super) fn own(cx: &Context, link: &Link) -> Proof {
    with(&cx.network, &cx.identity.key.public(), link)
}

pub(super) fn check(cx: &Context, link: &Link, proof: Option<&Proof>) -> Result<(), Refusal> {
    let proof = proof.ok_or_else(|| malformed("proof"))?;
    if proof.network_id != cx.network.id {
        return Err(refuse(Reason::OtherNetwork, "this node is in another network"));
    }
    let expected = mac(&cx.network, &link.remote_key(), &cx.identity.key.public());
    expected.verify_slice(&proof.mac).map_err(|_| refuse(Reason::NotAMember, "wrong secret"))
}
