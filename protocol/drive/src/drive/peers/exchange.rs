//! Keeps each linked device told of what is on this one's disk, and pulls the changes that the others have.
//!
//! Changes are pulled from one device at a time, so that each arrives once however many have it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use skep_coding::PublicKey;
use skep_host::channel::{CallError, Channel};
use skep_host::refusal::{bounded, malformed};
use skep_proto::drive::{Answer, Compare, Pull, Tell, ask};
use skep_proto::limits::DRIVE_BYTES_PER_MESSAGE;
use skep_proto::wire::Refusal;
use tokio::time::{Instant, sleep};

use super::clock::{Clock, Dot};
use super::content::Hash;
use super::inventory::{BUCKETS, DeviceId, Stock};
use super::published::Page;
use super::serve::ask;
use super::state::{Core, MOST_RECORDS, Mate};
use crate::device::Roll;

const STOCK_BYTES: usize = 33;
/// After the last stock, where earlier releases pass over it: the sender's disk is failing.
const FAILING: u8 = 1;
const STOCKS_PER_TELL: usize = 16 << 10;
/// A clock of this many writers fits a message beside the stocks. It is a century of daily restarts.
const MOST_WRITERS: usize = 48 << 10;
/// One record of the largest file, with all its old versions.
const LONGEST_PAGE: usize = 64 << 20;
const RETRY: Duration = Duration::from_millis(500);

/// What a device last told another of itself.
#[derive(PartialEq)]
struct Told {
    seen: Clock,
    is_full: bool,
    is_failing: bool,
}

fn total(digests: &[u64]) -> u64 {
    digests.iter().fold(0, |total, digest| total ^ digest)
}

impl Core {
    /// Makes the mates those of `roll`.
    pub(super) fn take_roll(&self, roll: &Roll) {
        let state = &mut *self.state.lock();
        state.name.clone_from(&roll.own_name);
        let author = roll.own_name.as_bytes();
        state.pen.author = std::array::from_fn(|place| author.get(place).copied().unwrap_or(0));
        state.mates.retain(|key, _| roll.others.contains_key(key));
        for (key, device) in &roll.others {
            let new = || Mate {
                name: String::new(),
                channel: None,
                last_seen: Instant::now(),
                seen: Clock::default(),
                has_told: false,
                is_full: false,
                failing_since: None,
                is_written_off: false,
                untold: BTreeSet::new(),
                page: Bytes::new(),
            };
            let mate = state.mates.entry(*key).or_insert_with(new);
            if mate.channel.is_some() {
                mate.last_seen = Instant::now();
            }
            (mate.name, mate.channel) = (device.name.clone(), device.channel.clone());
        }
        let paired: BTreeSet<_> = state.mates.keys().chain([&state.key]).map(DeviceId::of).collect();
        state.inventory.retain_devices(|device| paired.contains(&device));
        state.inventory.due.extend(&state.unsettled);
        state.replan();
        self.announce();
    }

    pub(super) async fn follow_roll(self: Arc<Self>, mut rolls: tokio::sync::watch::Receiver<Arc<Roll>>) {
        let mut tellers = BTreeMap::new();
        loop {
            let roll = rolls.borrow_and_update().clone();
            self.take_roll(&roll);
            let channels = roll.others.iter().filter_map(|(key, device)| Some((*key, device.channel.clone()?)));
            let teller = |(key, channel): (PublicKey, Arc<Channel>)| {
                let link = channel.link.id();
                (
                    link,
                    tellers
                        .remove(&link)
                        .unwrap_or_else(|| self.host.spawn_owned(self.clone().tell_forever(key, channel))),
                )
            };
            tellers = channels.map(teller).collect();
            self.bulk.carrier.iter().for_each(|carrier| carrier.retain(|link| tellers.contains_key(&link)));
            if rolls.changed().await.is_err() {
                return;
            }
        }
    }

    async fn tell_forever(self: Arc<Self>, key: PublicKey, channel: Arc<Channel>) {
        loop {
            let Err(error) = self.converse(&key, &channel).await;
            tracing::debug!(%error, "cannot tell a device of the drive's changes");
            sleep(RETRY).await;
        }
    }

