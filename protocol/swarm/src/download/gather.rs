//! Drives any number of groups over one [`Fetch`]: it sends what they ask for, decodes, and cancels the rest.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use skep_coding::{Address, Chunk, Parent};
use tokio::time::sleep;

use super::group::{Child, Group};
use super::{Report, fetch_root};
use crate::Miss;
use crate::retrieval::{Caching, Fetch, Fetched, Retriever};

pub(super) type GroupId = u64;

struct Entry {
    group: Group,
    local: Vec<bool>,
    /// Whether the replicas of its repeated chunks have been tried.
    rescued: bool,
}

pub(super) struct Gatherer {
    retriever: Arc<Retriever>,
    caching: Caching,
    patience: Option<Duration>,
    fetch: Fetch,
    entries: BTreeMap<GroupId, Entry>,
    next_id: GroupId,
    // Only looked up, never iterated.
    waiting: HashMap<Address, Vec<GroupId>>,
    changed: BTreeSet<GroupId>,
    decodes: FuturesUnordered<BoxFuture<'static, (GroupId, Option<Vec<Chunk>>)>>,
    pub report: Report,
}

/// Fetches some of a parent's children, data or parity, rebuilding those that are lost.
pub(crate) async fn gather(
    retriever: &Arc<Retriever>,
    parent: &Parent,
    positions: &[usize],
) -> Vec<Result<Chunk, Miss>> {
    let mut gatherer = Gatherer::new(retriever, Caching::Bypass, None);
    let mut group = Group::new(parent.clone(), true);
    group.need(positions.iter().copied());
    let id = gatherer.add(group, Vec::new());
    let mut chunks = Vec::new();
    while let Some(&position) = positions.get(chunks.len()) {
        match gatherer.group(id).child(position) {
            Child::Ready(chunk) => chunks.push(Ok(chunk.clone())),
            Child::Lost(miss) => {
                if !gatherer.rescue(id).await {
                    chunks.push(Err(miss));
                }
            }
            Child::Waiting => {
                if !gatherer.advance().await {
                    chunks.push(Err(Miss::Unreachable));
                }
            }
        }
    }
    chunks
}

impl Gatherer {
    pub fn new(retriever: &Arc<Retriever>, caching: Caching, patience: Option<Duration>) -> Gatherer {
        Gatherer {
            retriever: retriever.clone(),
            caching,
            patience,
            fetch: Fetch::new(retriever, caching),
            entries: BTreeMap::new(),
            next_id: 0,
            waiting: HashMap::new(),
            changed: BTreeSet::new(),
            decodes: FuturesUnordered::new(),
            report: Report::default(),
        }
    }

    /// `local` says which positions are in this node's store, if that is known.
    pub fn add(&mut self, group: Group, local: Vec<bool>) -> GroupId {
        self.next_id += 1;
        self.entries.insert(self.next_id, Entry { group, local, rescued: false });
        self.changed.insert(self.next_id);
        self.next_id
    }

    pub fn group(&self, id: GroupId) -> &Group {
        &self.entries[&id].group
    }

    pub fn need(&mut self, id: GroupId, positions: impl IntoIterator<Item = usize>) {
        if let Some(entry) = self.entries.get_mut(&id) {
            entry.group.need(positions);
            self.changed.insert(id);
        }
    }

    pub fn remove(&mut self, id: GroupId) {
        if let Some(entry) = self.entries.remove(&id) {
            self.withdraw(id, entry.group.outstanding());
        }
    }

    fn withdraw(&mut self, id: GroupId, addresses: Vec<Address>) {
        for address in addresses {
            let Some(groups) = self.waiting.get_mut(&address) else { continue };
            groups.retain(|other| *other != id);
            if groups.is_empty() {
                self.waiting.remove(&address);
                self.fetch.cancel(&address);
            }
        }
    }

