//! Walks all that an upload points to, and puts it under that upload's lease.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use futures::TryStreamExt;
use futures::future::join_all;
use lru::LruCache;
use skep_coding::manifest::{MAX_NODE_BYTES, Node as ManifestNode};
use skep_coding::{Address, Chunk, Feed, Level, MAX_PAYLOAD_BYTES, Node, Parent, Reference, replica};
use skep_host::{Lease, Mark};

use super::part::{Kind, Part, is_signed, parse_bare};
use super::records;
use crate::download::{File, fetch_root, gather, parse_root};
use crate::memory::lazy_lru;
use crate::push::{self, KeepHere};
use crate::retrieval::{Caching, Fetch, Query, locate};
use crate::upload::Uploader;
use crate::{Miss, ReadError, ReadOptions, UploadError};

/// Each may be a manifest's node of a megabyte.
const PARTS_AT_ONCE: usize = 64;
const GROUPS_AT_ONCE: usize = 8;
/// About one full request to each of a dozen nodes.
const CHUNKS_AT_ONCE: usize = 1024;
const REMEMBERED: usize = 1 << 17;
/// No real folder comes near these. They end a walk that a few chunks which repeat would stretch for years.
const MOST_WAITING: usize = 1 << 19;
const MOST_OPENED: u64 = 1 << 24;
/// The missing parts that are noted one by one. A client does not wait for more to be looked for.
pub(super) const MOST_MISSING: usize = 4096;
/// In chunks. Past it, this node's other uploads are borrowed and not walked again, which would make a tree that is
/// built from the bottom up cost the square of its depth.
const BUDGET: u64 = 1024;
/// What a round trip counts for.
const ROUND_COST: u64 = 128;

/// Which parts need no walk.
#[derive(Clone, Copy)]
pub(in crate::upload) enum Trust<'a> {
    /// Costly ones that are uploads of this node, other than these. Only this node can release them, and its `rm`
    /// walks them then.
    OwnUploadsBut(&'a BTreeSet<Address>),
    /// Files whose root is under the lease already. The holders of that root look at it.
    Leased,
}

#[derive(Default)]
pub(in crate::upload) struct Kept {
    pub missing: BTreeSet<Part>,
    /// Some of them may be on a node that is out of reach.
    pub is_unsure: bool,
    /// More is missing than is listed.
    pub is_cut_short: bool,
    pub is_deferred: bool,
    pub borrowed: BTreeSet<Address>,
    /// What each of the upload's bare chunks points to directly.
    pub pieces: BTreeMap<Address, Vec<Address>>,
}

struct Group {
    parent: Parent,
    /// What to walk again if a child is missing.
    within: Part,
}

pub(in crate::upload) struct ReferenceWalk<'a> {
    uploader: &'a Arc<Uploader>,
    lease: &'a Lease,
    keep_here: KeepHere,
    trust: Trust<'a>,
    /// The walk ends after this many misses.
    patience: usize,
    parts: Vec<Part>,
    groups: Vec<Group>,
    wanted: BTreeMap<Address, Option<Mark>>,
    /// Those of `wanted` that are not missed.
    optional: BTreeSet<Address>,
    seen: LruCache<Part, ()>,
    spent: u64,
    opened: u64,
    misses: usize,
    kept: Kept,
}

impl<'a> ReferenceWalk<'a> {
    /// For work that no client waits on: this node stands in for holders that are down.
    pub fn new(uploader: &'a Arc<Uploader>, lease: &'a Lease, trust: Trust<'a>) -> ReferenceWalk<'a> {
        ReferenceWalk {
            uploader,
            lease,
            keep_here: KeepHere::IfNeeded,
            trust,
            patience: 256 * MOST_MISSING,
            parts: Vec::new(),
            groups: Vec::new(),
            wanted: BTreeMap::new(),
            optional: BTreeSet::new(),
            seen: lazy_lru(REMEMBERED),
            spent: 0,
            opened: 0,
            misses: 0,
            kept: Kept::default(),
        }
    }

    pub fn for_upload(self, keep_here: KeepHere) -> ReferenceWalk<'a> {
        ReferenceWalk { keep_here, patience: MOST_MISSING, ..self }
    }

