//! Stores each chunk on the nodes nearest to it, putting the next nearest in the place of any that fails.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use skep_coding::{Address, Chunk, Overlay};
use skep_host::channel::CallError;
use skep_host::refusal::{bounded, malformed, onward, printable, refuse, word};
use skep_host::{Lease, Mark};
use skep_proto::limits;
use skep_proto::wire::{Entry, Push, Receipt, Receipts, Refusal, refusal::Reason};

use super::keep::{is_contestable, keep};
use super::requests::{Kind, Outcome, Params, PushRequest};
use super::route::Route;
use super::{Pusher, UploadError, live_lease, receipt};
use crate::SecretState;
use crate::overlay::{MemberChannel, Relink, View};

/// No node is tried twice, so this is only a guard against a table that never stops changing.
const MOST_FAILURES: usize = 1024;

#[derive(Clone)]
pub(crate) struct PushItem {
    pub chunk: Chunk,
    pub mark: Option<Mark>,
    /// Nodes that are known to have it already, and count among its copies.
    pub holders: Vec<Overlay>,
}

impl From<Chunk> for PushItem {
    fn from(chunk: Chunk) -> PushItem {
        PushItem { chunk, mark: None, holders: Vec::new() }
    }
}

/// Which chunks a holder is sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sending {
    Everything,
    /// It is offered the addresses first, which costs a round trip.
    WhatIsLacking,
}

#[derive(Default)]
pub(crate) struct Placed {
    /// The nodes that took any.
    pub holders: BTreeSet<Overlay>,
    /// The items that some holder had already.
    pub reused: u64,
}

struct Task {
    item: PushItem,
    /// How many of the items given were this chunk.
    count: u64,
    holders: Vec<Overlay>,
    /// The nodes whose answers about it are still to come.
    awaited: Vec<Overlay>,
    /// A relay is dealing with it, or has tried all there is to try.
    relayed: bool,
    can_conflict: bool,
    is_reused: bool,
}

impl Task {
    fn is_contested(&self) -> bool {
        self.can_conflict && self.holders.is_empty() && !(self.relayed && self.awaited.is_empty())
    }

    /// How many more nodes must be asked for it to have `copies`.
    fn shortfall(&self, copies: usize) -> usize {
        if self.relayed { 0 } else { copies.saturating_sub(self.holders.len() + self.awaited.len()) }
    }
}

struct Placement<'a> {
    params: Params<'a>,
    /// Only a relay signs for its own store: the uploader takes its own word.
    is_origin: bool,
    tasks: BTreeMap<Address, Task>,
    failed: BTreeSet<Overlay>,
    /// A request has failed since the last plan.
    needs_stand_in: bool,
    receipts: Vec<Receipt>,
    trouble: Option<Refusal>,
}

/// Returns once every item is on `needed` disks.
pub(crate) async fn place_copies(
    pusher: &Arc<Pusher>,
    lease: &Lease,
    items: Vec<PushItem>,
    needed: usize,
    sending: Sending,
) -> Result<Placed, UploadError> {
    let mut placement = Placement::new(pusher, lease, items, needed, None);
    let mut relink = pusher.membership.urgent_since().map(Relink::new);
    let stored = loop {
        placement.run(sending).await;
        let stored = placement.tasks.values().map(|task| task.holders.len()).min().unwrap_or(needed);
        let is_over = stored >= needed || placement.trouble.as_ref().is_some_and(is_final);
        let Some(relink) = relink.as_mut().filter(|_| !is_over) else { break stored };
        if !relink.wait(&pusher.membership).await {
            break stored;
        }
        placement.failed.clear();
    };
    if placement.trouble.as_ref().is_some_and(|trouble| trouble.reason() == Reason::Conflict) {
        return Err(UploadError::Conflict);
    } else if stored >= needed {
        let reused = placement.tasks.values().filter(|task| task.is_reused).map(|task| task.count).sum();
        return Ok(Placed { holders: placement.tasks.into_values().flat_map(|task| task.holders).collect(), reused });
    }
    let view = pusher.membership.view();
    let reachable = view.reachable_members();
    Err(match placement.trouble.filter(|_| reachable >= needed) {
        Some(trouble) if trouble.reason() == Reason::Full => UploadError::Full { needed, stored },
        Some(trouble) if trouble.reason() == Reason::Released => UploadError::Interrupted("it was removed".into()),
        Some(trouble) => UploadError::TooFewCopies { needed, stored, cause: printable(&trouble.detail) },
        None => {
            let mut cause = format!("{reachable} of {} known members can be reached", view.members);
            if pusher.membership.keyring.state() == SecretState::Superseded {
                cause += ", because the network's secret has changed; see `skep status` before anything else";
            }
            UploadError::TooFewCopies { needed, stored, cause }
        }
    })
}

