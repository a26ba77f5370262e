//! Puts a file's bytes into new disk blocks, with a whole copy on disk at every moment.
//!
//! After a failed sync, writing the bytes again in place is not enough. ext4 takes them, syncs without an error, and
//! still reads zeros after the next mount, because the blocks stay marked as never written.

use bytes::Bytes;
use skep_host::world::{Files, StoreError};

use super::files::CRC_BYTES;
use crate::drive::content::GENERATION_BYTES;

/// Each file here is named after the one that it stands in for, and ends in a checksum.
const SPARES: &str = "drive/spare";

fn checksum(spare: &str, bytes: &[u8]) -> [u8; CRC_BYTES] {
    let mut crc = crc32fast::Hasher::new();
    crc.update(spare.as_bytes());
    crc.update(bytes);
    crc.finalize().to_be_bytes()
}

pub async fn write_synced(files: &dyn Files, path: &str, bytes: Bytes) -> Result<(), StoreError> {
    files.write(path, 0, bytes).await?;
    files.sync(vec![path.into()]).await
}

async fn write_anew(files: &dyn Files, path: &str, bytes: Bytes) -> Result<(), StoreError> {
    files.remove(path).await?;
    write_synced(files, path, bytes).await
}

/// Returns once `bytes` are on disk as the file at `path`.
pub async fn renew(files: &dyn Files, path: &str, bytes: Bytes) -> Result<(), StoreError> {
    let spare = format!("{SPARES}/{}", path.replace('/', "-"));
    match write_anew(files, &spare, [&bytes[..], &checksum(&spare, &bytes)].concat().into()).await {
        Ok(()) => write_anew(files, path, bytes).await?,
        // Without a spare the file must not be removed.
        Err(StoreError::Full) => write_synced(files, path, bytes).await?,
        Err(error) => return Err(error),
    }
    files.remove(&spare).await
}

/// Finishes what [`renew`] was doing when the last run ended.
pub async fn restore_spares(files: &dyn Files) -> Result<(), StoreError> {
    for file in files.list(SPARES).await? {
        let spare = format!("{SPARES}/{}", file.name);
        let stored = files.read(&spare, 0, 2 * GENERATION_BYTES).await?;
        if let Some((bytes, _)) = stored.split_last_chunk().filter(|(bytes, sum)| checksum(&spare, bytes) == **sum) {
            write_anew(files, &file.name.replace('-', "/"), stored.slice_ref(bytes)).await?;
        }
        files.remove(&spare).await?;
    }
    Ok(())
}
