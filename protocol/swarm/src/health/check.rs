//! How safe a file is, by what its holders say.

use std::ops::Range;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use skep_coding::{Address, Chunk, Level, Node, Parent, Reference, replica};

use super::map::{GroupHealth, HealthMap};
use super::survival::fewest_fatal;
use super::verdict::Basis;
use super::{Healer, Health, adopt};
use crate::download::walk::{GROUPS_AT_ONCE, Visit, walk};
use crate::download::{fetch_root, parse_root, trees};
use crate::retrieval::counts::{Counted, count_anchors, count_group, count_root};
use crate::retrieval::describe::{claims, highest_level};
use crate::retrieval::{Caching, Fetch, Query};
use crate::{ReadError, State};

struct Tally {
    health: Health,
    /// The fewest nodes whose loss is fatal to any part seen so far.
    fatal_nodes: usize,
}

/// A user's check: it counts every copy, whichever upload keeps it.
pub(crate) async fn check(healer: &Healer, reference: Reference, query: Query) -> Result<Health, ReadError> {
    let basis = Basis::now(healer);
    let claims = claims(&healer.retriever, reference.address).await;
    let mark = claims.iter().filter_map(|claim| claim.mark).max();
    if mark.is_some_and(|mark| mark.encrypted && reference.key.is_none()) {
        return Err(ReadError::Malformed("it is encrypted, and the reference has no key".into()));
    }
    let health = check_all(healer, reference, highest_level(&claims), Query { thorough: true, ..query }).await?;
    if health.size.is_some() {
        adopt(healer, reference);
    }
    basis.record(healer, &reference.address, &health).await;
    Ok(health)
}

/// Checks a file, or a manifest and all that it leads to.
pub(super) async fn check_all(
    healer: &Healer,
    reference: Reference,
    level: Level,
    query: Query,
) -> Result<Health, ReadError> {
    let mut health = check_trees(healer, &[reference], level, query).await.remove(0)?;
    let mut batches = trees::below(&healer.retriever, reference)
        .await
        .map_ok(|batch| async move { Ok(check_trees(healer, &batch, level, query).await) })
        .try_buffered(2)
        .boxed();
    while let Some(parts) = batches.try_next().await? {
        for part in parts {
            health.include(&part?);
        }
    }
    Ok(health)
}

/// Checks the trees of an upload that has just been made, and returns how many lost nodes it survives.
pub(super) async fn check_uploaded(healer: Arc<Healer>, mut trees: Vec<Reference>, level: Level) -> Option<usize> {
    let healer = &healer;
    let top = trees.pop()?;
    let mut health = check_trees(healer, &[top], level, Query::default()).await.pop()?.ok()?;
    trees.sort_unstable();
    trees.dedup();
    for batch in trees.chunks(trees::TREES_AT_ONCE) {
        for part in check_trees(healer, batch, level, Query::default()).await {
            health.include(&part.ok()?);
        }
    }
    Basis::now(healer).record(healer, &top.address, &health).await;
    Some(health.survives_nodes)
}

/// Checks each tree by itself, in shared requests. `level` says how many replicas their roots are likely to have.
pub(super) async fn check_trees(
    healer: &Healer,
    trees: &[Reference],
    level: Level,
    query: Query,
) -> Vec<Result<Health, ReadError>> {
    let addresses: Vec<Address> = trees.iter().map(|tree| tree.address).collect();
    let anchors = addresses.iter().map(|address| (*address, replica::addresses(address, level))).collect();
    let (roots, anchors) = futures::join!(
        Fetch::all(&healer.retriever, Caching::Bypass, &addresses),
        count_anchors(&healer.retriever, anchors, query)
    );
    let each = trees.iter().zip(roots).zip(anchors);
    let checks: Vec<_> =
        each.map(|((tree, root), anchors)| check_tree(healer, *tree, root.ok(), anchors, level, query)).collect();
    stream::iter(checks).buffered(GROUPS_AT_ONCE / 2).collect().await
}