pub(crate) async fn answer(pusher: &Arc<Pusher>, channel: &MemberChannel, push: Push) -> Result<Receipts, Refusal> {
    if pusher.host.settings.light {
        return Err(refuse(Reason::Full, "it is a light node"));
    }
    let lease = live_lease(pusher, &push.lease)?;
    let entries = bounded(&push.entries, limits::BATCH_CHUNKS, "chunks")?;
    let claims = entries.iter().map(|entry| Ok((word(&entry.address, "address")?, entry.data.clone())));
    let checked = pusher.host.verify(claims.collect::<Result<_, Refusal>>()?).await;
    let Ok(chunks) = checked.into_iter().collect::<Result<Vec<Chunk>, _>>() else {
        pusher.membership.ban(channel, "a chunk that does not match its address");
        return Err(malformed("chunk"));
    };
    let mark = |entry: &Entry| u8::try_from(entry.mark).ok().and_then(Mark::from_byte);
    let items: Vec<PushItem> =
        chunks.into_iter().zip(entries).map(|(chunk, entry)| PushItem { mark: mark(entry), ..chunk.into() }).collect();
    if push.hops_left == 0 {
        let addresses = keep(pusher, &lease, items).await?;
        return Ok(Receipts { receipts: vec![receipt::sign(&pusher.host, &lease, &addresses)], trouble: None });
    }
    let _urgent = pusher.membership.urgent();
    let copies = (push.copies as usize).min(limits::COPIES);
    let mut placement = Placement::new(pusher, &lease, items, copies, Some(onward(push.hops_left)));
    placement.run(Sending::Everything).await;
    Ok(Receipts { receipts: placement.receipts, trouble: placement.trouble })
}

/// No other node would say otherwise.
fn is_final(trouble: &Refusal) -> bool {
    matches!(trouble.reason(), Reason::Released | Reason::Conflict)
}

impl<'a> Placement<'a> {
    fn new(
        pusher: &'a Arc<Pusher>,
        lease: &'a Lease,
        items: Vec<PushItem>,
        copies: usize,
        hops_left: Option<u32>,
    ) -> Self {
        let mut tasks: BTreeMap<Address, Task> = BTreeMap::new();
        for mut item in items {
            let mark = item.mark;
            let task = tasks.entry(item.chunk.address()).or_insert_with(|| Task {
                can_conflict: is_contestable(&item.chunk, lease),
                holders: std::mem::take(&mut item.holders),
                item,
                count: 0,
                awaited: Vec::new(),
                relayed: false,
                is_reused: false,
            });
            task.item.mark = task.item.mark.max(mark);
            task.count += 1;
        }
        Placement {
            params: Params { pusher, lease, copies, hops_left: hops_left.unwrap_or(limits::HOPS) },
            is_origin: hops_left.is_none(),
            tasks,
            failed: BTreeSet::new(),
            needs_stand_in: false,
            receipts: Vec::new(),
            trouble: None,
        }
    }

    /// Each answer is acted on as it comes, so that no holder waits for another.
    async fn run(&mut self, sending: Sending) {
        let mut under_way = FuturesUnordered::new();
        let mut due = Vec::new();
        loop {
            if !self.trouble.as_ref().is_some_and(is_final) && self.failed.len() < MOST_FAILURES {
                under_way.extend(due.into_iter().map(|request: PushRequest| request.send(self.params)));
                if std::mem::take(&mut self.needs_stand_in) || under_way.is_empty() {
                    let planned = self.plan(&self.params.pusher.membership.view(), sending);
                    under_way.extend(planned.into_iter().map(|request| request.send(self.params)));
                }
            }
            let Some(outcome) = under_way.next().await else { return };
            due = self.settle(outcome);
        }
    }

