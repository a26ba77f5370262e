//! A tree that is made of any records that a paired device may send.

use skep_coding::SecretKey;

use super::clock::Dot;
use super::codec::{put_record, read_records};
use super::edit::Pen;
use super::record::ItemId;
use super::state::State;
use super::view::Folder;

/// Merges the records, and looks at all that they make.
pub fn records(bytes: &[u8]) {
    let (Some(records), Ok(key)) = (read_records(bytes), SecretKey::from_bytes(&[1; 32])) else { return };
    let mut state = State::new(key.public(), Pen { last: Dot { writer: 1, count: 0 }, author: [0; 16] });
    records.iter().for_each(|record| state.merge(record, 0));
    state.replan();
    state.tree.walk(Folder(vec![ItemId::ROOT]), Vec::new(), |_, item| _ = state.tree.whereabouts(item));
    let _ = state.tree.old_versions(b"", &state.trash_clock);
    for record in state.tree.records() {
        let mut stored = Vec::new();
        put_record(&mut stored, record);
        assert!(read_records(&stored).is_some(), "a merged record could not be loaded again");
    }
}
