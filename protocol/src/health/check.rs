//! How safe a file is, by what its holders say.

use std::ops::Range;

use futures::StreamExt;
use serde::{Deserialize, Serialize};
use skep_coding::{Address, Level, Node, Parent, Reference};

use super::census::{Counted, count_group, count_root};
use super::describe::claims;
use super::survival::fewest_fatal;
use super::walk::{Visit, walk};
use super::{Query, adopt};
use crate::ReadError;
use crate::context::Cx;
use crate::file::{fetch_root, journal};
use crate::retrieval::{Caching, Fetch};

pub(super) const GROUPS_AT_ONCE: usize = 8;

/// A check's verdict.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    /// Every chunk and replica has all its copies.
    Healthy = 1,
    /// Something is missing, but the file can be read.
    Degraded = 2,
    /// Some of it cannot be read from the nodes that answer.
    Lost = 3,
    /// It cannot be read from here, but this node is cut off and so cannot tell.
    #[default]
    Unknown = 0,
}

/// What a check found. A chunk that occurs in several groups counts in each.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Health {
    /// The verdict.
    pub state: State,
    /// Whether all of it can be read now.
    pub recoverable: bool,
    /// It stays readable whichever this many nodes are lost. Never too high, and exact on small networks.
    pub survives_nodes: usize,
    /// The chunks looked for, with parities and replicas.
    pub chunks: u64,
    /// Those that no node has.
    pub missing_chunks: u64,
    /// Those of the missing that a node which is down, or did not answer, may have.
    pub unreachable_chunks: u64,
    /// Those with at least one copy, but fewer than required.
    pub undercopied_chunks: u64,
    /// The fewest copies of any chunk that is not missing.
    pub fewest_copies: usize,
    /// The copies that each should have.
    pub required_copies: usize,
    /// How many more chunks the weakest group can lose; negative if it is lost. A file of one chunk has no group.
    pub weakest_margin: Option<i64>,
    /// Whether the root chunk itself is stored.
    pub root_present: bool,
    /// The root's replicas that are stored.
    pub root_replicas: usize,
    /// The replicas that it should have.
    pub expected_root_replicas: usize,
    /// The file's length, if its root could be read.
    pub size: Option<u64>,
    /// Its redundancy level.
    pub level: Level,
    /// The first bytes that cannot be read.
    pub lost: Option<Range<u64>>,
}

struct Tally {
    health: Health,
    /// The fewest nodes whose loss is fatal to any part seen so far.
    fatal_nodes: usize,
}

/// A user's check: it counts every copy, whichever upload keeps it.
pub(crate) async fn check(cx: &Cx, reference: Reference, verify: bool) -> Result<Health, ReadError> {
    let mark = claims(cx, reference.address).await.iter().filter_map(|claim| claim.mark).max();
    if mark.is_some_and(|mark| mark.encrypted && reference.key.is_none()) {
        return Err(ReadError::Malformed("it is encrypted, and the reference has no key".into()));
    }
    let query = Query { lease: None, thorough: true, verify };
    let health = check_tree(cx, reference, mark.map_or(Level::None, |mark| mark.level), query).await?;
    if health.size.is_some() {
        adopt(cx, reference);
    }
    journal::record_check(cx, &reference.address, &health).await;
    Ok(health)
}

/// `level` says how many replicas the root should have, unless its own level says more.
pub(crate) async fn check_tree(cx: &Cx, reference: Reference, level: Level, query: Query) -> Result<Health, ReadError> {
    let root = fetch_root(cx, reference.address, Level::Paranoid, Caching::Bypass).await.chunk.ok();
    let node = root.map(|chunk| Node::parse(&chunk, reference.key.as_ref())).transpose()?;
    let own_level = if let Some(Node::Parent(parent)) = &node { Some(parent.level()) } else { None };
    let anchors = count_root(cx, reference.address, own_level.map_or(level, |own| own.max(level)), query).await;
    let health = Health {
        required_copies: cx.view().required_copies(),
        fewest_copies: usize::MAX,
        root_present: !anchors.found.holders.is_empty(),
        root_replicas: anchors.replicas.iter().filter(|found| !found.holders.is_empty()).count(),
        expected_root_replicas: anchors.replicas.len(),
        size: node.as_ref().map(Node::size),
        level: own_level.unwrap_or(level),
        ..Health::default()
    };
    let mut tally = Tally { health, fatal_nodes: anchors.sources().len() };
    tally.count(&anchors);
    let Some(node) = node else {
        tally.fatal_nodes = 0;
        return Ok(tally.conclude(cx));
    };
    let census = |visit: Visit| async move {
        let (parent, offset) = visit?;
        let mut counted = count_group(cx, &parent, query).await;
        if query.verify {
            download(cx, &mut counted).await;
        }
        Ok((parent, offset, counted))
    };
    let mut groups = walk(cx, &node).map(census).buffered(GROUPS_AT_ONCE).boxed();
    while let Some(group) = groups.next().await {
        match group {
            Ok((parent, offset, counted)) => tally.add_group(cx, &parent, offset, &counted).await,
            Err(ReadError::Lost { range, .. }) => tally.lose(range),
            Err(error) => return Err(error),
        }
    }
    Ok(tally.conclude(cx))
}

/// Believes no holder of a chunk that cannot actually be fetched.
async fn download(cx: &Cx, counted: &mut [Counted]) {
    let addresses: Vec<Address> = counted.iter().map(|chunk| chunk.address).collect();
    for (chunk, fetched) in counted.iter_mut().zip(Fetch::all(cx, Caching::Bypass, &addresses).await) {
        if fetched.is_err() {
            chunk.found.holders.clear();
        }
    }
}

impl Tally {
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

    async fn add_group(&mut self, cx: &Cx, parent: &Parent, offset: u64, counted: &[Counted]) {
        counted.iter().for_each(|chunk| self.count(chunk));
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
        self.fatal_nodes = cx.offload(move || fewest_fatal(&chunks, parities, enough)).await;
    }

    fn lose(&mut self, range: Range<u64>) {
        self.fatal_nodes = 0;
        if self.health.lost.as_ref().is_none_or(|lost| range.start < lost.start) {
            self.health.lost = Some(range);
        }
    }

    fn conclude(self, cx: &Cx) -> Health {
        let Tally { mut health, fatal_nodes } = self;
        health.recoverable = fatal_nodes > 0;
        health.survives_nodes = fatal_nodes.saturating_sub(1);
        if health.chunks == health.missing_chunks {
            health.fewest_copies = 0;
        }
        health.state = match (health.recoverable, health.missing_chunks + health.undercopied_chunks) {
            (true, 0) => State::Healthy,
            (true, _) => State::Degraded,
            (false, _) if cx.view().is_cut_off() => State::Unknown,
            (false, _) => State::Lost,
        };
        health
    }
}
