//! One request for a batch of chunks to one node, reporting its answers as they come.

use std::sync::Arc;
use std::time::Duration;

use skep_coding::{Address, Chunk};
use skep_host::refusal::address_fields;
use skep_proto::wire::{Delivery, Get, reply, request};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::Retriever;
use super::search::Answer;
use super::serve::{CHUNKS_PER_REPLY, FEW_CHUNKS, look_up};
use crate::overlay::MemberChannel;

/// After this much silence, and the channel's patience, others are asked too.
const HEDGE: Duration = Duration::from_secs(1);
/// A peer lags if this node now receives this many times less than it did a moment ago, and at least this fast.
const LAG_FACTOR: u64 = 8;
const FAST_BYTES_PER_SEC: u64 = 600_000;

/// Some of a request's outcomes.
pub(super) struct Progress {
    pub ask: u64,
    pub found: Vec<Chunk>,
    pub answers: Vec<(Address, Answer)>,
}

pub(super) struct Ask {
    pub retriever: Arc<Retriever>,
    pub id: u64,
    /// By their index in the request. Each is taken once it is answered.
    pub open: Vec<Option<Address>>,
    pub progress: mpsc::Sender<Progress>,
}

/// Those of `addresses` that one peer has in its store, or `None` if it fails.
pub(crate) async fn fetch_from(
    retriever: &Arc<Retriever>,
    channel: &Arc<MemberChannel>,
    addresses: &[Address],
) -> Option<Vec<Chunk>> {
    let (progress, mut reports) = mpsc::channel(1);
    let ask =
        Ask { retriever: retriever.clone(), id: 0, open: addresses.iter().copied().map(Some).collect(), progress };
    let collect = async {
        let mut chunks = Vec::new();
        let mut failed = false;
        while let Some(Progress { found, answers, .. }) = reports.recv().await {
            chunks.extend(found);
            failed |= answers.iter().any(|(_, answer)| *answer == Answer::Failed);
        }
        (!failed).then_some(chunks)
    };
    futures::join!(ask.of_peer(channel.clone(), 0), collect).1
}

/// Returns once the other peers have delivered and this node's downlink stands nearly idle, so that the bottleneck is at
/// the other end of `channel`. Only rates since the request count: the link may have been another before.
async fn lag(channel: &MemberChannel) {
    let mut peak = 0;
    let mut idle_looks = 0;
    while idle_looks < 2 {
        sleep(HEDGE / 2).await;
        let Some(gauge) = channel.link.gauge() else { return std::future::pending().await };
        let rate = gauge.load.receiving;
        peak = peak.max(rate);
        idle_looks = if peak >= FAST_BYTES_PER_SEC && rate < peak / LAG_FACTOR { idle_looks + 1 } else { 0 };
    }
}

impl Ask {
    pub async fn of_store(mut self) {
        while !self.open.is_empty() {
            let count = self.open.len().min(CHUNKS_PER_REPLY);
            let batch: Vec<Address> = self.open[..count].iter().flatten().copied().collect();
            let results = {
                let mut reading = std::pin::pin!(look_up(&self.retriever, &batch));
                match timeout(HEDGE, &mut reading).await {
                    Ok(results) => results,
                    Err(_) => futures::join!(self.report_open(Answer::Late), reading).1,
                }
            };
            self.open.drain(..count);
            let mut found = Vec::new();
            let mut answers = Vec::new();
            for (address, result) in batch.iter().zip(results) {
                match result {
                    Ok(chunk) => found.push(chunk),
                    Err(answer) => answers.push((*address, answer)),
                }
            }
            self.report(found, answers).await;
        }
    }

    pub async fn of_peer(mut self, channel: Arc<MemberChannel>, hops_left: u32) {
        let get = Get { addresses: address_fields(self.open.iter().flatten()), hops_left };
        let mut call = channel.open(request::Body::Get(get));
        let mut hedged = false;
        let is_bulk = self.open.len() > FEW_CHUNKS;
        let mut lagging = std::pin::pin!(lag(&channel));
        while self.open.iter().any(Option::is_some) {
            let mut next = std::pin::pin!(call.next());
            let reply = loop {
                tokio::select! {
                    biased;
                    reply = &mut next => break reply,
                    () = channel.silence(HEDGE), if !hedged => {
                        hedged = true;
                        channel.suspect();
                        self.report_open(Answer::Late).await;
                    }
                    () = &mut lagging, if !hedged && is_bulk => {
                        hedged = true;
                        channel.note_lag();
                        self.report_open(Answer::Late).await;
                    }
                }
            };
            let Ok(Some(reply::Body::Delivery(delivery))) = reply else { break };
            if !self.take(delivery).await {
                self.retriever.membership.ban(&channel, "a chunk that does not match its address");
                break;
            }
        }
        self.report_open(Answer::Failed).await;
    }

    /// Returns whether every chunk was genuine.
    async fn take(&mut self, delivery: Delivery) -> bool {
        let mut settle = |index: u32| self.open.get_mut(index as usize).and_then(Option::take);
        let claims: Vec<_> =
            delivery.found.into_iter().filter_map(|found| Some((settle(found.index)?, found.data))).collect();
        let absent = delivery.absent.into_iter().map(|index| (index, Answer::Absent));
        let lacking = absent.chain(delivery.unsure.into_iter().map(|index| (index, Answer::Unsure)));
        let mut answers: Vec<_> = lacking.filter_map(|(index, answer)| Some((settle(index)?, answer))).collect();

        let addresses: Vec<Address> = claims.iter().map(|(address, _)| *address).collect();
        let mut found = Vec::with_capacity(claims.len());
        for (address, checked) in addresses.iter().zip(self.retriever.host.verify(claims).await) {
            match checked {
                Ok(chunk) => found.push(chunk),
                Err(_) => answers.push((*address, Answer::Failed)),
            }
        }
        let genuine = found.len() == addresses.len();
        if !genuine {
            // A liar's "absent" is worth no more than its chunks.
            answers.iter_mut().for_each(|(_, answer)| *answer = Answer::Failed);
        }
        self.report(found, answers).await;
        genuine
    }

    async fn report_open(&self, answer: Answer) {
        self.report(Vec::new(), self.open.iter().flatten().map(|address| (*address, answer)).collect()).await;
    }

    async fn report(&self, found: Vec<Chunk>, answers: Vec<(Address, Answer)>) {
        if !found.is_empty() || !answers.is_empty() {
            let _ = self.progress.send(Progress { ask: self.id, found, answers }).await;
        }
    }
}