    /// The requests for the copies that nobody has been asked for yet.
    fn plan(&mut self, view: &View, sending: Sending) -> Vec<PushRequest> {
        let mut loads: BTreeMap<Route, Vec<PushItem>> = BTreeMap::new();
        // Of writers racing for one address, the first to reach its nearest holder wins, and the rest store nothing.
        let is_electing = self.tasks.values().any(Task::is_contested);
        let copies = if is_electing { 1 } else { self.params.copies };
        for (address, task) in &mut self.tasks {
            let wanted = task.shortfall(copies);
            if wanted == 0 || (is_electing && !task.can_conflict) {
                continue;
            }
            let is_asked = |node: &Overlay| task.holders.contains(node) || task.awaited.contains(node);
            for route in Route::to_holders(view, address, wanted, self.params.hops_left, &self.failed, is_asked) {
                task.awaited.push(route.to.overlay);
                task.relayed |= route.relayed;
                loads.entry(route).or_default().push(task.item.clone());
            }
        }
        let requests = |(route, items): (Route, Vec<PushItem>)| match sending {
            Sending::Everything => PushRequest::pushes(&route, items),
            Sending::WhatIsLacking => PushRequest::opening(&route, items),
        };
        loads.into_iter().flat_map(requests).collect()
    }

    /// Returns what the same node is to be sent next.
    fn settle(&mut self, Outcome { mut request, answer }: Outcome) -> Vec<PushRequest> {
        let route = request.route.clone();
        let node = route.to.overlay;
        let is_push = request.kind == Kind::Push;
        let mut addresses: Vec<Address> = request.items.iter().map(|item| item.chunk.address()).collect();
        let receipts = match answer {
            Ok(receipts) => receipts,
            Err(error) => {
                self.fail(node, &error);
                self.each(&addresses, |task| task.relayed &= !route.relayed);
                self.stop_awaiting(&addresses, node);
                return Vec::new();
            }
        };
        let mut has_any = false;
        for receipt in receipts.receipts.into_iter().take(addresses.len() * self.params.copies) {
            has_any |= self.accept(&route, receipt, is_push);
        }
        if !is_push && !has_any {
            return request.sequel(false);
        }
        let copies = self.params.copies;
        let is_done =
            |task: &Task| if route.relayed { task.holders.len() >= copies } else { task.holders.contains(&node) };
        if !is_push {
            addresses.retain(|address| is_done(&self.tasks[address]));
            request.items.retain(|item| !is_done(&self.tasks[&item.chunk.address()]));
        } else if route.relayed {
            receipts.trouble.into_iter().for_each(|trouble| self.note(trouble));
        } else if !addresses.iter().all(|address| is_done(&self.tasks[address])) {
            self.fail(node, &CallError::Garbled);
        }
        self.stop_awaiting(&addresses, node);
        request.sequel(has_any)
    }

    /// Returns whether the receipt added a copy.
    fn accept(&mut self, route: &Route, receipt: Receipt, is_push: bool) -> bool {
        let Params { pusher, lease, .. } = self.params;
        let is_own = route.to.channel().is_none();
        let signer = if is_own { Some(pusher.host.overlay) } else { receipt::signer(&pusher.host, lease, &receipt) };
        let Some(holder) = signer.filter(|holder| route.relayed || *holder == route.to.overlay) else { return false };
        let addresses: Vec<Address> = receipt::addresses(&receipt).collect();
        let mut added = false;
        self.each(&addresses, |task| {
            if !task.holders.contains(&holder) && (is_push || !task.can_conflict) {
                task.holders.push(holder);
                task.is_reused |= !is_push;
                added = true;
            }
        });
        if added && !self.is_origin {
            self.receipts.push(if is_own { receipt::sign(&pusher.host, lease, &addresses) } else { receipt });
        }
        added
    }

    fn stop_awaiting(&mut self, addresses: &[Address], node: Overlay) {
        self.each(addresses, |task| task.awaited.retain(|awaited| *awaited != node));
    }

    fn each(&mut self, addresses: &[Address], mut change: impl FnMut(&mut Task)) {
        for address in addresses {
            if let Some(task) = self.tasks.get_mut(address) {
                change(task);
            }
        }
    }

    fn fail(&mut self, node: Overlay, error: &CallError) {
        tracing::debug!(holder = %node, %error, "passing over a holder");
        self.failed.insert(node);
        self.needs_stand_in = true;
        let reason = if let CallError::Refused(reason, _) = error { *reason } else { Reason::Other };
        self.note(refuse(reason, format!("node {:.8} failed ({error})", node.to_string())));
    }

    fn note(&mut self, trouble: Refusal) {
        if !self.trouble.as_ref().is_some_and(is_final) {
            self.trouble = Some(trouble);
        }
    }
}
