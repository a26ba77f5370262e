//! Many searches at once. Those that want the same peer share a request, yet each ends by itself.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use skep_coding::{Address, Chunk, Overlay};
use skep_proto::limits;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::ask::{Ask, Progress};
use super::search::{Allowance, Answer, Question, Search, Step};
use super::{Miss, Retriever};
use crate::overlay::KnownNode;

/// Reports waiting to be taken in. A full queue pauses the requests.
const QUEUED_REPORTS: usize = 64;
/// More than a root and its replicas.
const BULK_SEARCHES: usize = 24;

pub(crate) enum Fetched {
    Found(Chunk),
    Missed(Address, Miss),
    /// The search goes on, but is not to be counted on.
    Slow(Address),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Caching {
    /// Read the cache, and add what peers send.
    Keep,
    ReadOnly,
    Bypass,
}

struct Request {
    /// Searches that still wait on it. At zero the request is cancelled.
    waiting: usize,
    remote: bool,
    _task: AbortOnDropHandle<Option<()>>,
}

/// A request that is being filled.
struct Batch {
    id: u64,
    to: KnownNode,
    hops_left: u32,
    addresses: Vec<Address>,
}

/// The caller bounds how much it wants at once. Dropping this cancels everything.
pub(crate) struct Fetch {
    retriever: Arc<Retriever>,
    hops_left: u32,
    caching: Caching,
    is_bulk: bool,
    // Only looked up, never iterated, so its order cannot reach a decision.
    searches: HashMap<Address, Search>,
    due: Vec<Address>,
    requests: BTreeMap<u64, Request>,
    next_request: u64,
    events: Vec<Fetched>,
    sender: mpsc::Sender<Progress>,
    receiver: mpsc::Receiver<Progress>,
}

impl Fetch {
    pub fn new(retriever: &Arc<Retriever>, caching: Caching) -> Fetch {
        Fetch::relaying(retriever, caching, limits::HOPS)
    }

    /// For chunks that probably do not exist, and of which any one will do. It takes a relay's word, as relays do.
    pub fn guessing(retriever: &Arc<Retriever>) -> Fetch {
        Fetch::relaying(retriever, Caching::Bypass, limits::HOPS - 1)
    }

    pub(super) fn relaying(retriever: &Arc<Retriever>, caching: Caching, hops_left: u32) -> Fetch {
        let (sender, receiver) = mpsc::channel(QUEUED_REPORTS);
        Fetch {
            retriever: retriever.clone(),
            hops_left,
            caching,
            is_bulk: false,
            searches: HashMap::new(),
            due: Vec::new(),
            requests: BTreeMap::new(),
            next_request: 0,
            events: Vec::new(),
            sender,
            receiver,
        }
    }

    /// Fetches a few chunks, in the order given.
    pub async fn all(retriever: &Arc<Retriever>, caching: Caching, addresses: &[Address]) -> Vec<Result<Chunk, Miss>> {
        let mut fetch = Fetch::new(retriever, caching);
        addresses.iter().for_each(|address| fetch.want(*address, false));
        let mut results = BTreeMap::new();
        while let Some(events) = fetch.next().await {
            for event in events {
                match event {
                    Fetched::Found(chunk) => results.insert(chunk.address(), Ok(chunk)),
                    Fetched::Missed(address, miss) => results.insert(address, Err(miss)),
                    Fetched::Slow(_) => None,
                };
            }
        }
        addresses.iter().map(|address| results.get(address).cloned().unwrap_or(Err(Miss::Unreachable))).collect()
    }

    /// Starts a search, unless one is under way. Nothing is sent before [`Fetch::next`].
    pub fn want(&mut self, address: Address, is_local: bool) {
        match self.searches.entry(address) {
            Entry::Occupied(search) if search.get().reported_slow => self.events.push(Fetched::Slow(address)),
            Entry::Occupied(_) => {}
            Entry::Vacant(vacant) => {
                match if self.caching == Caching::Bypass { None } else { self.retriever.cache.get(&address) } {
                    Some(chunk) => self.events.push(Fetched::Found(chunk)),
                    None => {
                        vacant.insert(Search { is_local, ..Search::default() });
                        self.due.push(address);
                    }
                }
            }
        }
    }

    /// Ends a search, and any request that nothing else waits on. Returns whether it was under way.
    pub fn cancel(&mut self, address: &Address) -> bool {
        let Some(search) = self.searches.remove(address) else { return false };
        for question in search.questions {
            if matches!(question.answer, Answer::Pending | Answer::Late) {
                self.release(question.ask);
            }
        }
        true
    }

