//! A repair that a user asks for. It does not wait for any grace period.

use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use skep_coding::{Chunk, Level, Reference};

use super::census::count_root;
use super::check::check_trees;
use super::describe::{Claim, claims, highest_level};
use super::mend::{Mender, Urgency};
use super::{Health, Query, State, check, trees};
use crate::context::Cx;
use crate::file::fetch_root;
use crate::push::Parcel;
use crate::retrieval::Caching;
use crate::{Mark, ReadError, UploadError};

const TREES_AT_ONCE: usize = 32;

/// What a repair did.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Repaired {
    /// Chunks and replicas that were pushed.
    pub chunks_repaired: u64,
    /// The file afterwards. `None` if replicas were published for a chunk that is not a readable file's root.
    pub health: Option<Health>,
}

/// Why a repair or a pin did not run to its end.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RepairError {
    /// There is nothing to start from.
    #[error(transparent)]
    Read(#[from] ReadError),
    /// What was rebuilt could not be stored.
    #[error("the chunks could not be stored: {0}")]
    Push(#[from] UploadError),
    /// No committed upload keeps the root.
    #[error("no finished upload keeps this chunk: it was removed, or is still being uploaded")]
    Unclaimed,
    /// A single-owner chunk gets its replicas when it is uploaded.
    #[error("this is a single-owner chunk; upload it again with a higher level to give it more replicas")]
    SingleOwner,
}

pub(crate) async fn repair(cx: &Cx, reference: Reference, replicas: Option<Level>) -> Result<Repaired, RepairError> {
    let root = fetch_root(cx, reference.address, Level::Paranoid, Caching::Bypass).await.chunk;
    let root = root.map_err(ReadError::of_root)?;
    let mut claims = claims(cx, reference.address).await;
    if root.is_single_owner() && replicas.is_some() {
        return Err(RepairError::SingleOwner);
    } else if claims.is_empty() {
        return Err(RepairError::Unclaimed);
    }
    let mut chunks_repaired = match replicas {
        Some(level) => publish_replicas(cx, &root, &mut claims, level).await?,
        None => 0,
    };

    if replicas.is_some() && !claims.iter().any(|claim| claim.roots(&reference)) {
        return Ok(Repaired { chunks_repaired, health: None });
    }
    let level = highest_level(&claims);
    chunks_repaired += mend_claimed(cx, reference, claims).await?;
    let mut batches = trees::below(cx, reference).await;
    while let Some(batch) = batches.try_next().await? {
        let healths = check_trees(cx, &batch, level, Query::default()).await;
        let damaged = batch
            .into_iter()
            .zip(healths)
            .filter(|(_, health)| health.as_ref().is_ok_and(|health| health.state != State::Healthy));
        let mend = |tree: Reference| async move {
            mend_claimed(cx, tree, super::describe::claims(cx, tree.address).await).await
        };
        let mends: Vec<_> = damaged.map(|(tree, _)| mend(tree)).collect();
        let counts: Vec<u64> = stream::iter(mends).buffered(TREES_AT_ONCE).try_collect().await?;
        chunks_repaired += counts.iter().sum::<u64>();
    }
    Ok(Repaired { chunks_repaired, health: Some(check(cx, reference, Query::default()).await?) })
}

/// They go under the chunk's own leases, so that they go when it does.
async fn publish_replicas(cx: &Cx, root: &Chunk, claims: &mut [Claim], level: Level) -> Result<u64, UploadError> {
    let mut chunks = 0;
    for Claim { lease, mark } in claims {
        let mender = Mender::new(cx, lease, Urgency::Asked);
        // The higher mark has the watchers keep the new replicas too.
        let raised = mark.map(|mark| Mark { level: mark.level.max(level), ..mark });
        let counted = count_root(cx, root.address(), level, mender.query()).await;
        let mut parcels = mender.parcels(root.clone(), &counted, level, raised);
        if raised != *mark {
            parcels.insert(0, Parcel { mark: raised, ..root.clone().into() });
        }
        chunks += mender.push(parcels).await?.chunks;
        *mark = raised;
    }
    Ok(chunks)
}

/// Mends one tree under each upload that keeps it, and returns how many chunks that took.
async fn mend_claimed(cx: &Cx, tree: Reference, mut claims: Vec<Claim>) -> Result<u64, UploadError> {
    if claims.iter().any(|claim| claim.mark.is_some()) {
        claims.retain(|claim| claim.roots(&tree));
    } else {
        // A tree that was sent chunk by chunk has no mark, and a lease for each chunk.
        claims.truncate(1);
    }
    let mut chunks = 0;
    for Claim { lease, mark } in &claims {
        let level = mark.map_or(Level::None, |mark| mark.level);
        chunks += Mender::new(cx, lease, Urgency::Asked).mend(tree, level).await?.chunks;
    }
    Ok(chunks)
}
