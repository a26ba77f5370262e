//! Puts a file's bytes into new disk blocks, with a whole copy on disk at every moment.
//!
//! After a failed sync, writing the bytes again in place is not enough. ext4 takes them, syncs without an error, and
//! still reads zeros after the next mount, because the blocks stay marked as never written.

use bytes::Bytes;
use skep_host::world::StoreError;

use super::content::GENERATION_BYTES;
use super::vault::{CRC_BYTES, Vault};

/// Each file here is named after the one that it stands in for, and ends in a checksum.
const SPARES: &str = "drive/spare";

fn checksum(spare: &str, bytes: &[u8]) -> [u8; CRC_BYTES] {
    let mut crc = crc32fast::Hasher::new();
    crc.update(spare.as_bytes());
    crc.update(bytes);
    crc.finalize().to_be_bytes()
}

impl Vault {
    async fn write_synced(&self, path: &str, bytes: Bytes) -> Result<(), StoreError> {
        self.files.write(path, 0, bytes).await?;
        self.files.sync(vec![path.into()]).await
    }

    async fn write_anew(&self, path: &str, bytes: Bytes) -> Result<(), StoreError> {
        self.files.remove(path).await?;
        self.write_synced(path, bytes).await
    }

    /// Returns once `bytes` are on disk as the file at `path`.
    pub async fn renew(&self, path: &str, bytes: Bytes) -> Result<(), StoreError> {
        let spare = format!("{SPARES}/{}", path.replace('/', "-"));
        match self.write_anew(&spare, [&bytes[..], &checksum(&spare, &bytes)].concat().into()).await {
            Ok(()) => self.write_anew(path, bytes).await?,
            // Without a spare the file must not be removed.
            Err(StoreError::Full) => self.write_synced(path, bytes).await?,
            Err(error) => return Err(error),
        }
        self.files.remove(&spare).await
    }

    /// Finishes what [`Vault::renew`] was doing when the last run ended.
    pub async fn restore_spares(&self) -> Result<(), StoreError> {
        for file in self.files.list(SPARES).await? {
            let spare = format!("{SPARES}/{}", file.name);
            let stored = self.files.read(&spare, 0, 2 * GENERATION_BYTES).await?;
            if let Some((bytes, _)) = stored.split_last_chunk().filter(|(bytes, sum)| checksum(&spare, bytes) == **sum)
            {
                self.write_anew(&file.name.replace('-', "/"), stored.slice_ref(bytes)).await?;
            }
            self.files.remove(&spare).await?;
        }
        Ok(())
    }
}
