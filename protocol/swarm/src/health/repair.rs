//! A repair that a user asks for. It does not wait for any grace period.

use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use skep_coding::{Chunk, Level, Reference};
use skep_host::Mark;

use super::check::{check, check_trees};
use super::{Healer, Health};
use crate::download::{fetch_root, trees};
use crate::push::PushItem;
use crate::retrieval::counts::count_root;
use crate::retrieval::describe::{self, Claim, claims, highest_level};
use crate::retrieval::{Caching, Query};
use crate::upload::tree_repair::{TreeRepair, Urgency};
use crate::{ReadError, RepairError, State, UploadError};

const TREES_AT_ONCE: usize = 32;

/// What a repair did.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Repaired {
    /// Chunks and replicas that were pushed.
    pub chunks_repaired: u64,
    /// The file afterwards. `None` if replicas were published for a chunk that is not a readable file's root.
    pub health: Option<Health>,
}

pub(crate) async fn repair(
    healer: &Healer,
    reference: Reference,
    replicas: Option<Level>,
) -> Result<Repaired, RepairError> {
    let root = fetch_root(&healer.retriever, reference.address, Level::Paranoid, Caching::Bypass).await.chunk;
    let root = root.map_err(ReadError::of_root)?;
    let mut claims = claims(&healer.retriever, reference.address).await;
    if root.is_single_owner() && replicas.is_some() {
        return Err(RepairError::SingleOwner);
    } else if claims.is_empty() {
        return Err(RepairError::Unclaimed);
    }
    let mut chunks_repaired = match replicas {
        Some(level) => publish_replicas(healer, &root, &mut claims, level).await?,
        None => 0,
    };

    if replicas.is_some() && !claims.iter().any(|claim| claim.roots(&reference)) {
        return Ok(Repaired { chunks_repaired, health: None });
    }
    let level = highest_level(&claims);
    chunks_repaired += repair_claimed(healer, reference, claims).await?;
    let mut batches = trees::below(&healer.retriever, reference).await;
    while let Some(batch) = batches.try_next().await? {
        let healths = check_trees(healer, &batch, level, Query::default()).await;
        let damaged = batch
            .into_iter()
            .zip(healths)
            .filter(|(_, health)| health.as_ref().is_ok_and(|health| health.state != State::Healthy));
        let repair_one = |tree: Reference| async move {
            repair_claimed(healer, tree, describe::claims(&healer.retriever, tree.address).await).await
        };
        let repairs: Vec<_> = damaged.map(|(tree, _)| repair_one(tree)).collect();
        let counts: Vec<u64> = stream::iter(repairs).buffered(TREES_AT_ONCE).try_collect().await?;
        chunks_repaired += counts.iter().sum::<u64>();
    }
    Ok(Repaired { chunks_repaired, health: Some(check(healer, reference, Query::default()).await?) })
}

/// They go under the chunk's own leases, so that they go when it does.
async fn publish_replicas(
    healer: &Healer,
    root: &Chunk,
    claims: &mut [Claim],
    level: Level,
) -> Result<u64, UploadError> {
    let mut chunks = 0;
    for Claim { lease, mark } in claims {
        let repair = TreeRepair::new(&healer.uploader, lease, Urgency::Asked);
        // The higher mark has the watchers keep the new replicas too.
        let raised = mark.map(|mark| Mark { level: mark.level.max(level), ..mark });
        let counted = count_root(&healer.retriever, root.address(), level, repair.query()).await;
        let mut items = repair.items(root.clone(), &counted, level, raised);
        if raised != *mark {
            items.insert(0, PushItem { mark: raised, ..root.clone().into() });
        }
        chunks += repair.push(items).await?.chunks;
        *mark = raised;
    }
    Ok(chunks)
}

/// Repairs one tree under each upload that keeps it, and returns how many chunks that took.
async fn repair_claimed(healer: &Healer, tree: Reference, mut claims: Vec<Claim>) -> Result<u64, UploadError> {
    if claims.iter().any(|claim| claim.mark.is_some()) {
        claims.retain(|claim| claim.roots(&tree));
    } else {
        // A tree that was sent chunk by chunk has no mark, and a lease for each chunk.
        claims.truncate(1);
    }
    let mut chunks = 0;
    for Claim { lease, mark } in &claims {
        let level = mark.map_or(Level::None, |mark| mark.level);
        chunks += TreeRepair::new(&healer.uploader, lease, Urgency::Asked).run(tree, level).await?.chunks;
    }
    Ok(chunks)
}
