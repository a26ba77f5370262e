//! Sequence feeds: an owner's numbered single-owner chunks under one topic.

use crate::address::single_owner_address;
use crate::{Address, Chunk, Node, Owner, Reference, keccak256};

/// A feed's name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Feed {
    /// Who signs its updates.
    pub owner: Owner,
    /// Used as it is. By convention it is a 32-byte hash.
    pub topic: Vec<u8>,
}

impl Feed {
    /// The id under which update `index` is signed.
    pub fn update_id(&self, index: u64) -> [u8; 32] {
        keccak256(&[&self.topic, &index.to_be_bytes()])
    }

    /// Where update `index` is stored.
    pub fn update_address(&self, index: u64) -> Address {
        single_owner_address(&self.update_id(index), &self.owner)
    }

    /// The reference in `update`, if its payload has the length of the legacy form: a time, then a reference. Content
    /// of that length looks the same, so it is legacy only if the reference resolves.
    pub fn legacy_reference(update: &Chunk) -> Option<Reference> {
        let Node::Leaf(payload) = Node::parse(&update.wrapped()?, None).ok()? else { return None };
        payload.get(size_of::<u64>()..)?.try_into().ok()
    }
}
