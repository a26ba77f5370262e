//! Tells whether removing a signed chunk would leave a gap in a feed.
//!
//! Bee's clients stop at the first missing index. An update's id is a hash of its topic and index, so a chunk alone
//! does not say which feed it is in, or that it is in one. Its feed is known if `skep feed publish` named it, or if it
//! has been looked up here. Otherwise the only sign of later updates is that its key has signed later uploads.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use skep_coding::{Address, Chunk, Feed, Level, Owner, Signature, keccak256};
use skep_host::pages::Pages;
use skep_host::world::{Note, Shelf, StoreError};

use super::references::is_signed;
use super::references::records::{Listed, listed};
use super::{RemoveError, Uploader};
use crate::download::{feed, fetch_root};
use crate::retrieval::Caching;
use crate::{FeedUnsure, Miss, Update};

/// This node's signed uploads, by owner, order of upload and address.
const SIGNED: Shelf = Shelf("signed-uploads");
/// One entry: the last order given.
const LAST_ORDER: Shelf = Shelf("signed-order");
const REMEMBERED_FEEDS: usize = 256;
const LONGEST_TOPIC: usize = 256;
/// How far below its latest update a feed is searched for an address. A million hashes take under a second.
const SEARCHED_UPDATES: u64 = 1 << 20;
/// The order is the time with this many bits of count after it, so a clock that is put back changes nothing.
const COUNT_BITS: u32 = 20;

#[derive(Default)]
pub(crate) struct FeedState {
    looked_up: Mutex<VecDeque<Feed>>,
    last_order: AtomicU64,
}

impl FeedState {
    pub fn remember(&self, feed: &Feed) {
        let mut looked_up = self.looked_up.lock();
        if feed.topic.len() <= LONGEST_TOPIC && !looked_up.contains(feed) {
            looked_up.truncate(REMEMBERED_FEEDS - 1);
            looked_up.push_front(feed.clone());
        }
    }
}

/// Looks a feed up, and remembers it.
pub(crate) async fn latest(uploader: &Uploader, feed: &Feed, first: u64) -> Result<Option<Update>, FeedUnsure> {
    uploader.references.feeds.remember(feed);
    feed::latest(&uploader.retriever, feed, first).await
}

pub(super) async fn load(uploader: &Uploader) -> Result<(), StoreError> {
    let saved = uploader.host.notebook.get(LAST_ORDER, &[]).await?;
    let last = saved.and_then(|value| value.try_into().ok()).map_or(0, u64::from_be_bytes);
    uploader.references.feeds.last_order.store(last, Ordering::Relaxed);
    Ok(())
}

fn owner_of(uploader: &Uploader, chunk: &Chunk) -> Option<Owner> {
    let wrapped = chunk.wrapped().filter(|_| is_signed(chunk))?;
    let (id, signature) = chunk.bytes()[..chunk.bytes().len() - wrapped.bytes().len()].split_at_checked(32)?;
    let message = keccak256(&[id, wrapped.address().as_bytes()]);
    Some(uploader.host.compute.recover(&message, &Signature::try_from(signature).ok()?)?.owner())
}

/// Notes the upload of `chunk`, if it is signed: now, or at an earlier time.
pub(super) fn note(uploader: &Uploader, chunk: &Chunk, unix_secs: Option<u64>) -> Vec<Note> {
    let Some(owner) = owner_of(uploader, chunk) else { return Vec::new() };
    let mut order = unix_secs.unwrap_or_else(|| uploader.host.unix_secs()) << COUNT_BITS;
    let last = &uploader.references.feeds.last_order;
    last.fetch_max(order, Ordering::Relaxed);
    if unix_secs.is_none() {
        order = last.fetch_add(1, Ordering::Relaxed).wrapping_add(1);
    }
    let key = [&owner.as_bytes()[..], &order.to_be_bytes(), chunk.address().as_bytes()].concat();
    vec![
        Note { shelf: SIGNED, key, value: Some(Vec::new()) },
        Note { shelf: LAST_ORDER, key: Vec::new(), value: Some(last.load(Ordering::Relaxed).to_be_bytes().into()) },
    ]
}

