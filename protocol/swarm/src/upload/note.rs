//! What each upload leaves in the network, so that its owner's key alone can find it again.
//!
//! Both parts are ordinary chunks under the upload's lease, so they heal and go with it, on nodes of any release. The
//! *note* says what the upload is, and lies at an address that follows from the lease's id. The *index* is one of a few
//! chunks that only the owner can name, and the leases that keep those are its uploads.

use prost::Message;
use skep_coding::seal::NoteKey;
use skep_coding::{Address, Chunk, SecretKey, keccak256};
use skep_host::LeaseId;
use skep_proto::notes;

use crate::push::PushItem;

/// Enough to spread the work over several holders, and few enough to ask about at every start.
const INDEXES: u8 = 16;

fn content(payload: &[u8]) -> Chunk {
    let span = (payload.len() as u64).to_le_bytes();
    Chunk::content([&span, payload].concat().into()).expect("a note is far shorter than a chunk")
}

fn index(key: &SecretKey, number: u8) -> Chunk {
    content(&keccak256(&[b"skep-upload-index", &key.to_bytes(), &[number]]))
}

pub(crate) fn index_addresses(key: &SecretKey) -> Vec<Address> {
    (0..INDEXES).map(|number| index(key, number).address()).collect()
}

/// Where the note of `id` lies, and then its index.
pub fn addresses(key: &SecretKey, id: LeaseId) -> [Address; 2] {
    [id.note_address(), index(key, id.0[0] % INDEXES).address()]
}

/// The same bytes every time, so that sending them again is no conflict.
pub(crate) fn items(key: &SecretKey, id: LeaseId, upload: &notes::Upload) -> Vec<PushItem> {
    let text = notes::Upload { lease: Default::default(), ..upload.clone() }.encode_to_vec();
    let sealed = content(&NoteKey::new(&key.to_bytes()).seal(&id.0, &text));
    let note = Chunk::single_owner(key, &id.0, &sealed).expect("a node's key is not the replica key");
    vec![note.into(), index(key, id.0[0] % INDEXES).into()]
}

pub(super) fn open(key: &SecretKey, id: LeaseId, note: &Chunk) -> Option<notes::Upload> {
    let wrapped = note.wrapped()?;
    let (span, payload) = wrapped.bytes().split_first_chunk()?;
    // Trailing zeros do not count towards an address, so a holder may have added or dropped some.
    let mut sealed = payload.to_vec();
    sealed.resize(u16::try_from(u64::from_le_bytes(*span)).ok()?.into(), 0);
    notes::Upload::decode(&NoteKey::new(&key.to_bytes()).open(&id.0, &sealed)?[..]).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_its_owner_reads_a_note_and_only_under_its_own_lease() {
        let key = SecretKey::from_bytes(&[1; 32]).unwrap();
        let other_key = SecretKey::from_bytes(&[2; 32]).unwrap();
        let id = LeaseId::new(&key.public().owner(), [3; 12]);
        let other_id = LeaseId::new(&key.public().owner(), [4; 12]);
        let upload = notes::Upload { name: "🐝".repeat(255), reference: vec![7; 64].into(), ..Default::default() };
        let items = items(&key, id, &upload);
        assert_eq!([0, 1].map(|at| items[at].chunk.address()), addresses(&key, id));
        let note = &items[0].chunk;
        assert!(!note.bytes().windows(32).any(|window| window == [7; 32]));
        assert_eq!(open(&key, id, note), Some(upload));
        assert_eq!(open(&other_key, id, note), None);
        assert_eq!(open(&key, other_id, note), None);
    }
}
