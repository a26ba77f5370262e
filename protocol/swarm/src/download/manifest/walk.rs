//! Walks all of a manifest's paths in order, within bounds that a manifest which lies cannot stretch.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use skep_coding::manifest::{Fork, MAX_PATH_BYTES, Node};
use skep_coding::{Address, Reference};

use super::{Entry, Manifest};
use crate::ReadError;

const NODES_AT_ONCE: usize = 32;
/// A few nodes that point at one another can spell out any number of paths. No real folder comes near these.
const MOST_NODES: usize = 4 << 20;
const MOST_WAITING_BYTES: usize = 64 << 20;
/// A walk that has met each node this often on average counts all the paths, to give up at once if they are too many.
const SUSPICIOUS_REPEATS: usize = 8;
const REMEMBERED_NODES: usize = 1 << 16;

/// A node below the root, and what came of reading it.
pub(crate) struct Visit {
    pub node: Reference,
    pub entry: Result<Option<Entry>, ReadError>,
}

/// What a walk does about a node that several paths lead to.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Repeats {
    Followed,
    /// Once there are many, and their paths have been counted.
    Skipped,
}

impl Manifest {
    /// The entries whose paths start with `prefix`, in the order of their paths. A node that cannot be read is an error
    /// in its place, and the rest follow.
    pub fn entries(&self, prefix: &[u8]) -> BoxStream<'static, Result<Entry, ReadError>> {
        let wanted = prefix.to_vec();
        let entries =
            self.visit(prefix, Repeats::Followed).filter_map(|visit| std::future::ready(visit.entry.transpose()));
        entries.try_filter(move |entry| std::future::ready(entry.path.starts_with(&wanted))).boxed()
    }

    pub(crate) fn visit(&self, prefix: &[u8], repeats: Repeats) -> BoxStream<'static, Visit> {
        let mut walk = Walk {
            manifest: self.clone(),
            prefix: prefix.to_vec(),
            waiting: VecDeque::new(),
            waiting_bytes: 0,
            visited: 0,
            distinct: BTreeSet::new(),
            repeats,
            is_counted: false,
        };
        walk.enter(&[], self.root.forks.clone());
        stream::unfold(walk, |mut walk| async move { Some((walk.next().await?, walk)) }).boxed()
    }
}

struct Waiting {
    path: Vec<u8>,
    fork: Fork,
    node: Option<Result<Node, ReadError>>,
}

struct Walk {
    manifest: Manifest,
    prefix: Vec<u8>,
    /// In the order of their paths.
    waiting: VecDeque<Waiting>,
    waiting_bytes: usize,
    visited: usize,
    distinct: BTreeSet<Address>,
    repeats: Repeats,
    is_counted: bool,
}

fn weight(fork: &Fork) -> usize {
    size_of::<Waiting>() + fork.metadata.iter().map(|(name, value)| 64 + name.len() + value.len()).sum::<usize>()
}

impl Walk {
    fn enter(&mut self, path: &[u8], forks: Vec<Fork>) {
        for fork in forks.into_iter().rev() {
            let path = [path, &fork.prefix].concat();
            if path.starts_with(&self.prefix) || self.prefix.starts_with(&path) {
                self.waiting_bytes += path.len() + weight(&fork);
                self.waiting.push_front(Waiting { path, fork, node: None });
            }
        }
    }

    /// Counts what is still to come a layer at a time, reading each node once however many paths lead to it.
    async fn is_bound_to_overflow(&mut self) -> bool {
        if !self.visited.is_power_of_two() || self.visited < SUSPICIOUS_REPEATS * self.distinct.len().max(32) {
            return false;
        }
        let manifest = &self.manifest;
        let below = self.waiting.iter().filter(|waiting| waiting.path.starts_with(&self.prefix));
        // How many paths lead to each node.
        let mut layer: BTreeMap<Reference, usize> = BTreeMap::new();
        below.for_each(|waiting| *layer.entry(waiting.fork.node).or_default() += 1);
        // No more reads than the walk has made, so that an honest folder costs at most thrice as much.
        let mut total = self.visited;
        let mut reads_left = self.visited.min(REMEMBERED_NODES);
        while !layer.is_empty() {
            total = layer.values().fold(total, |total, paths| total.saturating_add(*paths));
            if total > MOST_NODES || layer.len() > reads_left {
                break;
            }
            reads_left -= layer.len();
            let read = |(node, paths): (Reference, usize)| async move { (manifest.node(node).await, paths) };
            let reads: Vec<_> = std::mem::take(&mut layer).into_iter().map(read).collect();
            let mut nodes = stream::iter(reads).buffered(NODES_AT_ONCE);
            while let Some((node, paths)) = nodes.next().await.filter(|_| layer.len() <= REMEMBERED_NODES) {
                node.into_iter()
                    .flat_map(|node| node.forks)
                    .for_each(|fork| *layer.entry(fork.node).or_default() += paths);
            }
        }
        self.is_counted |= layer.is_empty();
        total > MOST_NODES
    }

    async fn next(&mut self) -> Option<Visit> {
        if self.waiting.front()?.node.is_none() {
            let manifest = &self.manifest;
            let unread = self.waiting.iter_mut().take(NODES_AT_ONCE).filter(|waiting| waiting.node.is_none());
            let reads: Vec<_> =
                unread.map(|waiting| async { waiting.node = Some(manifest.node(waiting.fork.node).await) }).collect();
            futures::future::join_all(reads).await;
            let read = self.waiting.iter().filter_map(|waiting| waiting.node.as_ref()?.as_ref().ok());
            let read_ahead: usize = read.flat_map(|node| &node.forks).map(weight).sum();
            // What was read ahead can be read again.
            if read_ahead > MOST_WAITING_BYTES {
                self.waiting.iter_mut().skip(1).for_each(|waiting| waiting.node = None);
            }
        }
        let Waiting { path, fork, node } = self.waiting.pop_front()?;
        self.waiting_bytes -= path.len() + weight(&fork);
        self.visited += 1;
        let is_skipped =
            self.repeats == Repeats::Skipped && self.is_counted && self.distinct.contains(&fork.node.address);
        if self.distinct.len() < REMEMBERED_NODES {
            self.distinct.insert(fork.node.address);
        }
        let is_too_large = self.visited > MOST_NODES || self.waiting_bytes > MOST_WAITING_BYTES;
        if path.len() > MAX_PATH_BYTES || is_too_large || self.is_bound_to_overflow().await {
            self.waiting.clear();
            let error = ReadError::Malformed("the manifest is larger or deeper than any folder".into());
            return Some(Visit { node: fork.node, entry: Err(error) });
        }
        let entry = node?.map(|node| {
            if !is_skipped {
                self.enter(&path, node.forks);
            }
            fork.is_value.then_some(Entry { path, reference: node.entry, metadata: fork.metadata })
        });
        Some(Visit { node: fork.node, entry })
    }
}