    pub async fn keep(mut self, parts: &[Part]) -> Result<Kept, UploadError> {
        parts.iter().for_each(|part| self.add(*part));
        while self.misses <= self.patience && self.opened <= MOST_OPENED {
            if self.wanted.len() >= CHUNKS_AT_ONCE {
                self.lease_wanted().await?;
            } else if !self.groups.is_empty() {
                self.open_groups().await;
            } else if !self.parts.is_empty() {
                self.open_parts().await?;
            } else {
                break;
            }
        }
        self.lease_wanted().await?;
        self.kept.is_cut_short |= !self.parts.is_empty() || !self.groups.is_empty();
        Ok(self.kept)
    }

    fn add(&mut self, part: Part) {
        if part.kind == Kind::Chunk {
            self.want(part.address(), None);
        } else if self.parts.len() >= MOST_WAITING {
            self.kept.is_cut_short = true;
        } else if self.seen.put(part, ()).is_none() {
            self.parts.push(part);
        }
    }

    fn want(&mut self, address: Address, mark: Option<Mark>) {
        let known = self.wanted.entry(address).or_default();
        *known = mark.max(*known);
        self.spent += 1;
    }

    fn miss(&mut self, part: Part, miss: Miss) {
        self.misses += 1;
        self.kept.is_unsure |= miss == Miss::Unreachable;
        if self.kept.missing.len() < MOST_MISSING {
            self.kept.missing.insert(part);
        } else {
            self.kept.is_cut_short = true;
        }
    }

    async fn lease_wanted(&mut self) -> Result<(), UploadError> {
        let optional = std::mem::take(&mut self.optional);
        while !self.wanted.is_empty() {
            let batch = std::iter::from_fn(|| self.wanted.pop_first()).take(CHUNKS_AT_ONCE).collect();
            let added = push::add_lease(&self.uploader.pusher, self.lease, &batch, self.keep_here).await?;
            self.kept.is_deferred |= added.is_deferred;
            for (address, miss) in added.missing.into_iter().filter(|(address, _)| !optional.contains(address)) {
                self.miss(Part::plain(Kind::Chunk, address), miss);
            }
        }
        Ok(())
    }

    /// Wants a parent's leaves and parities, and returns the positions of its other children.
    fn want_group(&mut self, parent: &Parent) -> Vec<usize> {
        let mut inner = Vec::new();
        for (position, address) in parent.addresses().iter().enumerate() {
            if position < parent.data_count() && !parent.child_is_leaf(position) {
                inner.push(position);
            } else {
                self.want(*address, None);
            }
        }
        for replica in parent.repeated().iter().flat_map(|address| replica::addresses(address, parent.level())) {
            self.want(replica, None);
            self.optional.insert(replica);
        }
        inner
    }

    async fn open_groups(&mut self) {
        let mut groups = Vec::new();
        while groups.len() < GROUPS_AT_ONCE
            && self.wanted.len() < CHUNKS_AT_ONCE
            && let Some(group) = self.groups.pop()
        {
            self.opened += 1;
            let mut inner = self.want_group(&group.parent);
            inner.retain(|at| self.seen.put(Part::plain(Kind::Chunk, group.parent.addresses()[*at]), ()).is_none());
            if !inner.is_empty() {
                groups.push((group, inner));
            }
        }
        let gathers: Vec<_> =
            groups.iter().map(|(group, inner)| gather(&self.uploader.retriever, &group.parent, inner)).collect();
        let gathered = join_all(gathers).await;
        for ((Group { parent, within }, inner), children) in groups.into_iter().zip(gathered) {
            for (position, child) in inner.into_iter().zip(children) {
                let child = match child {
                    Ok(child) => child,
                    Err(miss) => {
                        self.miss(within, miss);
                        continue;
                    }
                };
                self.want(child.address(), None);
                // A child whose span lies is kept, and leads nowhere.
                if let Ok(Node::Parent(parent)) = parent.open_child(position, &child) {
                    self.groups.push(Group { parent, within });
                }
            }
        }
    }

