//! One run of a resumable upload.
//!
//! Each run has a lease of its own, and takes over by offers what the earlier ones stored. Theirs are released when it
//! finishes. Going on under the old lease would save those writes, but would commit chunks of a file that has since
//! changed, and trust holders to have kept what they may have reclaimed.

use std::collections::BTreeSet;
use std::sync::Arc;

use sha2::{Digest, Sha256};
use skep_coding::{Address, Overlay, keccak256};
use skep_host::LeaseId;
use skep_host::refusal::field;
use skep_host::world::Note;
use skep_proto::offer::{self, Suspended};

use super::suspended::{self, Uploads};
use super::{Resume, Uploader, journal};
use crate::UploadError;

/// Each costs the holders a record for every chunk. Two, so that a run which fails at once displaces nothing.
const EARLIER_RUNS: usize = 2;
/// Bounds the note. The leases of any further holders are not renewed.
const MOST_HOLDERS: usize = 1024;

pub(super) struct Run {
    id: Address,
    lease_id: LeaseId,
    secret: Vec<u8>,
    secrets_drawn: u64,
    chunks: u64,
    /// Of the addresses of those chunks.
    digest: Sha256,
    /// The earlier runs that this one has not yet been found to repeat.
    unmatched: Vec<offer::Run>,
    is_resumed: bool,
    is_other_version: bool,
}

/// How far a run has come once a step is placed.
pub(super) struct Checkpoint {
    id: Address,
    lease_id: LeaseId,
    chunks: u64,
    digest: [u8; 32],
}

impl Run {
    /// Any run that is still under way fails at its next step.
    pub async fn begin(uploader: &Arc<Uploader>, resume: Resume, name: String) -> Result<Run, UploadError> {
        let lease_id = journal::new_id(uploader);
        let fresh = Suspended { secret: field(&uploader.host.random::<32>()), ..Suspended::default() };
        let unix_secs = uploader.host.unix_secs();
        let version = field(resume.version.as_bytes());
        let begun = suspended::edit(uploader, move |mut uploads, edit| {
            let mut upload = Suspended { name, unix_secs, ..uploads.remove(&resume.id).unwrap_or(fresh) };
            suspended::make_room(&uploads, edit);
            let run = Run {
                id: resume.id,
                lease_id,
                secret: upload.secret.to_vec(),
                secrets_drawn: 0,
                chunks: 0,
                digest: Sha256::new(),
                unmatched: upload.runs.iter().filter(|run| run.chunks > 0).cloned().collect(),
                is_resumed: !upload.runs.is_empty(),
                is_other_version: upload.runs.iter().any(|run| run.version != version),
            };
            // Stable, so that of two that came equally far the older goes.
            upload.runs.sort_by_key(|run| run.chunks);
            upload.runs.drain(..upload.runs.len().saturating_sub(EARLIER_RUNS)).for_each(|run| edit.release(&run));
            upload.runs.push(offer::Run { lease_id: field(&lease_id.0), version, ..offer::Run::default() });
            edit.save(&resume.id, &upload);
            run
        });
        Ok(begun.await?)
    }

    pub fn lease_id(&self) -> LeaseId {
        self.lease_id
    }

    pub fn is_resumed(&self) -> bool {
        self.is_resumed
    }

    /// Whether an earlier run was of something else. Ask only once every chunk is counted.
    pub fn has_changed(&self) -> bool {
        self.is_other_version || !self.unmatched.is_empty()
    }

    /// One for each file and manifest node, so that equal files in a folder do not look equal.
    pub fn next_secret(&mut self) -> [u8; 32] {
        self.secrets_drawn += 1;
        keccak256(&[&self.secret, &self.secrets_drawn.to_be_bytes()])
    }

    pub fn count(&mut self, chunk: &Address) {
        self.chunks += 1;
        self.digest.update(chunk.as_bytes());
        self.unmatched.retain(|run| run.chunks != self.chunks || run.digest[..] != self.digest.clone().finalize()[..]);
    }

    pub fn checkpoint(&self) -> Checkpoint {
        let digest = self.digest.clone().finalize().into();
        Checkpoint { id: self.id, lease_id: self.lease_id, chunks: self.chunks, digest }
    }

    /// Lists the upload as `committed`, and frees what only the earlier runs keep.
    pub async fn finish(&self, uploader: &Arc<Uploader>, committed: Note) -> Result<(), UploadError> {
        let Run { id, lease_id, .. } = *self;
        let finished = suspended::edit(uploader, move |uploads, edit| {
            let mut upload = still_led_by(uploads, &id, lease_id)?;
            upload.runs.pop();
            edit.end(&id, &upload.runs);
            edit.note(committed);
            Ok(())
        });
        finished.await?
    }
}

impl Checkpoint {
    pub async fn record(self, uploader: &Arc<Uploader>, mut holders: BTreeSet<Overlay>) -> Result<(), UploadError> {
        let unix_secs = uploader.host.unix_secs();
        let recorded = suspended::edit(uploader, move |uploads, edit| {
            let mut upload = still_led_by(uploads, &self.id, self.lease_id)?;
            // Steps may end out of order.
            if let Some(run) = upload.runs.last_mut().filter(|run| run.chunks < self.chunks) {
                run.chunks = self.chunks;
                run.digest = field(&self.digest);
            }
            holders.extend(suspended::holders(&upload));
            upload.holders = holders.iter().take(MOST_HOLDERS).flat_map(|holder| *holder.as_bytes()).collect();
            upload.unix_secs = unix_secs;
            edit.save(&self.id, &upload);
            Ok(())
        });
        recorded.await?
    }
}

/// The upload `id`, if no run has begun since the one under `lease_id`.
fn still_led_by(mut uploads: Uploads, id: &Address, lease_id: LeaseId) -> Result<Suspended, UploadError> {
    let is_last = |upload: &Suspended| upload.runs.last().and_then(suspended::lease_id) == Some(lease_id);
    uploads.remove(id).filter(is_last).ok_or(UploadError::Superseded)
}
