//! Drops old versions when their time is up. That reaches every device, so neither a clock that leaps nor an old copy of
//! the settings must cause it.

use skep_host::world::{Note, Shelf};

use super::error::Result;
use super::state::{Core, State};
use super::trash_clock::TrashClock;

pub(super) const TRASH_CLOCK: Shelf = Shelf("drive-expiry");

impl TrashClock {
    pub fn note(&self) -> Note {
        Note { shelf: TRASH_CLOCK, key: vec![0], value: Some(self.encode()) }
    }
}

impl State {
    /// Whether this device has all that some other one had in this run.
    fn is_up_to_date(&self) -> bool {
        self.mates.is_empty() || self.mates.values().any(|mate| mate.has_told && self.seen.includes(&mate.seen))
    }
}

impl Core {
    pub(super) async fn expire(&self) -> Result<()> {
        let note = {
            let state = &mut *self.state.lock();
            self.trash_secs(state);
            state.trash_clock.note()
        };
        self.host.notebook.write(vec![note]).await?;
        if !self.state.lock().is_up_to_date() {
            return Ok(());
        }
        self.edit(&[], |editor| {
            let oldest = editor.trash_secs.saturating_sub(editor.tree.retention().as_secs());
            let stale = editor.tree.records().filter(|record| record.past.iter().any(|past| past.noticed < oldest));
            for id in stale.map(|record| record.id).collect::<Vec<_>>() {
                editor.change(id, false, |record, _| record.past.retain(|past| past.noticed >= oldest));
            }
            Ok(())
        })
        .await
    }
}
