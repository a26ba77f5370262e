//! The two well-known keys that sign replicas. A chunk is checked against them, so they lie below [`crate::replica`].

use std::sync::LazyLock;

use crate::address::single_owner_address;
use crate::{Address, SecretKey};

/// Bee's key. Everyone knows it, so anyone can make replicas and work out where they are.
pub(crate) static CONTENT_KEY: LazyLock<SecretKey> = LazyLock::new(|| well_known(1));
/// Bee's key may wrap only the content that an id names. A single-owner chunk's address says nothing of its content, so
/// its replicas, which are Skep's own, use this one. To Bee they are ordinary single-owner chunks.
pub(crate) static SINGLE_OWNER_KEY: LazyLock<SecretKey> = LazyLock::new(|| well_known(2));

fn well_known(first_byte: u8) -> SecretKey {
    let mut bytes = [0; 32];
    bytes[0] = first_byte;
    SecretKey::from_bytes(&bytes).expect("a small multiple of 2^248 is a valid scalar")
}

/// The replica key that has `address` under `id`, if either does.
pub(crate) fn key_at(address: &Address, id: &[u8]) -> Option<&'static SecretKey> {
    let keys = [&*CONTENT_KEY, &*SINGLE_OWNER_KEY];
    keys.into_iter().find(|key| single_owner_address(id, &key.public().owner()) == *address)
}
