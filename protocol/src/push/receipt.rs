//! A holder's signed word that a batch is on its disk.

use skep_coding::{Address, Overlay, keccak256};
use skep_proto::wire::Receipt;

use crate::Lease;
use crate::context::Context;
use crate::refusal::{field, join_addresses};

/// Enough for an encoded receipt with one address.
pub(super) const LONE_BYTES: usize = 192;

fn signed_message(cx: &Context, lease: &Lease, addresses: &[u8], nonce: &[u8]) -> Vec<u8> {
    let digest = keccak256(&[nonce, addresses]);
    [b"skep-receipt-".as_slice(), &cx.network.id.to_be_bytes(), &lease.id().0, &[lease.stage() as u8], &digest].concat()
}

pub(super) fn sign(cx: &Context, lease: &Lease, addresses: &[Address]) -> Receipt {
    let (addresses, nonce) = (join_addresses(addresses), field(&cx.identity.nonce));
    let signature = cx.identity.key.sign(&signed_message(cx, lease, &addresses, &nonce));
    Receipt { addresses, nonce, signature: field(signature.as_bytes()), holder: field(cx.overlay.as_bytes()) }
}

/// What this node tells itself, which needs no signature.
pub(super) fn unsigned(addresses: &[Address]) -> Receipt {
    Receipt { addresses: join_addresses(addresses), ..Receipt::default() }
}

/// The node that signed `receipt` for `lease`.
pub(super) fn signer(cx: &Context, lease: &Lease, receipt: &Receipt) -> Option<Overlay> {
    let nonce: [u8; 32] = receipt.nonce[..].try_into().ok()?;
    let message = signed_message(cx, lease, &receipt.addresses, &nonce);
    let key = cx.world.compute.recover(&message, &receipt.signature[..].try_into().ok()?)?;
    let overlay = Overlay::derive(&key.owner(), cx.network.id, &nonce);
    (receipt.holder[..] == overlay.as_bytes()[..]).then_some(overlay)
}

pub(super) fn addresses(receipt: &Receipt) -> impl Iterator<Item = Address> {
    receipt.addresses.as_chunks::<32>().0.iter().map(|address| Address::from(*address))
}