    async fn converse(&self, key: &PublicKey, channel: &Arc<Channel>) -> Result<std::convert::Infallible, CallError> {
        let ours = {
            let state = &mut *self.state.lock();
            state.mates.get_mut(key).ok_or(CallError::Lost)?.untold.clear();
            state.inventory.digests(state.own())
        };
        let theirs = ask(self, channel, ask::Body::Compare(Compare { digest: total(&ours) })).await?.data;
        let theirs = theirs.as_chunks().0.iter().map(|digest| u64::from_be_bytes(*digest));
        let mut buckets: Vec<usize> = theirs
            .zip(ours)
            .enumerate()
            .filter(|(_, (theirs, ours))| theirs != ours)
            .map(|(bucket, _)| bucket)
            .collect();
        let (mut news, mut told) = (self.news.subscribe(), None::<Told>);
        self.open_session(channel).await?;
        loop {
            news.mark_unchanged();
            if self.bulk.carrier.as_ref().is_some_and(|carrier| carrier.is_spent(channel)) {
                self.open_session(channel).await?;
            }
            let (mut tell, now_told) = {
                let state = &mut *self.state.lock();
                let (own, mut tell, mut hashes) = (state.own(), Tell::default(), Vec::new());
                while hashes.len() < STOCKS_PER_TELL / 2
                    && let Some(bucket) = buckets.pop()
                {
                    tell.buckets.push(bucket as u32);
                    hashes.extend(state.inventory.bucket(own, bucket));
                }
                let untold = &mut state.mates.get_mut(key).ok_or(CallError::Lost)?.untold;
                hashes.extend(std::iter::from_fn(|| untold.pop_first()).take(STOCKS_PER_TELL / 2));
                tell.stocks = hashes
                    .iter()
                    .flat_map(|hash| hash.0.into_iter().chain([state.inventory.stock(own, hash).to_byte()]))
                    .collect();
                let seen = &state.published.seen;
                tell.seen = told.as_ref().map_or_else(|| seen.encode(), |told| seen.beyond(&told.seen).encode()).into();
                let now = Told { seen: seen.clone(), is_full: state.is_full, is_failing: state.disk_error.is_some() };
                (Tell { is_first: told.is_none(), is_full: now.is_full || now.is_failing, ..tell }, now)
            };
            if told.as_ref() == Some(&now_told) && tell.stocks.is_empty() && tell.buckets.is_empty() {
                let _ = news.changed().await;
                continue;
            }
            if now_told.is_failing {
                tell.stocks = [&tell.stocks[..], &[FAILING]].concat().into();
            }
            ask(self, channel, ask::Body::Tell(tell)).await?;
            told = Some(now_told);
        }
    }

    pub(super) fn answer_compare(&self, from: &PublicKey, compare: Compare) -> Bytes {
        let known = self.state.lock().inventory.digests(DeviceId::of(from));
        if total(&known) == compare.digest {
            Bytes::new()
        } else {
            known.iter().flat_map(|digest| digest.to_be_bytes()).collect()
        }
    }

    pub(super) fn answer_tell(&self, from: &PublicKey, tell: Tell) -> Result<(), Refusal> {
        let seen = Clock::decode(&tell.seen).ok_or_else(|| malformed("clock"))?;
        let (state, device) = (&mut *self.state.lock(), DeviceId::of(from));
        let mate = state.mates.get_mut(from).ok_or_else(|| malformed("device"))?;
        let seen = if tell.is_first { seen } else { mate.seen.join(&seen) };
        if seen.dots().len() > MOST_WRITERS {
            return Err(malformed("clock"));
        }
        let is_writer_spent = seen.count(state.pen.last.writer) > state.pen.last.count;
        let (told_stocks, rest) = tell.stocks.as_chunks::<STOCK_BYTES>();
        let is_failing = rest == [FAILING];
        let was_at_hand = mate.is_at_hand();
        mate.seen = seen;
        mate.has_told = true;
        mate.is_full = tell.is_full && !is_failing;
        mate.failing_since = is_failing.then(|| mate.failing_since.unwrap_or_else(Instant::now));
        if mate.is_at_hand() != was_at_hand {
            state.inventory.due.extend(&state.unsettled);
        }
        if is_writer_spent {
            self.change_writer(state);
        }
        let cleared = bounded(&tell.buckets, BUCKETS, "buckets")?
            .iter()
            .flat_map(|bucket| state.inventory.bucket(device, *bucket as usize % BUCKETS));
        let mut stocks: BTreeMap<Hash, Stock> = cleared.map(|hash| (hash, Stock::NONE)).collect();
        for [hash @ .., stock] in told_stocks {
            stocks.insert(Hash(*hash), Stock::from_byte(*stock));
        }
        stocks.into_iter().for_each(|(hash, stock)| _ = state.inventory.set_stock(device, hash, stock));
        self.announce();
        Ok(())
    }

