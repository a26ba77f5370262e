//! The members on disk. A restarted node finds its peers by them, and one that is cut off knows that it is.

use prost::Message;
use skep_coding::Overlay;
use skep_host::world::{Note, Shelf, StoreError};
use skep_proto::notes;

use super::{Membership, record};

/// By overlay.
pub const MEMBERS: Shelf = Shelf("members");
/// One entry: the highest timestamp of this node's own records.
const OWN_RECORD: Shelf = Shelf("own-record");
/// More than the table ever holds.
const MOST_ENTRIES: usize = 16_384;

pub(crate) async fn load(membership: &Membership) -> Result<(), StoreError> {
    if let Some((_, value)) = membership.host.notebook.scan(OWN_RECORD, Vec::new(), 1).await?.pop() {
        membership.own_record.raise(value.try_into().map_or(0, u64::from_be_bytes));
    }
    let entries = membership.host.notebook.scan(MEMBERS, Vec::new(), MOST_ENTRIES).await?;
    membership.update(|table, now| {
        for (key, value) in entries {
            let Some((overlay, member)) = Overlay::try_from(&key[..]).ok().zip(notes::Member::decode(&value[..]).ok())
            else {
                tracing::warn!("skipping a damaged entry in the list of members");
                continue;
            };
            match member.record.as_ref().and_then(record::decode) {
                Some(record) => table.learn(record, Some(now), now),
                None => drop(table.departed.insert(overlay, member.departed_unix_secs)),
            }
        }
        table.unsaved.clear();
    });
    Ok(())
}

pub(crate) async fn save(membership: &Membership) -> Result<(), StoreError> {
    let mut saved_timestamp = membership.saving.lock().await;
    let (overlays, mut notes) = membership.update_quietly(|table, _| {
        let overlays = std::mem::take(&mut table.unsaved);
        let note = |overlay: &Overlay| {
            let record = table.members.get(overlay).map(|member| member.record.clone());
            let departed = table.departed.get(overlay).copied();
            let value = (record.is_some() || departed.is_some())
                .then(|| notes::Member { record, departed_unix_secs: departed.unwrap_or(0) }.encode_to_vec());
            Note { shelf: MEMBERS, key: overlay.as_bytes().to_vec(), value }
        };
        let notes: Vec<Note> = overlays.iter().map(note).collect();
        (overlays, notes)
    });
    let timestamp = membership.own_record.highest();
    if timestamp != *saved_timestamp {
        notes.push(Note { shelf: OWN_RECORD, key: Vec::new(), value: Some(timestamp.to_be_bytes().to_vec()) });
    }
    if notes.is_empty() {
        return Ok(());
    }
    let written = membership.host.notebook.write(notes).await;
    if written.is_ok() {
        *saved_timestamp = timestamp;
    } else {
        membership.update_quietly(|table, _| table.unsaved.extend(overlays));
    }
    written
}