async fn check_tree(
    healer: &Healer,
    reference: Reference,
    mut root: Option<Chunk>,
    mut anchors: Counted,
    likely_level: Level,
    query: Query,
) -> Result<Health, ReadError> {
    if root.is_none() {
        root = fetch_root(&healer.retriever, reference.address, Level::Paranoid, Caching::Bypass).await.chunk.ok();
    }
    // A single-owner chunk is checked by itself: whatever it wraps was another upload.
    let is_signed = root.as_ref().is_some_and(Chunk::is_single_owner);
    let parse = |chunk: Chunk| {
        if is_signed { Ok(Node::Leaf(chunk.bytes().clone())) } else { parse_root(&chunk, reference.key.as_ref()) }
    };
    let node = root.map(parse).transpose()?;
    let own_level = if let Some(Node::Parent(parent)) = &node { Some(parent.level()) } else { None };
    // A client that builds its own manifest may have given each file another level, or sent it chunk by chunk.
    let mut level = likely_level;
    if !anchors.is_whole() || own_level > Some(level) {
        let claims = claims(&healer.retriever, reference.address).await;
        if !claims.is_empty() {
            level = highest_level(&claims);
        }
    }
    if is_signed {
        let replicas = replica::single_owner_addresses(&reference.address, level);
        anchors = count_anchors(&healer.retriever, vec![(reference.address, replicas)], query).await.remove(0);
    } else if level != likely_level {
        anchors = count_root(&healer.retriever, reference.address, level, query).await;
    }
    let health = Health {
        required_copies: healer.membership.view().required_copies(),
        fewest_copies: usize::MAX,
        root_present: !anchors.found.holders.is_empty(),
        root_replicas: anchors.replicas.iter().filter(|found| !found.holders.is_empty()).count(),
        expected_root_replicas: anchors.replicas.len(),
        size: node.as_ref().map(Node::size),
        level: own_level.unwrap_or(level),
        trees: 1,
        map: query.map.then(HealthMap::default),
        ..Health::default()
    };
    let mut tally = Tally { health, fatal_nodes: anchors.sources().len() };
    tally.count(&anchors);
    tally.map(|| GroupHealth::of_root(&anchors, node.as_ref().map_or(0, Node::size)));
    let Some(node) = node else {
        tally.fatal_nodes = 0;
        return Ok(tally.conclude(healer));
    };
    let size = node.size();
    let count = |visit: Visit| async move {
        let (parent, offset) = visit?;
        let mut counted = count_group(&healer.retriever, &parent, query).await;
        if query.verify {
            download(healer, &parent, &mut counted).await?;
        } else if offset + parent.size() == size && (query.thorough || query.lease.is_some()) {
            check_last_leaf(healer, &parent).await?;
        }
        Ok((parent, offset, counted))
    };
    let mut groups = walk(&healer.retriever, &node).map(count).buffered(GROUPS_AT_ONCE).boxed();
    while let Some(group) = groups.next().await {
        match group {
            Ok((parent, offset, counted)) => tally.add_group(healer, &parent, offset, &counted).await,
            Err(ReadError::Lost { range, .. }) => tally.lose(range),
            Err(error) => return Err(error),
        }
    }
    Ok(tally.conclude(healer))
}

/// Believes no holder of a chunk that cannot actually be fetched.
async fn download(healer: &Healer, parent: &Parent, counted: &mut [Counted]) -> Result<(), ReadError> {
    let addresses: Vec<Address> = counted.iter().map(|chunk| chunk.address).collect();
    for (chunk, fetched) in counted.iter_mut().zip(Fetch::all(&healer.retriever, Caching::Bypass, &addresses).await) {
        let mut leaves = chunk.positions.iter().filter(|position| parent.child_is_leaf(**position));
        match fetched {
            Ok(fetched) => leaves.try_for_each(|position| parent.open_child(*position, &fetched).map(drop))?,
            Err(_) => chunk.found.holders.clear(),
        }
    }
    Ok(())
}

/// A span that is a little too large shows nowhere else.
async fn check_last_leaf(healer: &Healer, parent: &Parent) -> Result<(), ReadError> {
    let last = parent.data_count() - 1;
    if parent.child_is_leaf(last)
        && let Some(Ok(leaf)) =
            Fetch::all(&healer.retriever, Caching::Bypass, &parent.addresses()[last..=last]).await.pop()
    {
        parent.open_child(last, &leaf)?;
    }
    Ok(())
}

impl Tally {
    fn map(&mut self, group: impl FnOnce() -> GroupHealth) {
        if let Some(map) = &mut self.health.map {
            map.add(group(), self.health.required_copies);
        }
    }

    fn count(&mut self, chunk: &Counted) {
        let health = &mut self.health;
        for found in chunk.all() {
            health.chunks += 1;
            if found.holders.is_empty() {
                health.missing_chunks += 1;
                health.unreachable_chunks += u64::from(found.unsure);
            } else {
                health.undercopied_chunks += u64::from(found.holders.len() < health.required_copies);
                health.fewest_copies = health.fewest_copies.min(found.holders.len());
            }
        }
    }

    async fn add_group(&mut self, healer: &Healer, parent: &Parent, offset: u64, counted: &[Counted]) {
        counted.iter().for_each(|chunk| self.count(chunk));
        self.map(|| GroupHealth::of_group(parent, offset, counted));
        let chunks: Vec<_> = counted.iter().map(|chunk| (chunk.sources(), chunk.positions.len())).collect();
        let gone = || counted.iter().zip(&chunks).filter(|(_, (sources, _))| sources.is_empty());
        let parities = parent.parity_count();
        let margin = parities as i64 - gone().map(|(chunk, _)| chunk.positions.len() as i64).sum::<i64>();
        self.health.weakest_margin = Some(self.health.weakest_margin.map_or(margin, |weakest| weakest.min(margin)));
        if let Some((first, _)) = gone().next().filter(|_| margin < 0) {
            let range = parent.child_range(first.positions[0]);
            return self.lose(offset + range.start..offset + range.end);
        }
        let enough = self.fatal_nodes;
        self.fatal_nodes = healer.host.offload(move || fewest_fatal(&chunks, parities, enough)).await;
    }

    fn lose(&mut self, range: Range<u64>) {
        self.fatal_nodes = 0;
        if self.health.lost.as_ref().is_none_or(|lost| range.start < lost.start) {
            self.health.lost = Some(range);
        }
    }

    fn conclude(self, healer: &Healer) -> Health {
        let Tally { mut health, fatal_nodes } = self;
        health.recoverable = fatal_nodes > 0;
        health.lost_trees = u64::from(!health.recoverable);
        health.survives_nodes = fatal_nodes.saturating_sub(1);
        if health.chunks == health.missing_chunks {
            health.fewest_copies = 0;
        }
        health.state = match (health.recoverable, health.missing_chunks + health.undercopied_chunks) {
            (true, 0) => State::Healthy,
            (true, _) => State::Degraded,
            (false, _) if healer.membership.view().is_cut_off() => State::Unknown,
            (false, _) => State::Lost,
        };
        health
    }
}
