//! Samples for the unit tests. Their ledger is a log with k = 4 and groups of 1000 bytes.

use skep_coding::SecretKey;
use skep_host::world::Compute;

use super::{Charter, Head, Keep, Kind, Position, Shape, StoredPart};

pub struct Inline;

impl Compute for Inline {
    fn spawn(&self, job: Box<dyn FnOnce() + Send>) {
        job();
    }
}

/// Key 1 is the owner's.
pub fn key(number: u8) -> SecretKey {
    SecretKey::from_bytes(&[number; 32]).unwrap()
}

pub fn charter() -> Charter {
    Charter::new(Kind::Log, Shape::new(4, 1000).unwrap(), 0, key(1).public(), [2; 32].into())
}

/// The head after `blocks` blocks, the last of which has the hash `[tip; 32]`.
pub fn head(blocks: u64, offset: u64, tip: u8) -> Head {
    Head::sign(&charter(), &key(1), Position { blocks, offset, tip: [tip; 32].into() }, [0; 32])
}

/// The part of a follower that has caught up with `head`.
pub fn stored_at(head: Head, keep: Keep) -> StoredPart {
    let groups = charter().group_of(head.end.offset);
    StoredPart { groups, checked: head.end, reached: Some(head), ..StoredPart::new(&charter(), keep) }
}