    async fn open_parts(&mut self) -> Result<(), UploadError> {
        let taken = self.parts.split_off(self.parts.len().saturating_sub(PARTS_AT_ONCE));
        self.spent += ROUND_COST;
        self.opened += taken.len() as u64;
        let parts = self.untrusted(taken).await?;
        let addresses: Vec<Address> = parts.iter().map(Part::address).collect();
        let fetched = Fetch::all(&self.uploader.retriever, Caching::ReadOnly, &addresses).await;
        let levels = self.want_replicas(&parts, &fetched).await;
        let mut roots = Vec::new();
        for ((part, mut root), level) in parts.into_iter().zip(fetched).zip(levels) {
            if root.is_err() && level > Level::None {
                root = fetch_root(&self.uploader.retriever, part.address(), level, Caching::ReadOnly).await.chunk;
            }
            match root {
                Ok(root) => {
                    match part.kind {
                        Kind::File => self.want(part.address(), mark(&part, level)),
                        Kind::Tree => self.want(part.address(), None),
                        _ => {}
                    }
                    roots.push((part, root));
                }
                Err(miss) => self.miss(part, miss),
            }
        }
        self.follow(roots).await
    }

    async fn untrusted(&mut self, parts: Vec<Part>) -> Result<Vec<Part>, UploadError> {
        let mut untrusted = Vec::new();
        if let Trust::Leased = self.trust {
            let addresses: Vec<Address> = parts.iter().map(Part::address).collect();
            let found = locate(
                &self.uploader.retriever,
                &addresses,
                Query { lease: Some(self.lease.id()), ..Query::default() },
            )
            .await;
            let unleased = parts
                .into_iter()
                .zip(found)
                .filter(|(part, found)| part.kind != Kind::File || found.holders.is_empty());
            return Ok(unleased.map(|(part, _)| part).collect());
        }
        for part in parts {
            if !(matches!(part.kind, Kind::File | Kind::Tree) && self.borrow(part.reference).await?) {
                untrusted.push(part);
            }
        }
        Ok(untrusted)
    }

    /// Nothing encrypted is borrowed: its watcher would take that for a loss, and send it again.
    async fn borrow(&mut self, reference: Reference) -> Result<bool, UploadError> {
        let Trust::OwnUploadsBut(doomed) = self.trust else { return Ok(false) };
        if reference.key.is_some() || doomed.contains(&reference.address) {
            return Ok(false);
        }
        let size = records::lendable_size(self.uploader, reference).await?;
        let is_costly = size.is_some_and(|size| self.spent + size / MAX_PAYLOAD_BYTES as u64 > BUDGET);
        if is_costly {
            self.kept.borrowed.insert(reference.address);
        }
        Ok(is_costly)
    }

    /// Wants the replicas that the files' roots have, and returns the level that those imply.
    async fn want_replicas(&mut self, parts: &[Part], roots: &[Result<Chunk, Miss>]) -> Vec<Level> {
        let mut levels = vec![Level::None; parts.len()];
        let mut present = Vec::new();
        for pair in Level::ALL.windows(2) {
            let mut asked = Vec::new();
            for at in (0..parts.len()).filter(|at| parts[*at].kind == Kind::File && levels[*at] == pair[0]) {
                let signed = roots[at].as_ref().is_ok_and(Chunk::is_single_owner);
                let addresses = if signed { replica::single_owner_addresses } else { replica::addresses };
                let added = addresses(&parts[at].address(), pair[1]).into_iter().skip(pair[0].replicas());
                asked.extend(added.map(|replica| (at, replica)));
            }
            let addresses: Vec<Address> = asked.iter().map(|(_, replica)| *replica).collect();
            for ((at, replica), found) in
                asked.into_iter().zip(locate(&self.uploader.retriever, &addresses, Query::default()).await)
            {
                if !found.holders.is_empty() {
                    levels[at] = pair[1];
                    present.push((at, replica));
                }
            }
        }
        for (at, replica) in present {
            self.want(replica, mark(&parts[at], levels[at]));
        }
        levels
    }

