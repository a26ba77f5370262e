//! A tree that is made of any records that a paired device may send.

use std::sync::Arc;

use skep_coding::SecretKey;

use super::state::State;
use super::tree::{Clock, Folder, put_record, read_records};

/// Merges the records, and looks at all that they make.
pub fn records(bytes: &[u8]) {
    let Some(records) = read_records(bytes) else { return };
    let Ok(key) = SecretKey::from_bytes(&[1; 32]) else { return };
    let mut state = State::new(key.public(), 1, 0, Arc::default());
    state.merge(&records, &Clock::default(), 0);
    state.replan();
    state.tree.walk(Folder::root(), |_, item| _ = state.tree.whereabouts(item));
    let _ = state.tree.old_versions(b"", 0);
    for record in state.tree.records() {
        let mut stored = Vec::new();
        put_record(&mut stored, record);
        assert!(read_records(&stored).is_some(), "a merged record could not be loaded again");
    }
}