/// The feed in the name that `skep feed publish` gives an update.
fn named_feed(owner: Owner, name: &str) -> Option<Feed> {
    let (text, _) = name.strip_prefix("feed ")?.rsplit_once(" #")?;
    let digits = text.strip_prefix("0x").or(text.strip_prefix("0X")).unwrap_or(text);
    let topic = hex::decode(digits).ok().filter(|topic| topic.len() == 32);
    Some(Feed { owner, topic: topic.unwrap_or_else(|| keccak256(&[text.as_bytes()]).into()) })
}

/// Refuses the removal of `uploads` of `address` if that may hide later updates, unless it is forced. Returns the
/// notes that forget it.
pub(super) async fn check(
    uploader: &Uploader,
    address: Address,
    uploads: &[Listed],
    is_forced: bool,
) -> Result<Vec<Note>, RemoveError> {
    if !uploads.iter().any(|it| it.entry.as_ref().is_some_and(|entry| entry.lone_chunk))
        || uploads.iter().any(|it| it.examined.is_some_and(|examined| examined.is_piece))
    {
        return Ok(Vec::new());
    }
    let chunk = match fetch_root(&uploader.retriever, address, Level::Paranoid, Caching::ReadOnly).await.chunk {
        Ok(chunk) => chunk,
        Err(Miss::Unreachable) if !is_forced => return Err(unsure("it is out of reach")),
        Err(_) => return Ok(Vec::new()),
    };
    let Some(owner) = owner_of(uploader, &chunk) else { return Ok(Vec::new()) };
    let siblings = Siblings::of(uploader, owner, address).await?;
    if is_forced {
        return Ok(siblings.forgetting);
    }
    let names = uploads.iter().filter_map(|upload| upload.entry.as_ref()).map(|entry| &entry.name);
    let mut feeds: Vec<Feed> = names.filter_map(|name| named_feed(owner, name)).collect();
    feeds.extend(uploader.references.feeds.looked_up.lock().iter().filter(|feed| feed.owner == owner).cloned());
    let id = chunk.bytes().slice(..32);
    for feed in feeds {
        let found = latest(uploader, &feed, 0).await;
        let latest = found.as_ref().map_or_else(|unsure| Some(unsure.index), |found| found.as_ref().map(|it| it.index));
        let Some(latest) = latest else { continue };
        let id = id.clone();
        let search = move || {
            (latest.saturating_sub(SEARCHED_UPDATES)..=latest).rev().find(|index| id[..] == feed.update_id(*index))
        };
        match (uploader.host.offload(search).await, found) {
            (None, _) => {}
            (Some(_), Err(doubt)) => return Err(unsure(&doubt.to_string())),
            (Some(index), Ok(_)) if index < latest => return Err(RemoveError::FeedGap { index, latest }),
            (Some(_), Ok(_)) => return Ok(siblings.forgetting),
        }
    }
    siblings.later.map_or(Ok(siblings.forgetting), |later| Err(RemoveError::SignedLater { later }))
}

fn unsure(cause: &str) -> RemoveError {
    RemoveError::Unsure(format!("it may be an update in the middle of a feed ({cause})"))
}

/// What else this node has uploaded with the same signature.
#[derive(Default)]
struct Siblings {
    /// The last that is not known to have come earlier.
    later: Option<Address>,
    forgetting: Vec<Note>,
}

impl Siblings {
    async fn of(uploader: &Uploader, owner: Owner, address: Address) -> Result<Siblings, StoreError> {
        let mut siblings = Siblings::default();
        let mut own_order = None;
        let mut others = Vec::new();
        let mut pages = Pages::new(&uploader.host, SIGNED, owner.as_bytes().to_vec());
        while let Some(page) = pages.next().await?.filter(|page| page[0].0.starts_with(owner.as_bytes())) {
            for (key, _) in page {
                let Some(rest) = key.strip_prefix(&owner.as_bytes()[..]) else { break };
                let Some((order, Ok(other))) = rest.split_first_chunk().map(|(it, rest)| (it, Address::try_from(rest)))
                else {
                    continue;
                };
                let order = u64::from_be_bytes(*order);
                if other == address {
                    own_order.get_or_insert(order);
                    siblings.forgetting.push(Note { shelf: SIGNED, key, value: None });
                } else {
                    others.push((order, other));
                }
            }
        }
        for (_, other) in others.into_iter().rev().take_while(|(order, _)| Some(*order) >= own_order) {
            if !listed(uploader, &[other].into()).await?.is_empty() {
                siblings.later = Some(other);
                break;
            }
        }
        Ok(siblings)
    }
}
