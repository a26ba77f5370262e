//! Keeps each linked device told of what is on this one's disk, and pulls the changes that the others have.
//!
//! Changes are pulled from one device at a time, so that each arrives once however many have it.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use skep_coding::PublicKey;
use skep_host::channel::{CallError, Channel};
use skep_host::refusal::{bounded, malformed};
use skep_proto::drive::{Answer, Compare, Pull, Tell, ask};
use skep_proto::limits::DRIVE_BYTES_PER_MESSAGE;
use skep_proto::wire::Refusal;
use tokio::sync::watch;
use tokio::time::sleep;

use super::Progress;
use crate::device::PairedDevices;
use crate::drive::content::Hash;
use crate::drive::inventory::{BUCKETS, DeviceId, Holding};
use crate::drive::state::{Shared, State, Task};
use crate::drive::storage::Storage;
use crate::drive::transfers::{Bulk, ask};
use crate::drive::tree::{Clock, Dot, MOST_WRITERS, Page};

/// A hash, and the holding as one byte.
const HOLDING_BYTES: usize = 33;
/// After the last holding, where earlier releases pass over it: the sender's disk is failing.
const FAILING: u8 = 1;
/// About half for buckets that differed, and half for what has changed since.
const HOLDINGS_PER_TELL: usize = 16 << 10;
/// One record of the largest file, with all its old versions.
const LONGEST_PAGE: usize = 64 << 20;
const RETRY: Duration = Duration::from_millis(500);

fn total(digests: &[u64]) -> u64 {
    digests.iter().fold(0, |total, digest| total ^ digest)
}

pub struct Exchange {
    shared: Arc<Shared>,
    storage: Arc<Storage>,
    bulk: Arc<Bulk>,
}

impl Exchange {
    pub fn new(shared: &Arc<Shared>, storage: &Arc<Storage>, bulk: &Arc<Bulk>) -> Arc<Exchange> {
        Arc::new(Exchange { shared: shared.clone(), storage: storage.clone(), bulk: bulk.clone() })
    }

    pub(crate) fn set_paired(&self, paired: &PairedDevices) {
        let state = &mut *self.shared.lock();
        state.tree.set_author(&paired.own_name);
        state.peers.set_paired(paired);
        for peer in state.peers.iter().filter(|peer| !peer.is_linked()) {
            state.inventory.stop_telling(DeviceId::of(&peer.key()));
        }
        state.inventory.retain_devices(&state.peers.all_keys().map(|key| DeviceId::of(&key)).collect());
        state.inventory.make_unsettled_due();
        state.replan();
        self.shared.announce();
    }

    /// Keeps one task telling on each channel.
    pub(crate) async fn follow_paired(self: Arc<Self>, mut changes: watch::Receiver<Arc<PairedDevices>>) {
        let mut tellers = BTreeMap::new();
        loop {
            let paired = changes.borrow_and_update().clone();
            self.set_paired(&paired);
            let teller = |channel: Arc<Channel>| {
                let link = channel.link.id();
                let start = || self.shared.host().spawn_owned(self.clone().tell_forever(channel));
                (link, tellers.remove(&link).unwrap_or_else(start))
            };
            tellers = paired.others.values().filter_map(|device| device.channel.clone()).map(teller).collect();
            self.bulk.retain_sessions(|link| tellers.contains_key(&link));
            if changes.changed().await.is_err() {
                return;
            }
        }
    }

    async fn tell_forever(self: Arc<Self>, channel: Arc<Channel>) {
        loop {
            let Err(error) = self.compare_and_tell(&channel).await;
            tracing::debug!(%error, "cannot tell a device of the drive's changes");
            sleep(RETRY).await;
        }
    }

    /// Finds the buckets of this device's holdings that the other has wrong, and then tells it those and every change.
    async fn compare_and_tell(&self, channel: &Arc<Channel>) -> Result<Infallible, CallError> {
        let host = self.shared.host();
        let key = channel.link.remote_key();
        let ours = self.shared.lock().inventory.start_telling(DeviceId::of(&key));
        let theirs = ask(host, channel, ask::Body::Compare(Compare { digest: total(&ours) })).await?.data;
        let pairs = theirs.as_chunks().0.iter().map(|digest| u64::from_be_bytes(*digest)).zip(ours).enumerate();
        let mut buckets = pairs.filter(|(_, (theirs, ours))| theirs != ours).map(|(bucket, _)| bucket).collect();
        let mut news = self.shared.news().subscribe();
        let mut told = None;
        self.bulk.open_session(channel).await?;
        loop {
            news.mark_unchanged();
            self.bulk.renew_session(channel).await?;
            let (mut tell, progress) = self.next_tell(&key, &mut buckets, told.as_ref()).ok_or(CallError::Lost)?;
            if told.as_ref() == Some(&progress) && tell.stocks.is_empty() && tell.buckets.is_empty() {
                let _ = news.changed().await;
                continue;
            }
            if progress.is_failing {
                tell.stocks = [&tell.stocks[..], &[FAILING]].concat().into();
            }
            ask(host, channel, ask::Body::Tell(tell)).await?;
            told = Some(progress);
        }
    }

