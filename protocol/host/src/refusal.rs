//! Saying no to a peer, and reading the fields of its requests.

use bytes::Bytes;
use skep_coding::Address;
use skep_proto::limits;
use skep_proto::wire::{Refusal, refusal::Reason};

use crate::world::StoreError;

pub fn refuse(reason: Reason, detail: impl Into<String>) -> Refusal {
    Refusal { reason: reason.into(), detail: detail.into() }
}

pub fn malformed(what: &str) -> Refusal {
    refuse(Reason::Malformed, format!("malformed {what}"))
}

pub fn unsupported() -> Refusal {
    refuse(Reason::Unsupported, "this release does not know that request")
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Refusal {
        refuse(if error == StoreError::Full { Reason::Full } else { Reason::Other }, error.to_string())
    }
}

/// A peer's words, made safe for a log or a terminal.
pub fn printable(text: &str) -> String {
    text.chars().take(200).map(|c| if c.is_ascii_graphic() { c } else { ' ' }).collect()
}

/// A 32-byte field.
pub fn word<T: From<[u8; 32]>>(bytes: &[u8], what: &str) -> Result<T, Refusal> {
    <[u8; 32]>::try_from(bytes).map(T::from).map_err(|_| malformed(what))
}

pub fn bounded<'a, T>(list: &'a [T], limit: usize, what: &str) -> Result<&'a [T], Refusal> {
    if list.len() > limit {
        return Err(refuse(Reason::Malformed, format!("more than {limit} {what}")));
    }
    Ok(list)
}

pub fn addresses(list: &[Bytes]) -> Result<Vec<Address>, Refusal> {
    bounded(list, limits::BATCH_CHUNKS, "addresses")?.iter().map(|bytes| word(bytes, "address")).collect()
}

pub fn field(bytes: &[u8]) -> Bytes {
    Bytes::copy_from_slice(bytes)
}

/// The fields for a list of addresses, all in one allocation.
pub fn address_fields<'a>(addresses: impl IntoIterator<Item = &'a Address>) -> Vec<Bytes> {
    let joined = join_addresses(addresses);
    (0..joined.len()).step_by(32).map(|start| joined.slice(start..start + 32)).collect()
}

pub fn join_addresses<'a>(addresses: impl IntoIterator<Item = &'a Address>) -> Bytes {
    addresses.into_iter().map(|address| *address.as_bytes()).collect::<Vec<_>>().into_flattened().into()
}

/// What a relay may spend on a request that arrived with `hops_left`.
pub fn onward(hops_left: u32) -> u32 {
    hops_left.min(limits::HOPS).saturating_sub(1)
}
