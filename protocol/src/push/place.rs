//! Stores each chunk on the nodes nearest to it, putting the next nearest in the place of any that fails.

use std::collections::{BTreeMap, BTreeSet};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use skep_coding::{Address, Chunk, Overlay, replica};
use skep_proto::limits;
use skep_proto::wire::{Entry, Push, Receipt, Receipts, Refusal, refusal::Reason, reply, request};

use tokio::sync::MutexGuard;

use super::{UploadError, receipt};
use crate::call::{CallError, Line};
use crate::context::Cx;
use crate::overlay::{Resident, View};
use crate::refusal::{address_fields, bounded, malformed, onward, printable, refuse, word};
use crate::world::Batch;
use crate::{Holding, Lease, Mark, Stage, sync};

/// Each round drops at least one node, so this is only a guard against a table that never stops changing.
const ROUNDS: usize = 32;

#[derive(Clone)]
pub(crate) struct Parcel {
    pub chunk: Chunk,
    pub mark: Option<Mark>,
    /// Nodes that are known to have it already, and count among its copies.
    pub holders: Vec<Overlay>,
}

impl From<Chunk> for Parcel {
    fn from(chunk: Chunk) -> Parcel {
        Parcel { chunk, mark: None, holders: Vec::new() }
    }
}

struct Task {
    parcel: Parcel,
    holders: Vec<Overlay>,
    /// A relay has answered for it, and has tried all there is to try.
    relayed: bool,
    can_conflict: bool,
}

impl Task {
    fn is_contested(&self) -> bool {
        self.can_conflict && self.holders.is_empty() && !self.relayed
    }
}

struct Placement<'a> {
    cx: &'a Cx,
    lease: &'a Lease,
    copies: usize,
    hops_left: u32,
    /// Only a relay signs for its own store: the uploader takes its own word.
    is_origin: bool,
    tasks: BTreeMap<Address, Task>,
    failed: BTreeSet<Overlay>,
    receipts: Vec<Receipt>,
    trouble: Option<Refusal>,
}

/// Returns once every parcel is on `needed` disks, with the nodes that took any.
pub(crate) async fn place_copies(
    cx: &Cx,
    lease: &Lease,
    parcels: Vec<Parcel>,
    needed: usize,
) -> Result<BTreeSet<Overlay>, UploadError> {
    let mut placement = Placement::new(cx, lease, parcels, needed, None);
    placement.run().await;
    let stored = placement.tasks.values().map(|task| task.holders.len()).min().unwrap_or(needed);
    if placement.trouble.as_ref().is_some_and(|trouble| trouble.reason() == Reason::Conflict) {
        return Err(UploadError::Conflict);
    } else if stored >= needed {
        return Ok(placement.tasks.into_values().flat_map(|task| task.holders).collect());
    }
    let view = cx.view();
    let reachable = view.reachable_members();
    Err(match placement.trouble.filter(|_| reachable >= needed) {
        Some(trouble) if trouble.reason() == Reason::Full => UploadError::Full { needed, stored },
        Some(trouble) if trouble.reason() == Reason::Released => UploadError::Interrupted("it was removed".into()),
        Some(trouble) => UploadError::TooFewCopies { needed, stored, cause: printable(&trouble.detail) },
        None => {
            let cause = format!("{reachable} of {} known members can be reached", view.members);
            UploadError::TooFewCopies { needed, stored, cause }
        }
    })
}

pub(crate) async fn answer(cx: &Cx, line: &Line, push: Push) -> Result<Receipts, Refusal> {
    if cx.settings.light {
        return Err(refuse(Reason::Full, "it is a light node"));
    }
    let lease = Lease::verify(&push.lease, &*cx.world.compute).filter(|lease| lease.stage() != Stage::Released);
    let lease = lease.ok_or_else(|| malformed("lease"))?;
    let entries = bounded(&push.entries, limits::BATCH_CHUNKS, "chunks")?;
    let claims = entries.iter().map(|entry| Ok((word(&entry.address, "address")?, entry.data.clone())));
    let checked = cx.verify(claims.collect::<Result<_, Refusal>>()?).await;
    let Ok(chunks) = checked.into_iter().collect::<Result<Vec<Chunk>, _>>() else {
        cx.membership.ban(line, "a chunk that does not match its address");
        return Err(malformed("chunk"));
    };
    let mark = |entry: &Entry| u8::try_from(entry.mark).ok().and_then(Mark::from_byte);
    let parcels: Vec<Parcel> =
        chunks.into_iter().zip(entries).map(|(chunk, entry)| Parcel { mark: mark(entry), ..chunk.into() }).collect();
    if push.hops_left == 0 {
        let addresses = keep(cx, &lease, parcels).await?;
        return Ok(Receipts { receipts: vec![receipt::sign(cx, &lease, &addresses)], trouble: None });
    }
    let _urgent = cx.membership.urgent();
    let copies = (push.copies as usize).min(limits::COPIES);
    let mut placement = Placement::new(cx, &lease, parcels, copies, Some(onward(push.hops_left)));
    placement.run().await;
    Ok(Receipts { receipts: placement.receipts, trouble: placement.trouble })
}

