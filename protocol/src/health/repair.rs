//! A repair that a user asks for. It does not wait for any grace period.

use serde::{Deserialize, Serialize};
use skep_coding::{Level, Reference};

use super::census::count_root;
use super::describe::{Claim, claims};
use super::mend::{Mender, Urgency};
use super::{Health, check};
use crate::context::Cx;
use crate::file::fetch_root;
use crate::push::Parcel;
use crate::retrieval::Caching;
use crate::{Mark, ReadError, UploadError};

/// What a repair did.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Repaired {
    /// Chunks and replicas that were pushed.
    pub chunks_repaired: u64,
    /// The file afterwards. `None` if replicas were published for a chunk that is not a readable file's root.
    pub health: Option<Health>,
}

/// Why a repair did not run to its end.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RepairError {
    /// There is nothing to start from.
    #[error(transparent)]
    Read(#[from] ReadError),
    /// What was rebuilt could not be stored.
    #[error("the rebuilt chunks could not be stored: {0}")]
    Push(#[from] UploadError),
    /// No committed upload keeps the root.
    #[error("no finished upload keeps this chunk: it was removed, or is still being uploaded")]
    Unclaimed,
    /// Replicas wrap only content-addressed chunks.
    #[error("this is a single-owner chunk, which the format gives no replicas")]
    SingleOwner,
}

pub(crate) async fn repair(cx: &Cx, reference: Reference, replicas: Option<Level>) -> Result<Repaired, RepairError> {
    let root = fetch_root(cx, reference.address, Level::Paranoid, Caching::Bypass).await.chunk;
    let root = root.map_err(ReadError::of_root)?;
    let mut claims = claims(cx, reference.address).await;
    if root.is_single_owner() {
        return Err(RepairError::SingleOwner);
    } else if claims.is_empty() {
        return Err(RepairError::Unclaimed);
    }
    let mut chunks_repaired = 0;
    // They go under the chunk's own leases, so that they go when it does.
    for Claim { lease, mark } in claims.iter_mut() {
        let Some(level) = replicas else { break };
        let mender = Mender { cx, lease, urgency: Urgency::Asked };
        // The higher mark has the watchers keep the new replicas too.
        let raised = mark.map(|mark| Mark { level: mark.level.max(level), ..mark });
        let counted = count_root(cx, reference.address, level, mender.query()).await;
        let mut parcels = mender.parcels(root.clone(), &counted, level, raised);
        if raised != *mark {
            parcels.insert(0, Parcel { mark: raised, ..root.clone().into() });
        }
        chunks_repaired += mender.push(parcels).await?;
        *mark = raised;
    }

    let is_root = |claim: &Claim| claim.mark.is_some_and(|mark| mark.encrypted == reference.key.is_some());
    if claims.iter().any(is_root) {
        claims.retain(is_root);
    } else if replicas.is_some() {
        return Ok(Repaired { chunks_repaired, health: None });
    } else if claims.iter().any(|claim| claim.mark.is_some()) {
        claims.clear();
    } else {
        // A tree that was sent chunk by chunk has no mark, and a lease for each chunk.
        claims.truncate(1);
    }
    for Claim { lease, mark } in &claims {
        let level = mark.map_or(Level::None, |mark| mark.level);
        chunks_repaired += Mender { cx, lease, urgency: Urgency::Asked }.mend(reference, level).await?.chunks;
    }
    Ok(Repaired { chunks_repaired, health: Some(check(cx, reference, false).await?) })
}