    /// Goes on from roots that are at hand.
    pub async fn follow(&mut self, roots: Vec<(Part, Chunk)>) -> Result<(), UploadError> {
        let mut files = Vec::new();
        for (part, chunk) in roots {
            if chunk.is_single_owner() && (!is_signed(&chunk) || part.kind == Kind::Tree) {
                continue;
            }
            if let Some(reference) = Feed::legacy_reference(&chunk) {
                self.add(Part { kind: Kind::File, reference });
            }
            let root = chunk.wrapped().unwrap_or_else(|| chunk.clone());
            if chunk.is_single_owner() && self.borrow(Reference { address: root.address(), key: None }).await? {
                continue;
            }
            let key = part.reference.key.as_ref();
            let node = if part.kind == Kind::Bare { parse_bare(&root) } else { parse_root(&root, key).ok() };
            let Some(node) = node else { continue };
            if part.kind != Kind::Tree && node.size() <= MAX_NODE_BYTES as u64 {
                files.push((part, root));
            }
            let Node::Parent(parent) = node else { continue };
            if part.kind == Kind::Bare {
                self.kept.pieces.entry(part.address()).or_default().extend(parent.addresses());
                for position in self.want_group(&parent) {
                    self.add(Part::plain(Kind::Tree, parent.addresses()[position]));
                }
            } else if part.kind != Kind::Contents || chunk.is_single_owner() {
                self.groups.push(Group { parent, within: part });
            }
        }
        for batch in files.chunks(PARTS_AT_ONCE) {
            let reads: Vec<_> =
                batch.iter().map(|(part, root)| pointed_to(self.uploader, root, part.reference)).collect();
            for ((part, _), read) in batch.iter().zip(join_all(reads).await) {
                self.take_manifest(*part, read);
            }
        }
        Ok(())
    }

    fn take_manifest(&mut self, part: Part, read: Result<Vec<Reference>, ReadError>) {
        match read {
            Ok(references) => {
                for reference in references {
                    if part.kind == Kind::Bare {
                        self.kept.pieces.entry(part.address()).or_default().push(reference.address);
                    }
                    self.add(Part { kind: Kind::File, reference });
                }
            }
            Err(ReadError::Malformed(_)) => {}
            Err(ReadError::Lost { miss, .. }) => self.miss(part, miss),
            Err(_) => self.miss(part, Miss::Unreachable),
        }
    }
}

fn mark(file: &Part, level: Level) -> Option<Mark> {
    Some(Mark { level, encrypted: file.reference.key.is_some() })
}

/// The forks and the entry of the file under `root`, if it is a manifest's node.
async fn pointed_to(uploader: &Uploader, root: &Chunk, reference: Reference) -> Result<Vec<Reference>, ReadError> {
    let chunk_timeout = Some(uploader.host.settings.request_timeout);
    let options = ReadOptions { cache: false, chunk_timeout, ..ReadOptions::default() };
    let file = File::under(&uploader.retriever, root, reference.key.as_ref(), options)?;
    let start: Vec<Bytes> = file.read(0..ManifestNode::SIGNATURE_BYTES as u64).try_collect().await?;
    if !ManifestNode::begins(&start.concat()) {
        return Ok(Vec::new());
    }
    let blocks: Vec<Bytes> = file.read(0..MAX_NODE_BYTES as u64).try_collect().await?;
    let node = ManifestNode::parse(&blocks.concat())?;
    Ok(node.forks.into_iter().map(|fork| fork.node).chain(node.entry).collect())
}