/// Writes to this node's own disk.
pub(super) async fn keep(cx: &Cx, lease: &Lease, parcels: Vec<Parcel>) -> Result<Vec<Address>, Refusal> {
    if cx.view().here().leaving {
        return Err(refuse(Reason::Other, "it is leaving the network"));
    }
    let _turn = refuse_conflicts(cx, &parcels).await?;
    let addresses: Vec<Address> = parcels.iter().map(|parcel| parcel.chunk.address()).collect();
    let holding = |parcel: &Parcel| Holding { address: parcel.chunk.address(), lease: lease.id(), mark: parcel.mark };
    let holdings = parcels.iter().map(holding).collect();
    let chunks = parcels.into_iter().map(|parcel| parcel.chunk).collect();
    if lease.stage() == Stage::Open {
        sync::note_push(cx, lease.id()).await?;
    }
    let written = cx.world.store.write(Batch { leases: vec![*lease], chunks, holdings }).await;
    sync::after_push(cx, &addresses, written.is_ok());
    if written?.is_empty() { Ok(addresses) } else { Err(refuse(Reason::Released, "the upload was removed")) }
}

/// Whether other bytes could have the same address.
fn can_conflict(chunk: &Chunk) -> bool {
    chunk.is_single_owner() && !replica::is_replica(chunk)
}

/// A store keeps the first chunk that it gets for an address, so a receipt for another would be a lie. The guard must be
/// held until the chunks are written.
async fn refuse_conflicts<'a>(cx: &'a Cx, parcels: &[Parcel]) -> Result<Option<MutexGuard<'a, ()>>, Refusal> {
    let signed: Vec<&Chunk> = parcels.iter().map(|parcel| &parcel.chunk).filter(|chunk| can_conflict(chunk)).collect();
    if signed.is_empty() {
        return Ok(None);
    }
    let turn = cx.signed_writes.lock().await;
    let content = |chunk: &Chunk| chunk.wrapped().map(|content| content.address());
    let stored = cx.world.store.get(signed.iter().map(|chunk| chunk.address()).collect()).await?;
    if signed.into_iter().zip(stored).any(|(new, old)| old.is_some_and(|old| content(&old) != content(new))) {
        return Err(refuse(Reason::Conflict, "other content is already at that address"));
    }
    Ok(Some(turn))
}

/// No other node would say otherwise.
fn is_final(trouble: &Refusal) -> bool {
    matches!(trouble.reason(), Reason::Released | Reason::Conflict)
}

/// One request of a round.
struct Shipment {
    to: Resident,
    relayed: bool,
    parcels: Vec<Parcel>,
}

impl<'a> Placement<'a> {
    fn new(cx: &'a Cx, lease: &'a Lease, parcels: Vec<Parcel>, copies: usize, hops_left: Option<u32>) -> Self {
        let mut tasks: BTreeMap<Address, Task> = BTreeMap::new();
        for mut parcel in parcels {
            let (mark, holders) = (parcel.mark, std::mem::take(&mut parcel.holders));
            let task = tasks.entry(parcel.chunk.address()).or_insert_with(|| Task {
                can_conflict: can_conflict(&parcel.chunk),
                parcel,
                holders,
                relayed: false,
            });
            task.parcel.mark = task.parcel.mark.max(mark);
        }
        Placement {
            cx,
            lease,
            copies,
            hops_left: hops_left.unwrap_or(limits::HOPS),
            is_origin: hops_left.is_none(),
            tasks,
            failed: BTreeSet::new(),
            receipts: Vec::new(),
            trouble: None,
        }
    }

    async fn run(&mut self) {
        for _ in 0..ROUNDS {
            let (cx, lease, copies, hops_left) = (self.cx, self.lease, self.copies, self.hops_left);
            let mut sent: FuturesUnordered<_> = self
                .plan(&cx.view())
                .into_iter()
                .map(|shipment| async move {
                    let outcome = ship(cx, lease, &shipment, copies, hops_left).await;
                    (shipment, outcome)
                })
                .collect();
            if sent.is_empty() {
                return;
            }
            while let Some((shipment, outcome)) = sent.next().await {
                self.settle(&shipment, outcome);
            }
            if self.trouble.as_ref().is_some_and(is_final) {
                return;
            }
        }
    }

