//! Many searches at once. Those that want the same peer share a request, yet each ends by itself.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};

use skep_coding::{Address, Chunk, Overlay};
use skep_proto::limits;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::Miss;
use super::ask::{Ask, Progress};
use super::search::{Answer, Means, Question, Search, Step};
use crate::context::Cx;
use crate::overlay::Resident;

/// Reports waiting to be taken in. A full queue pauses the requests.
const QUEUED_REPORTS: usize = 64;
/// More than a root and its replicas.
const BULK_SEARCHES: usize = 24;

pub(crate) enum Event {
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

/// The caller bounds how much it wants at once. Dropping this cancels everything.
pub(crate) struct Fetch {
    cx: Cx,
    hops_left: u32,
    caching: Caching,
    is_bulk: bool,
    // Only looked up, never iterated, so its order cannot reach a decision.
    searches: HashMap<Address, Search>,
    due: Vec<Address>,
    requests: BTreeMap<u64, Request>,
    next_request: u64,
    events: Vec<Event>,
    sender: mpsc::Sender<Progress>,
    receiver: mpsc::Receiver<Progress>,
}

impl Fetch {
    pub fn new(cx: &Cx, caching: Caching) -> Fetch {
        Fetch::relaying(cx, caching, limits::HOPS)
    }

    /// For chunks that probably do not exist, and of which any one will do. It takes a relay's word, as relays do.
    pub fn guessing(cx: &Cx) -> Fetch {
        Fetch::relaying(cx, Caching::Bypass, limits::HOPS - 1)
    }

    pub(super) fn relaying(cx: &Cx, caching: Caching, hops_left: u32) -> Fetch {
        let (sender, receiver) = mpsc::channel(QUEUED_REPORTS);
        Fetch {
            cx: cx.clone(),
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
    pub async fn all(cx: &Cx, caching: Caching, addresses: &[Address]) -> Vec<Result<Chunk, Miss>> {
        let mut fetch = Fetch::new(cx, caching);
        addresses.iter().for_each(|address| fetch.want(*address, false));
        let mut results = BTreeMap::new();
        while let Some(events) = fetch.next().await {
            for event in events {
                match event {
                    Event::Found(chunk) => results.insert(chunk.address(), Ok(chunk)),
                    Event::Missed(address, miss) => results.insert(address, Err(miss)),
                    Event::Slow(_) => None,
                };
            }
        }
        addresses.iter().map(|address| results.get(address).cloned().unwrap_or(Err(Miss::Unreachable))).collect()
    }

    /// Starts a search, unless one is under way. Nothing is sent before [`Fetch::next`].
    pub fn want(&mut self, address: Address, is_local: bool) {
        match self.searches.entry(address) {
            Entry::Occupied(search) if search.get().reported_slow => self.events.push(Event::Slow(address)),
            Entry::Occupied(_) => {}
            Entry::Vacant(vacant) => {
                match if self.caching == Caching::Bypass { None } else { self.cx.cache.get(&address) } {
                    Some(chunk) => self.events.push(Event::Found(chunk)),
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
    pub async fn next(&mut self) -> Option<Vec<Event>> {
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
                () = self.cx.stopped() => return None,
            };
            self.take(progress);
        }
    }

    fn take(&mut self, progress: Progress) {
        let remote = self.requests.get(&progress.ask).is_some_and(|request| request.remote);
        for chunk in progress.found {
            if self.cancel(&chunk.address()) {
                if remote && self.caching == Caching::Keep {
                    self.cx.cache.keep(&chunk);
                }
                self.events.push(Event::Found(chunk));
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
                self.events.push(Event::Slow(address));
            }
        }
    }

    /// Takes every due search one step on.
    pub fn dispatch(&mut self) {
        if self.due.is_empty() {
            return;
        }
        let view = self.cx.view();
        self.is_bulk |= self.searches.len() > BULK_SEARCHES;
        let means = Means { hops_left: self.hops_left, is_bulk: self.is_bulk };
        let mut batches: BTreeMap<(Overlay, u32), (u64, Resident, Vec<Address>)> = BTreeMap::new();
        for address in std::mem::take(&mut self.due) {
            let Some(search) = self.searches.get_mut(&address) else { continue };
            let (whom, hops_left) = match search.step(&view, &address, means) {
                Step::Wait => continue,
                Step::GiveUp(miss) => {
                    self.cancel(&address);
                    self.events.push(Event::Missed(address, miss));
                    continue;
                }
                Step::Ask { whom, hops_left, doubtful } => {
                    if doubtful && !std::mem::replace(&mut search.reported_slow, true) {
                        self.events.push(Event::Slow(address));
                    }
                    (whom, hops_left)
                }
            };
            let mut filled = Vec::new();
            for node in whom {
                let key = (node.overlay, hops_left);
                let (ask, _, addresses) = batches.entry(key).or_insert_with(|| {
                    self.next_request += 1;
                    (self.next_request, node, Vec::new())
                });
                search.questions.push(Question {
                    whom: key.0,
                    relayed: hops_left > 0,
                    answer: Answer::Pending,
                    ask: *ask,
                });
                addresses.push(address);
                if addresses.len() == limits::BATCH_CHUNKS {
                    filled.extend(batches.remove(&key));
                }
            }
            filled.into_iter().for_each(|batch| self.send(batch, hops_left));
        }
        // In the order in which they were first wanted, so that the start of a file comes first.
        let mut batches: Vec<_> = batches.into_iter().collect();
        batches.sort_unstable_by_key(|(_, (ask, ..))| *ask);
        batches.into_iter().for_each(|((_, hops_left), batch)| self.send(batch, hops_left));
    }

    fn send(&mut self, (id, node, addresses): (u64, Resident, Vec<Address>), hops_left: u32) {
        let waiting = addresses.len();
        let open = addresses.into_iter().map(Some).collect();
        let ask = Ask { cx: self.cx.clone(), id, open, progress: self.sender.clone() };
        let task = match node.line() {
            Some(line) => self.cx.spawn_owned(ask.of_peer(line.clone(), hops_left)),
            None => self.cx.spawn_owned(ask.of_store()),
        };
        self.requests.insert(id, Request { waiting, remote: node.line().is_some(), _task: task });
    }
}
