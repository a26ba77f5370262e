//! This node's uploads as its user thinks of them: a tree that came chunk by chunk is one entry.

use std::collections::BTreeMap;

use skep_coding::Address;
use skep_host::world::StoreError;

use super::{UploadEntry, Uploader, journal, pieces, pool, references};

const PAGE_ENTRIES: usize = 256;

/// Up to `limit` entries in the order of their root addresses, starting after `after`.
pub(crate) async fn list(
    uploader: &Uploader,
    mut after: Option<Address>,
    limit: usize,
) -> Result<Vec<UploadEntry>, StoreError> {
    references::flush(uploader).await;
    let mut entries = Vec::new();
    while entries.len() < limit {
        let sources =
            [pool::list(uploader, after, PAGE_ENTRIES).await?, journal::list(uploader, after, PAGE_ENTRIES).await?];
        let full = sources.iter().filter(|source| source.len() == PAGE_ENTRIES);
        // Beyond the end of a full page, its source has not been heard.
        let end = full.filter_map(|source| source.last()).map(|last| last.reference.address).min();
        let mut page: BTreeMap<Address, UploadEntry> =
            sources.into_iter().flatten().map(|entry| (entry.reference.address, entry)).collect();
        page.retain(|address, _| end.is_none_or(|end| *address <= end));
        let bare = page.iter().filter(|(_, entry)| entry.lone_chunk).map(|(address, _)| *address).collect();
        let pieces = pieces::wholes(uploader, &bare).await?;
        let anchors = pool::anchors(uploader, &bare).await?;
        page.retain(|address, _| !pieces.contains_key(address) && !anchors.contains(address));
        entries.extend(page.into_values());
        after = end;
        if end.is_none() {
            break;
        }
    }
    entries.truncate(limit);
    Ok(entries)
}