    fn plan(&self, view: &View) -> Vec<Shipment> {
        let mut loads: BTreeMap<(Overlay, bool), (Resident, Vec<Parcel>)> = BTreeMap::new();
        let mut load = |to: &Resident, relayed, task: &Task| {
            let (_, parcels) = loads.entry((to.overlay, relayed)).or_insert_with(|| (to.clone(), Vec::new()));
            parcels.push(task.parcel.clone());
        };
        // Of writers racing for one address, the first to reach its nearest holder wins, and the rest store nothing.
        let is_electing = self.tasks.values().any(Task::is_contested);
        let copies = if is_electing { 1 } else { self.copies };
        let is_due = |task: &Task| task.holders.len() < copies && !task.relayed && (task.can_conflict || !is_electing);
        for (address, task) in self.tasks.iter().filter(|(_, task)| is_due(task)) {
            if !view.relays(address) {
                let mut fit = view.around(address);
                fit.retain(|node| !(node.is_away() || node.leaving || self.failed.contains(&node.overlay)));
                fit.retain(|node| !task.holders.contains(&node.overlay));
                // One that called itself full may have found room since.
                fit.sort_by_key(|node| node.full);
                fit.into_iter().take(copies - task.holders.len()).for_each(|node| load(node, false, task));
            } else if self.hops_left > 0
                && let Some(relay) = view.nearer(address, |overlay| self.failed.contains(overlay))
            {
                load(relay, true, task);
            }
        }
        let mut shipments = Vec::new();
        for ((_, relayed), (to, mut parcels)) in loads {
            let most = to.line().map_or(limits::BATCH_CHUNKS, |line| line.batch_chunks());
            // Even parts, so that no receipt and no disk sync is spent on a small remainder.
            let size = parcels.len().div_ceil(parcels.len().div_ceil(most));
            while !parcels.is_empty() {
                let parcels = parcels.split_off(parcels.len().saturating_sub(size));
                shipments.push(Shipment { to: to.clone(), relayed, parcels });
            }
        }
        shipments
    }

    fn settle(&mut self, shipment: &Shipment, outcome: Result<Receipts, CallError>) {
        let node = shipment.to.overlay;
        let addresses = || shipment.parcels.iter().map(|parcel| parcel.chunk.address());
        let receipts = match outcome {
            Ok(receipts) => receipts,
            Err(error) => return self.fail(node, &error),
        };
        if shipment.to.line().is_none() {
            self.credit(node, addresses());
            if !self.is_origin {
                self.receipts.push(receipt::sign(self.cx, self.lease, &addresses().collect::<Vec<_>>()));
            }
            return;
        }
        for receipt in receipts.receipts.into_iter().take(shipment.parcels.len() * self.copies) {
            let signer = receipt::signer(self.cx, self.lease, &receipt);
            if let Some(holder) = signer.filter(|holder| shipment.relayed || *holder == node)
                && self.credit(holder, receipt::addresses(&receipt))
            {
                self.receipts.push(receipt);
            }
        }
        if shipment.relayed {
            for address in addresses() {
                self.tasks.entry(address).and_modify(|task| task.relayed = true);
            }
            receipts.trouble.into_iter().for_each(|trouble| self.note(trouble));
        } else if !addresses().all(|address| self.tasks[&address].holders.contains(&node)) {
            self.fail(node, &CallError::Garbled);
        }
    }

    /// Returns whether this added a copy.
    fn credit(&mut self, holder: Overlay, addresses: impl Iterator<Item = Address>) -> bool {
        let mut added = false;
        for address in addresses {
            if let Some(task) = self.tasks.get_mut(&address).filter(|task| !task.holders.contains(&holder)) {
                task.holders.push(holder);
                added = true;
            }
        }
        added
    }

    fn fail(&mut self, node: Overlay, error: &CallError) {
        tracing::debug!(holder = %node, %error, "passing over a holder");
        self.failed.insert(node);
        let reason = if let CallError::Refused(reason, _) = error { *reason } else { Reason::Other };
        self.note(refuse(reason, format!("node {:.8} failed ({error})", node.to_string())));
    }

    fn note(&mut self, trouble: Refusal) {
        if !self.trouble.as_ref().is_some_and(is_final) {
            self.trouble = Some(trouble);
        }
    }
}

async fn ship(
    cx: &Cx,
    lease: &Lease,
    shipment: &Shipment,
    copies: usize,
    hops_left: u32,
) -> Result<Receipts, CallError> {
    let Some(line) = shipment.to.line() else {
        keep(cx, lease, shipment.parcels.clone()).await?;
        return Ok(Receipts::default());
    };
    let addresses: Vec<Address> = shipment.parcels.iter().map(|parcel| parcel.chunk.address()).collect();
    let entries = address_fields(&addresses).into_iter().zip(&shipment.parcels).map(|(address, parcel)| Entry {
        address,
        data: parcel.chunk.bytes().clone(),
        mark: Mark::to_byte(parcel.mark).into(),
    });
    let push = Push {
        lease: lease.to_bytes().to_vec().into(),
        entries: entries.collect(),
        copies: copies as u32,
        hops_left: if shipment.relayed { hops_left } else { 0 },
    };
    match line.call(request::Body::Push(push), cx.settings.request_timeout).await {
        Ok(reply::Body::Receipts(receipts)) => Ok(receipts),
        Ok(_) => Err(CallError::Garbled),
        Err(CallError::TimedOut) => {
            // Later batches need not wait for it, and when it links again it knows that it may have missed something.
            line.link.close();
            Err(CallError::TimedOut)
        }
        Err(error) => Err(error),
    }
}
