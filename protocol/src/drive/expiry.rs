//! Drops old versions when their time is up. That reaches every device, so a clock that leaps must not cause it.

use std::sync::Arc;

use super::error::Result;
use super::record::Record;
use super::state::{Core, State};
use crate::world::{Note, Shelf};

/// The time of the last look.
const LOOKED: Shelf = Shelf("drive-expiry");
/// A longer gap between two looks may be a clock that was set, and does not count.
const LONGEST_GAP_SECS: u64 = 2 * 24 * 3600;

impl State {
    fn with_past(&self) -> Vec<Arc<Record>> {
        self.tree.records().filter(|record| !record.past.is_empty()).cloned().collect()
    }

    fn postpone(&mut self, secs: u64, now_secs: u64) {
        for mut record in self.with_past() {
            let past = &mut Arc::make_mut(&mut record).past;
            past.iter_mut().for_each(|past| past.noticed = past.noticed.saturating_add(secs).min(now_secs));
            self.unsaved.insert(record.id);
            self.tree.set(record);
        }
    }
}

impl Core {
    pub(super) async fn expire(&self) -> Result<()> {
        let (notebook, now) = (&self.cx.world.notebook, self.now_secs());
        let noted = notebook.scan(LOOKED, Vec::new(), 1).await?.pop();
        let last = noted.and_then(|(_, value)| value.try_into().ok()).map_or(now, u64::from_be_bytes);
        let note = || notebook.write(vec![Note { shelf: LOOKED, key: vec![0], value: Some(now.to_be_bytes().into()) }]);
        // In these orders, a crash between the two writes only keeps old versions longer.
        if now < last {
            note().await?;
        }
        if now < last || now - last > LONGEST_GAP_SECS {
            self.state.lock().postpone(now.saturating_sub(last), now);
            self.flush().await?;
        }
        note().await?;
        self.edit(&[], |editor| {
            let oldest = now.saturating_sub(editor.tree.retention().as_secs());
            let stale = editor.tree.records().filter(|record| record.past.iter().any(|past| past.noticed < oldest));
            for id in stale.map(|record| record.id).collect::<Vec<_>>() {
                editor.change(id, false, |record, _| record.past.retain(|past| past.noticed >= oldest));
            }
            Ok(())
        })
        .await
    }
}