    fn release(&mut self, ask: u64) {
        if let Some(request) = self.requests.get_mut(&ask) {
            request.waiting -= 1;
            if request.waiting == 0 {
                self.requests.remove(&ask);
            }
        }
    }

    /// Waits for something to happen. `None` means that no search is under way. Cancelling loses nothing.
    pub async fn next(&mut self) -> Option<Vec<Fetched>> {
        loop {
            while let Ok(progress) = self.receiver.try_recv() {
                self.take(progress);
            }
            self.dispatch();
            if !self.events.is_empty() {
                return Some(std::mem::take(&mut self.events));
            }
            if self.searches.is_empty() {
                return None;
            }
            let progress = tokio::select! {
                biased;
                progress = self.receiver.recv() => progress?,
                () = self.retriever.host.stopped() => return None,
            };
            self.take(progress);
        }
    }

    fn take(&mut self, progress: Progress) {
        let remote = self.requests.get(&progress.ask).is_some_and(|request| request.remote);
        for chunk in progress.found {
            if self.cancel(&chunk.address()) {
                if remote && self.caching == Caching::Keep {
                    self.retriever.cache.keep(&chunk);
                }
                self.events.push(Fetched::Found(chunk));
            }
        }
        for (address, answer) in progress.answers {
            let Some(search) = self.searches.get_mut(&address) else { continue };
            let Some(question) = search.questions.iter_mut().find(|question| question.ask == progress.ask) else {
                continue;
            };
            question.answer = answer;
            self.due.push(address);
            if answer != Answer::Late {
                self.release(progress.ask);
            } else if !std::mem::replace(&mut search.reported_slow, true) {
                self.events.push(Fetched::Slow(address));
            }
        }
    }

    /// Takes every due search one step on.
    pub fn dispatch(&mut self) {
        if self.due.is_empty() {
            return;
        }
        let view = self.retriever.membership.view();
        self.is_bulk |= self.searches.len() > BULK_SEARCHES;
        let allowance = Allowance { hops_left: self.hops_left, is_bulk: self.is_bulk };
        let mut batches: BTreeMap<(Overlay, u32), Batch> = BTreeMap::new();
        for address in std::mem::take(&mut self.due) {
            let Some(search) = self.searches.get_mut(&address) else { continue };
            let (whom, hops_left) = match search.step(&view, &address, allowance) {
                Step::Wait => continue,
                Step::GiveUp(miss) => {
                    self.cancel(&address);
                    self.events.push(Fetched::Missed(address, miss));
                    continue;
                }
                Step::Ask { whom, hops_left, doubtful } => {
                    if doubtful && !std::mem::replace(&mut search.reported_slow, true) {
                        self.events.push(Fetched::Slow(address));
                    }
                    (whom, hops_left)
                }
            };
            let mut filled = Vec::new();
            for node in whom {
                let key = (node.overlay, hops_left);
                let batch = batches.entry(key).or_insert_with(|| {
                    self.next_request += 1;
                    Batch { id: self.next_request, to: node, hops_left, addresses: Vec::new() }
                });
                search.questions.push(Question {
                    whom: batch.to.overlay,
                    relayed: hops_left > 0,
                    answer: Answer::Pending,
                    ask: batch.id,
                });
                batch.addresses.push(address);
                if batch.addresses.len() == limits::BATCH_CHUNKS {
                    filled.extend(batches.remove(&key));
                }
            }
            filled.into_iter().for_each(|batch| self.send(batch));
        }
        // In the order in which they were first wanted, so that the start of a file comes first.
        let mut batches: Vec<_> = batches.into_values().collect();
        batches.sort_unstable_by_key(|batch| batch.id);
        batches.into_iter().for_each(|batch| self.send(batch));
    }

    fn send(&mut self, Batch { id, to: node, hops_left, addresses }: Batch) {
        let waiting = addresses.len();
        let open = addresses.into_iter().map(Some).collect();
        let ask = Ask { retriever: self.retriever.clone(), id, open, progress: self.sender.clone() };
        let task = match node.channel() {
            Some(channel) => self.retriever.host.spawn_owned(ask.of_peer(channel.clone(), hops_left)),
            None => self.retriever.host.spawn_owned(ask.of_store()),
        };
        self.requests.insert(id, Request { waiting, remote: node.channel().is_some(), _task: task });
    }
}