    /// Sends the requests and starts the decodes that recent changes call for.
    pub fn act(&mut self) {
        while let Some(id) = self.changed.pop_first() {
            let Some(Entry { group, local, .. }) = self.entries.get_mut(&id) else { continue };
            if let Some((shards, wanted)) = group.start_decode() {
                let parent = group.parent.clone();
                self.decodes
                    .push(self.retriever.host.offload(move || (id, parent.recover(&shards, &wanted).ok())).boxed());
            }
            for position in group.plan() {
                let address = group.parent.addresses()[position];
                let groups = self.waiting.entry(address).or_default();
                self.report.chunks_requested += u64::from(groups.is_empty());
                groups.push(id);
                self.fetch.want(address, local.get(position) == Some(&true));
            }
            let needless = group.withdraw();
            self.withdraw(id, needless);
        }
        self.fetch.dispatch();
    }

    /// Waits until some group has changed. Returns false if nothing more can happen. Cancelling loses nothing.
    pub async fn advance(&mut self) -> bool {
        self.act();
        let fetching = !self.waiting.is_empty();
        let patience = self.patience.filter(|_| fetching);
        tokio::select! {
            biased;
            Some((id, rebuilt)) = self.decodes.next() => {
                self.report.chunks_rebuilt += rebuilt.as_ref().map_or(0, Vec::len) as u64;
                self.change(&[id], |group| group.decoded(rebuilt.as_deref()));
            }
            events = self.fetch.next(), if fetching => match events {
                Some(events) => events.into_iter().for_each(|event| self.take(event)),
                None => return false,
            },
            () = sleep(patience.unwrap_or_default()), if patience.is_some() => self.give_up_waiting(),
            else => return false,
        }
        true
    }

    fn take(&mut self, event: Fetched) {
        match event {
            Fetched::Found(chunk) => {
                let groups = self.waiting.remove(&chunk.address()).unwrap_or_default();
                self.change(&groups, |group| group.arrived(&chunk));
            }
            Fetched::Missed(address, miss) => {
                let groups = self.waiting.remove(&address).unwrap_or_default();
                self.change(&groups, |group| group.failed(&address, miss));
            }
            Fetched::Slow(address) => {
                let groups = self.waiting.get(&address).cloned().unwrap_or_default();
                self.change(&groups, |group| group.slowed(&address));
            }
        }
    }

    /// Has every chunk that was out of reach asked for again. So are those under way, whose failures may be yet to come.
    pub fn retry_unreachable(&mut self) {
        self.fetch = Fetch::new(&self.retriever, self.caching);
        self.waiting.clear();
        let ids: Vec<GroupId> = self.entries.keys().copied().collect();
        self.change(&ids, Group::forget_unreachable);
    }

    fn give_up_waiting(&mut self) {
        let overdue: Vec<Address> = self.entries.values().flat_map(|entry| entry.group.outstanding()).collect();
        for address in overdue {
            self.fetch.cancel(&address);
            self.take(Fetched::Missed(address, Miss::Unreachable));
        }
    }

    fn change(&mut self, ids: &[GroupId], change: impl Fn(&mut Group)) {
        for id in ids {
            if let Some(entry) = self.entries.get_mut(id) {
                change(&mut entry.group);
                self.changed.insert(*id);
            }
        }
    }

    /// The last resort for a lost group: the replicas of its repeated chunks. Returns whether any was found.
    pub async fn rescue(&mut self, id: GroupId) -> bool {
        let Some(entry) = self.entries.get_mut(&id).filter(|entry| !entry.rescued) else { return false };
        let repeats = entry.group.failed_repeats();
        let level = entry.group.parent.level();
        let mut found = false;
        for address in repeats {
            let root = fetch_root(&self.retriever, address, level, self.caching).await;
            self.report.chunks_requested += root.chunks_requested;
            if let Ok(chunk) = root.chunk {
                // A run of equal chunks usually spans every group in the window.
                let ids: Vec<GroupId> = self.entries.keys().copied().collect();
                self.change(&ids, |group| group.arrived(&chunk));
                self.waiting.remove(&address);
                self.fetch.cancel(&address);
                self.report.chunks_rebuilt += 1;
                found = true;
            }
        }
        self.entries.entry(id).and_modify(|entry| entry.rescued = !found);
        found
    }
}