    /// `None` if the device is no longer paired.
    fn next_tell(&self, to: &PublicKey, buckets: &mut Vec<usize>, told: Option<&Progress>) -> Option<(Tell, Progress)> {
        let State { tree, inventory, peers, .. } = &mut *self.shared.lock();
        let device = DeviceId::of(&peers.get(to)?.key());
        let mut tell = Tell { is_first: told.is_none(), ..Tell::default() };
        let mut hashes = Vec::new();
        while hashes.len() < HOLDINGS_PER_TELL / 2
            && let Some(bucket) = buckets.pop()
        {
            tell.buckets.push(bucket as u32);
            hashes.extend(inventory.bucket(DeviceId::of(&peers.own_key()), bucket));
        }
        hashes.extend(std::iter::from_fn(|| inventory.pop_untold(device)).take(HOLDINGS_PER_TELL / 2));
        tell.stocks =
            hashes.iter().flat_map(|hash| hash.0.into_iter().chain([inventory.own(hash).to_byte()])).collect();
        let seen = tree.published().seen().clone();
        tell.seen = told.map_or_else(|| seen.encode(), |told| seen.beyond(&told.seen).encode()).into();
        let health = self.storage.health();
        let progress = Progress { seen, is_full: health.is_full(), is_failing: health.is_failing() };
        // So that earlier releases, which know nothing of failing disks, do not wait for it either.
        tell.is_full = progress.is_full || progress.is_failing;
        Some((tell, progress))
    }

    pub fn answer_compare(&self, from: &PublicKey, compare: Compare) -> Bytes {
        let known = self.shared.lock().inventory.digests(DeviceId::of(from));
        let agrees = total(&known) == compare.digest;
        if agrees { Bytes::new() } else { known.iter().flat_map(|digest| digest.to_be_bytes()).collect() }
    }

    pub fn answer_tell(&self, from: &PublicKey, tell: Tell) -> Result<(), Refusal> {
        let seen = Clock::decode(&tell.seen).ok_or_else(|| malformed("clock"))?;
        let State { tree, inventory, peers, .. } = &mut *self.shared.lock();
        let peer = peers.get(from).ok_or_else(|| malformed("device"))?;
        let seen = if tell.is_first { seen } else { peer.seen().join(&seen) };
        if seen.dots().len() > MOST_WRITERS {
            return Err(malformed("clock"));
        }
        tree.check_writer(&seen, || self.shared.new_writer());
        let (holdings, rest) = tell.stocks.as_chunks::<HOLDING_BYTES>();
        let is_failing = rest == [FAILING];
        if peers.hear(from, Progress { seen, is_full: tell.is_full && !is_failing, is_failing }) {
            inventory.make_unsettled_due();
        }
        let buckets = bounded(&tell.buckets, BUCKETS, "buckets")?.iter().map(|bucket| *bucket as usize % BUCKETS);
        let holdings = holdings.iter().map(|[hash @ .., holding]| (Hash(*hash), Holding::from_byte(*holding)));
        inventory.hear(DeviceId::of(from), buckets, holdings);
        self.shared.announce();
        Ok(())
    }

    /// A pull that names no writer asks for more of the last page.
    pub fn answer_pull(&self, from: &PublicKey, pull: Pull) -> Result<Answer, Refusal> {
        let after = Clock::decode(&pull.after).ok_or_else(|| malformed("clock"))?;
        let State { tree, peers, .. } = &mut *self.shared.lock();
        let page = peers.page_for(from).ok_or_else(|| malformed("device"))?;
        if !pull.after.is_empty() {
            *page = tree.published().page(&after).into();
        }
        let data = page.split_to(page.len().min(DRIVE_BYTES_PER_MESSAGE));
        // An empty slice would still hold the page's memory.
        if page.is_empty() {
            *page = Bytes::new();
        }
        Ok(Answer { data, more: !page.is_empty(), ..Answer::default() })
    }

    pub async fn pull_forever(self: Arc<Self>) {
        let mut news = self.shared.news().subscribe();
        loop {
            news.mark_unchanged();
            let Some((channel, after)) = self.choose_source() else {
                let _ = news.changed().await;
                continue;
            };
            if let Err(error) = self.pull(&channel, after).await {
                tracing::debug!(%error, "cannot pull the drive's changes");
                channel.suspect();
                sleep(RETRY).await;
            }
        }
    }

    /// A linked device that is ahead, and the last dot here of each writer in which it is.
    fn choose_source(&self) -> Option<(Arc<Channel>, Clock)> {
        let State { tree, peers, .. } = &*self.shared.lock();
        let last_here = |dot: Dot| Dot { count: tree.seen().count(dot.writer), ..dot };
        let after = |theirs: &Clock| theirs.beyond(tree.seen()).dots().map(last_here).collect::<Clock>();
        let all = peers.linked().map(|(peer, channel)| (channel, after(peer.seen())));
        let ahead = all.filter(|(_, after)| after.dots().len() > 0);
        ahead.min_by_key(|(channel, _)| (channel.is_suspect(), self.shared.host().random::<1>()))
    }

    /// Stays with one device until it has no more of these writers' changes, since only then are they known to be all.
    async fn pull(&self, channel: &Channel, mut after: Clock) -> Result<(), CallError> {
        while after.dots().len() > 0 {
            let page = self.pull_page(channel, &after).await?;
            let state = &mut *self.shared.lock();
            after = state.tree.rest_after(&page, &after).ok_or(CallError::Garbled)?;
            state.merge(&page.records, &page.ended, self.shared.now());
            state.replan();
            self.shared.wake(Task::Flusher);
            self.shared.announce();
        }
        Ok(())
    }

    async fn pull_page(&self, channel: &Channel, after: &Clock) -> Result<Page, CallError> {
        let mut page = Vec::new();
        let mut pull = Pull { after: after.encode().into() };
        loop {
            let answer = ask(self.shared.host(), channel, ask::Body::Pull(std::mem::take(&mut pull))).await?;
            page.extend_from_slice(&answer.data);
            if !answer.more {
                return Page::read(&page).ok_or(CallError::Garbled);
            }
            if answer.data.is_empty() || page.len() > LONGEST_PAGE {
                return Err(CallError::Garbled);
            }
        }
    }
}