    pub(super) fn answer_pull(&self, from: &PublicKey, pull: Pull) -> Result<Answer, Refusal> {
        let after = Clock::decode(&pull.after).ok_or_else(|| malformed("clock"))?;
        let state = &mut *self.state.lock();
        let page = &mut state.mates.get_mut(from).ok_or_else(|| malformed("device"))?.page;
        if !pull.after.is_empty() {
            *page = state.published.page(&after).into();
        }
        let data = page.split_to(page.len().min(DRIVE_BYTES_PER_MESSAGE));
        if page.is_empty() {
            *page = Bytes::new();
        }
        Ok(Answer { data, more: !page.is_empty(), ..Answer::default() })
    }

    pub(super) async fn pull_forever(self: Arc<Self>) {
        let mut news = self.news.subscribe();
        loop {
            news.mark_unchanged();
            let wanted = {
                let state = self.state.lock();
                let lacking = |mate: &Mate| {
                    mate.seen
                        .beyond(&state.seen)
                        .dots()
                        .map(|dot| Dot { count: state.seen.count(dot.writer), ..dot })
                        .collect::<Clock>()
                };
                let ahead = state.mates.values().filter_map(|mate| Some((mate.channel.clone()?, lacking(mate))));
                ahead
                    .filter(|(_, after)| after.dots().len() > 0)
                    .min_by_key(|(channel, _)| (channel.is_suspect(), self.host.random::<1>()))
            };
            let Some((channel, after)) = wanted else {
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

    /// Stays with one device until it has no more of these writers' changes, since only then are they known to be all.
    async fn pull(&self, channel: &Channel, mut after: Clock) -> Result<(), CallError> {
        while after.dots().len() > 0 {
            let Page { ended, cursor, records } = self.pull_page(channel, &after).await?;
            let state = &mut *self.state.lock();
            let now = self.trash_secs(state);
            let has_ended = |dot: &Dot| ended.count(dot.writer) > 0;
            let rest: Clock = after
                .dots()
                .filter(|dot| !has_ended(dot))
                .map(|dot| Dot { count: dot.count.max(cursor.count(dot.writer)), ..dot })
                .collect();
            let is_news = |dot: &Dot| dot.writer != state.pen.last.writer && !state.seen.covers(*dot);
            let is_within_bounds =
                state.tree.len() <= MOST_RECORDS && state.seen.dots().len() + ended.dots().len() <= 2 * MOST_WRITERS;
            let is_idle = rest == after || (records.is_empty() && ended.dots().len() == 0);
            if is_idle || !ended.dots().all(|dot| is_news(&dot)) || !is_within_bounds {
                return Err(CallError::Garbled);
            }
            records.iter().for_each(|record| state.merge(record, now));
            (state.seen, after) = (state.seen.join(&ended), rest);
            state.replan();
            self.flusher.soon();
            self.announce();
        }
        Ok(())
    }

    async fn pull_page(&self, channel: &Channel, after: &Clock) -> Result<Page, CallError> {
        let (mut page, mut pull) = (Vec::new(), Pull { after: after.encode().into() });
        loop {
            let answer = ask(self, channel, ask::Body::Pull(std::mem::take(&mut pull))).await?;
            page.extend_from_slice(&answer.data);
            match answer.more {
                false => break,
                true if answer.data.is_empty() || page.len() > LONGEST_PAGE => return Err(CallError::Garbled),
                true => {}
            }
        }
        Page::read(&page).ok_or(CallError::Garbled)
    }
}
