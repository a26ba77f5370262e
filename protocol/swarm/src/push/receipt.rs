//! A holder's signed word that a batch is on its disk.

use skep_coding::{Address, Overlay, keccak256};
use skep_host::refusal::{field, join_addresses};
use skep_host::{Host, Lease};
use skep_proto::wire::Receipt;

/// Enough for an encoded receipt with one address.
pub(super) const LONE_BYTES: usize = 192;

fn signed_message(host: &Host, lease: &Lease, addresses: &[u8], nonce: &[u8]) -> Vec<u8> {
    let digest = keccak256(&[nonce, addresses]);
    [b"skep-receipt-".as_slice(), &host.network.id.to_be_bytes(), &lease.id().0, &[lease.stage() as u8], &digest]
        .concat()
}

pub(super) fn sign(host: &Host, lease: &Lease, addresses: &[Address]) -> Receipt {
    let addresses = join_addresses(addresses);
    let nonce = field(&host.nonce);
    let signature = host.key.sign(&signed_message(host, lease, &addresses, &nonce));
    Receipt { addresses, nonce, signature: field(signature.as_bytes()), holder: field(host.overlay.as_bytes()) }
}

/// What this node tells itself, which needs no signature.
pub(super) fn unsigned(addresses: &[Address]) -> Receipt {
    Receipt { addresses: join_addresses(addresses), ..Receipt::default() }
}

/// The node that signed `receipt` for `lease`.
pub(super) fn signer(host: &Host, lease: &Lease, receipt: &Receipt) -> Option<Overlay> {
    let nonce: [u8; 32] = receipt.nonce[..].try_into().ok()?;
    let message = signed_message(host, lease, &receipt.addresses, &nonce);
    let key = host.compute.recover(&message, &receipt.signature[..].try_into().ok()?)?;
    let overlay = Overlay::derive(&key.owner(), host.network.id, &nonce);
    (receipt.holder[..] == overlay.as_bytes()[..]).then_some(overlay)
}

pub(super) fn addresses(receipt: &Receipt) -> impl Iterator<Item = Address> {
    receipt.addresses.as_chunks::<32>().0.iter().map(|address| Address::from(*address))
}
