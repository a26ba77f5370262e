//! Who follows which ledger. The nodes around a ledger's id remember the signed announcements of its followers.
//!
//! They keep them in memory only. Followers announce themselves again and again, so the set outlives its keepers.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use skep_coding::Overlay;
use skep_host::Host;
use skep_host::members::Platform;
use skep_host::refusal::onward;
use skep_host::relay::{Batch, ask_around};
use skep_proto::ledger::{self as wire, Followers, Search, answer, ask};
use skep_proto::limits;
use tokio::time::{Instant, timeout};

use super::Announcement;
use super::follower::call;
use crate::LedgerId;

/// Several of the followers' longest pauses between announcements.
const RECORD_LIFE: Duration = Duration::from_secs(1800);
/// About 8 MB at the worst.
const MOST_RECORDS: usize = 8192;
/// One silent keeper among several must not hold up a search.
const KEEPER_PATIENCE: Duration = Duration::from_secs(2);

struct Record {
    follower: wire::Follower,
    heard: Instant,
}

pub(crate) struct Providers {
    peer: Platform,
    records: Mutex<BTreeMap<(LedgerId, Overlay), Record>>,
}

impl Providers {
    pub fn new(peer: &Platform) -> Providers {
        Providers { peer: peer.clone(), records: Mutex::default() }
    }

    fn add(&self, ledger: LedgerId, follower: Announcement) {
        let mut records = self.records.lock();
        records.insert((ledger, follower.overlay), Record { follower: follower.record, heard: Instant::now() });
        if records.len() > MOST_RECORDS
            && let Some(oldest) = records.iter().min_by_key(|(_, record)| record.heard).map(|(key, _)| *key)
        {
            records.remove(&oldest);
        }
    }

    /// The most lately heard first.
    fn records_of(&self, ledger: LedgerId) -> Vec<wire::Follower> {
        let records = self.records.lock();
        let all = records.range((ledger, [0; 32].into())..=(ledger, [255; 32].into())).map(|(_, record)| record);
        let mut live: Vec<_> = all.filter(|record| record.heard.elapsed() < RECORD_LIFE).collect();
        live.sort_by_key(|record| record.heard.elapsed());
        live.into_iter().take(limits::LISTED_PEERS).map(|record| record.follower.clone()).collect()
    }

    /// The ledger's followers. `announced` becomes one of them.
    pub async fn search(&self, ledger: LedgerId, announced: Option<wire::Follower>) -> Vec<Announcement> {
        let records = self.ask_keepers(ledger, Search { announced, hops_left: limits::HOPS }).await;
        records.iter().filter_map(|record| Announcement::verify(&self.peer.host, &ledger, record)).collect()
    }

    pub async fn answer(&self, ledger: LedgerId, search: Search) -> Followers {
        let followers = match search.hops_left {
            0 => self.answer_alone(ledger, &search),
            hops_left => self.ask_keepers(ledger, Search { hops_left: onward(hops_left), ..search }).await,
        };
        Followers { followers }
    }

    fn answer_alone(&self, ledger: LedgerId, search: &Search) -> Vec<wire::Follower> {
        let verify = |record| Announcement::verify(&self.peer.host, &ledger, record);
        if let Some(follower) = search.announced.as_ref().and_then(verify) {
            self.add(ledger, follower);
        }
        self.records_of(ledger)
    }

    async fn ask_keepers(&self, ledger: LedgerId, search: Search) -> Vec<wire::Follower> {
        let routes = self.peer.members.routes();
        let ask = |batch: &Batch| self.ask(batch.to, ledger, Search { hops_left: batch.hops_left, ..search.clone() });
        let mut lists = ask_around(&*routes, ledger.0, search.hops_left, ask).await;
        if !routes.relays(&ledger.0) {
            lists.push(self.answer_alone(ledger, &search));
        }
        merge(&self.peer.host, ledger, lists)
    }

    async fn ask(&self, node: Overlay, ledger: LedgerId, search: Search) -> Option<Vec<wire::Follower>> {
        let channel = self.peer.members.channel_to(&node)?;
        let is_relayed = search.hops_left > 0;
        let asking = call(&channel, ledger, ask::Body::Search(search));
        let answer =
            if is_relayed { asking.await } else { timeout(KEEPER_PATIENCE + channel.patience(), asking).await.ok()? };
        if let Ok(answer::Body::Followers(list)) = answer { Some(list.followers) } else { None }
    }
}

/// The newest record of each follower.
fn merge(host: &Host, ledger: LedgerId, lists: Vec<Vec<wire::Follower>>) -> Vec<wire::Follower> {
    let mut records: Vec<_> = lists.into_iter().flatten().collect();
    records.sort_by(|a, b| (b.unix_secs, &b.signature).cmp(&(a.unix_secs, &a.signature)));
    records.dedup();
    let mut newest = BTreeMap::new();
    for follower in records.iter().filter_map(|record| Announcement::verify(host, &ledger, record)) {
        newest.entry(follower.overlay).or_insert(follower.record);
        if newest.len() == limits::LISTED_PEERS {
            break;
        }
    }
    newest.into_values().collect()
}
