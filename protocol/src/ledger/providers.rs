//! Who follows which ledger. The nodes around a ledger's id remember the signed announcements of its followers.
//!
//! They keep them in memory only. Followers announce themselves again and again, so the set outlives its keepers.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use prost::Message;
use skep_coding::{Overlay, PublicKey};
use skep_proto::ledger::{self as wire, Followers, Search, answer, ask};
use skep_proto::limits;
use tokio::time::{Instant, timeout};

use super::LedgerId;
use super::serve::ask;
use crate::call::Line;
use crate::context::Context;
use crate::refusal::{field, onward};

/// Several of the followers' longest pauses between announcements.
const LIFE: Duration = Duration::from_secs(1800);
/// About 8 MB at the worst.
const MOST_RECORDS: usize = 8192;
const RECORD_BYTES: usize = 1024;
const RELAYS: usize = 3;
/// One silent keeper among several must not hold up a search.
const KEEPER_PATIENCE: Duration = Duration::from_secs(2);

/// An announcement whose signature has been checked.
#[derive(Clone)]
pub(super) struct Follower {
    pub overlay: Overlay,
    pub key: PublicKey,
    pub record: wire::Follower,
}

fn message(cx: &Context, ledger: &LedgerId, record: &wire::Follower) -> Vec<u8> {
    let mut message = [
        b"skep-follower-",
        &cx.network.id.to_be_bytes()[..],
        ledger.as_bytes(),
        &record.nonce,
        &record.unix_secs.to_be_bytes(),
    ]
    .concat();
    for underlay in &record.underlays {
        message.extend((underlay.len() as u32).to_be_bytes().iter().chain(underlay));
    }
    message
}

impl Follower {
    pub fn own(cx: &Context, ledger: &LedgerId, unix_secs: u64) -> Follower {
        // The key, the time and the signature need the rest.
        let mut room = RECORD_BYTES - 128;
        let fits = |underlay: &Vec<u8>| room.checked_sub(underlay.len() + 3).map(|left| room = left).is_some();
        let underlays = cx.world.transport.underlays().into_iter().filter(fits).map(Into::into).collect();
        let mut record =
            wire::Follower { underlays, nonce: field(&cx.identity.nonce), unix_secs, ..Default::default() };
        record.signature = field(cx.identity.key.sign(&message(cx, ledger, &record)).as_bytes());
        Follower { overlay: cx.overlay, key: cx.identity.key.public(), record }
    }

    pub fn verify(cx: &Context, ledger: &LedgerId, record: &wire::Follower) -> Option<Follower> {
        if record.encoded_len() > RECORD_BYTES {
            return None;
        }
        let key = cx.world.compute.recover(&message(cx, ledger, record), &record.signature[..].try_into().ok()?)?;
        let overlay = Overlay::derive(&key.owner(), cx.network.id, record.nonce[..].try_into().ok()?);
        // Decoded afresh, or it would keep the whole frame in memory that it came in.
        Some(Follower { overlay, key, record: wire::Follower::decode(&record.encode_to_vec()[..]).ok()? })
    }
}

#[derive(Default)]
pub(super) struct Providers(Mutex<BTreeMap<(LedgerId, Overlay), (wire::Follower, Instant)>>);

impl Providers {
    fn add(&self, ledger: LedgerId, follower: Follower) {
        let mut records = self.0.lock();
        records.insert((ledger, follower.overlay), (follower.record, Instant::now()));
        if records.len() > MOST_RECORDS
            && let Some(oldest) = records.iter().min_by_key(|(_, (_, heard))| *heard).map(|(key, _)| *key)
        {
            records.remove(&oldest);
        }
    }

    /// The most lately heard first.
    fn of(&self, ledger: LedgerId) -> Vec<wire::Follower> {
        let records = self.0.lock();
        let all = records.range((ledger, [0; 32].into())..=(ledger, [255; 32].into())).map(|(_, record)| record);
        let mut live: Vec<_> = all.filter(|(_, heard)| heard.elapsed() < LIFE).collect();
        live.sort_by_key(|(_, heard)| heard.elapsed());
        live.into_iter().take(limits::LISTED_PEERS).map(|(record, _)| record.clone()).collect()
    }

    /// The ledger's followers. `announced` becomes one of them.
    pub async fn search(&self, cx: &Context, ledger: LedgerId, announced: Option<wire::Follower>) -> Vec<Follower> {
        let records = self.survey(cx, ledger, Search { announced, hops_left: limits::HOPS }).await;
        records.iter().filter_map(|record| Follower::verify(cx, &ledger, record)).collect()
    }

    pub async fn answer(&self, cx: &Context, ledger: LedgerId, search: Search) -> Followers {
        let followers = match search.hops_left {
            0 => self.here(cx, ledger, &search),
            hops_left => self.survey(cx, ledger, Search { hops_left: onward(hops_left), ..search }).await,
        };
        Followers { followers }
    }

    fn here(&self, cx: &Context, ledger: LedgerId, search: &Search) -> Vec<wire::Follower> {
        if let Some(follower) = search.announced.as_ref().and_then(|record| Follower::verify(cx, &ledger, record)) {
            self.add(ledger, follower);
        }
        self.of(ledger)
    }

    async fn survey(&self, cx: &Context, ledger: LedgerId, search: Search) -> Vec<wire::Follower> {
        let view = cx.view();
        if !view.relays(&ledger.0) {
            let direct = Search { hops_left: 0, ..search };
            let keepers = view.around(&ledger.0).into_iter().filter_map(|node| node.line());
            let asks: Vec<_> = keepers
                .map(|line| timeout(KEEPER_PATIENCE + line.patience(), ask_one(cx, line, ledger, direct.clone())))
                .collect();
            let mut lists: Vec<_> = join_all(asks).await.into_iter().flatten().flatten().collect();
            lists.push(self.here(cx, ledger, &direct));
            return merge(cx, ledger, lists);
        }
        let mut tried = Vec::new();
        while let Some(relay) = view.nearer(&ledger.0, |overlay| tried.contains(overlay))
            && let Some(line) = relay.line().filter(|_| search.hops_left > 0 && tried.len() < RELAYS)
        {
            if let Some(list) = ask_one(cx, line, ledger, search.clone()).await {
                return merge(cx, ledger, vec![list]);
            }
            tried.push(relay.overlay);
        }
        Vec::new()
    }
}

async fn ask_one(cx: &Context, line: &Line, ledger: LedgerId, search: Search) -> Option<Vec<wire::Follower>> {
    match ask(cx, line, ledger, ask::Body::Search(search)).await {
        Ok(answer::Body::Followers(list)) => Some(list.followers),
        _ => None,
    }
}

/// The newest record of each follower.
fn merge(cx: &Context, ledger: LedgerId, lists: Vec<Vec<wire::Follower>>) -> Vec<wire::Follower> {
    let mut records: Vec<_> = lists.into_iter().flatten().collect();
    records.sort_by(|a, b| (b.unix_secs, &b.signature).cmp(&(a.unix_secs, &a.signature)));
    records.dedup();
    let mut newest = BTreeMap::new();
    for follower in records.iter().filter_map(|record| Follower::verify(cx, &ledger, record)) {
        newest.entry(follower.overlay).or_insert(follower.record);
        if newest.len() == limits::LISTED_PEERS {
            break;
        }
    }
    newest.into_values().collect()
}
