//! Reads one block, wherever its groups are.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};
use skep_host::Host;
use skep_host::hedge::{Event, Hedge};
use skep_host::refusal::field;
use skep_proto::ledger::{Find, Place, answer, ask, find};

use super::Breadth;
use super::checker::check_block;
use crate::chain::{Header, Rule};
use crate::gossip::FollowerWatch;
use crate::tasks::run_ahead;
use crate::{BlockHash, BlockName, Ledger, LedgerError, Result};

/// Followers that are asked at once where a block is, so that a slow one costs nothing.
const FINDERS: usize = 3;
/// Different tails of one group that are tried in turn.
const TAILS_TRIED: usize = 3;

/// What is known of a block without its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct BlockInfo {
    /// Its place in the chain.
    pub height: u64,
    /// Its hash.
    pub hash: BlockHash,
    /// Its length in bytes.
    pub size: u64,
    /// A Bitcoin block's own time, or else when it was appended.
    pub unix_secs: u64,
}

impl BlockInfo {
    pub(crate) fn of(ledger: &Ledger, index: u64, header: &Header) -> BlockInfo {
        let height = ledger.charter.first_height + index;
        BlockInfo { height, hash: header.hash, size: header.length, unix_secs: header.unix_secs.into() }
    }
}

/// A block that is being read.
#[non_exhaustive]
pub struct Block {
    /// As its owner signed it.
    pub info: BlockInfo,
    /// Whether its beginning was rebuilt from coded fragments.
    pub decoded: bool,
    /// Its bytes. Each piece matches its group's seal, and the last comes only once the block has the right hash.
    pub bytes: BoxStream<'static, Result<Bytes>>,
}

/// The start of a group, at least as far as was asked.
#[derive(Clone)]
struct GroupStart {
    group: u64,
    bytes: Bytes,
    decoded: bool,
}

/// Reads parts of the stream, remembering the last group.
pub(crate) struct Reader {
    ledger: Arc<Ledger>,
    last: Option<GroupStart>,
}

impl Reader {
    pub fn new(ledger: &Arc<Ledger>) -> Reader {
        Reader { ledger: ledger.clone(), last: None }
    }

    /// The header of block `index`, if that is what stands at `offset`.
    pub async fn header(&mut self, index: u64, offset: u64) -> Result<Option<Header>> {
        let Ledger { host, charter, state, .. } = &*self.ledger;
        let end = offset.checked_add(Header::BYTES as u64);
        let Some(end) = end.filter(|end| *end <= state.latest().end.offset) else { return Ok(None) };
        let mut bytes = Vec::new();
        for group in charter.group_of(offset)..=charter.group_of(end - 1) {
            let wanted = charter.bytes_before(group, offset)..charter.bytes_before(group, end);
            let start = group_start(self.ledger.clone(), group, wanted.end, self.last.take()).await?;
            bytes.extend_from_slice(&start.bytes[wanted]);
            self.last = Some(start);
        }
        Ok(Header::verify(charter, &*host.compute, index, offset, &bytes))
    }

    fn into_block(self, place: Place, header: Header) -> Block {
        let Reader { ledger, last } = self;
        let Ledger { host, charter, .. } = &*ledger;
        let info = BlockInfo::of(&ledger, place.index, &header);
        let decoded = last.as_ref().is_some_and(|last| last.decoded);
        let start = place.offset + Header::BYTES as u64;
        let end = start + header.length;
        let source = ledger.clone();
        let groups = charter.group_of(start)..end.div_ceil(charter.shape.group_bytes());
        let pieces = stream::iter(groups).map(move |group| {
            let wanted = source.charter.bytes_before(group, start)..source.charter.bytes_before(group, end);
            let fetch = run_ahead(&source.host, group_start(source.clone(), group, wanted.end, last.clone()));
            async move { Ok(fetch.await?.bytes.slice(wanted)) }
        });
        let pieces = pieces.buffered(charter.shape.groups_at_once()).boxed();
        let rule = Some(charter.kind.rule());
        let body = Body { host: host.clone(), header, height: info.height, pieces, rule, bytes_left: header.length };
        Block { info, decoded, bytes: stream::try_unfold(body, Body::next).boxed() }
    }
}

/// Passes a block's pieces through the ledger's rule on their way to the caller.
struct Body {
    host: Arc<Host>,
    header: Header,
    height: u64,
    pieces: BoxStream<'static, Result<Bytes>>,
    /// `None` once the block has passed.
    rule: Option<Box<dyn Rule>>,
    bytes_left: u64,
}

impl Body {
    async fn next(mut self) -> Result<Option<(Bytes, Body)>> {
        let Some(mut rule) = self.rule.take() else { return Ok(None) };
        let piece = if self.bytes_left > 0 { self.pieces.try_next().await?.unwrap_or_default() } else { Bytes::new() };
        self.bytes_left -= piece.len() as u64;
        let taken = piece.clone();
        let job = self.host.offload(move || {
            rule.take(&taken);
            if self.bytes_left > 0 { Ok(Some(rule)) } else { check_block(rule, &self.header).map(|()| None) }
        });
        self.rule = job.await.map_err(|fault| LedgerError::Invalid { height: self.height, fault })?;
        Ok(Some((piece, self)))
    }
}

/// At least the first `needed` bytes of a group, which may be full or not.
async fn group_start(
    ledger: Arc<Ledger>,
    group: u64,
    needed: usize,
    at_hand: Option<GroupStart>,
) -> Result<GroupStart> {
    if let Some(start) = at_hand.filter(|start| start.group == group && start.bytes.len() >= needed) {
        return Ok(start);
    }
    let Ledger { charter, state, .. } = &*ledger;
    let end = charter.start_of(group) + needed as u64;
    let mut failure = None;
    let is_in_own_tail = state.stored().is_some_and(|own| own.groups == group && own.checked.offset >= end);
    if group < ledger.full_groups() && !is_in_own_tail {
        match super::group(&ledger, group, Breadth::Enough).await {
            Ok(full) => return Ok(GroupStart { group, bytes: full.bytes, decoded: full.decoded }),
            Err(error) => failure = Some(error),
        }
    }
    // The latest head may have gone with its owner. An earlier one that followers still have serves as well.
    let held = ledger.parts(state.stored()).into_iter().filter_map(|(_, stored)| stored.tail(charter));
    let mut heads: Vec<_> = held.chain([state.latest()]).collect();
    let mut seen = BTreeSet::new();
    heads.retain(|it| charter.group_of(it.end.offset) == group && it.end.offset >= end && seen.insert(it.tail_digest));
    for head in heads.iter().take(TAILS_TRIED) {
        match super::tail(&ledger, head).await {
            Ok(bytes) => return Ok(GroupStart { group, bytes, decoded: false }),
            Err(error) => failure = failure.or(Some(error)),
        }
    }
    Err(failure.unwrap_or(LedgerError::Unreachable("that part of the chain")))
}

/// Tries the place that this node's index gives, and then those that followers give, until the right header is there.
pub(crate) async fn block(ledger: &Arc<Ledger>, name: BlockName) -> Result<Block> {
    let first_height = ledger.charter.first_height;
    let no_block = || LedgerError::NoBlock { name, first_height, blocks: ledger.state.latest().end.blocks };
    let wanted = match name {
        BlockName::Height(height) => find::Block::Index(height.checked_sub(first_height).ok_or_else(no_block)?),
        BlockName::Hash(hash) => find::Block::Hash(field(hash.as_bytes())),
    };
    let mut reader = Reader::new(ledger);
    let mut watch = FollowerWatch::new(ledger);
    let mut has_news = true;
    // With the blocks that each had then: one that has more since is asked again.
    let mut asked = BTreeSet::new();
    let mut unreadable_places = Vec::new();
    let mut failure = None;
    let mut place = ledger.storage.place(&wanted).await;
    let mut requests = Hedge::new(&ledger.host, &ledger.usual_delay);
    while has_news || !requests.is_idle() {
        if let Some(place) = place.take().filter(|place| !unreadable_places.contains(place)) {
            let names = |header: &Header| [BlockName::Height(first_height + place.index), BlockName::Hash(header.hash)];
            match reader.header(place.index, place.offset).await {
                Ok(Some(header)) if names(&header).contains(&name) => return Ok(reader.into_block(place, header)),
                // It may lie past the latest head that is known here so far.
                Ok(_) => {}
                Err(error) => {
                    unreadable_places.push(place);
                    failure = Some(error);
                }
            }
        }
        let sources = ledger.followers.sources().into_iter();
        let unasked = sources.filter(|(it, stored)| asked.insert((it.announcement.overlay, stored.checked.blocks)));
        for (follower, _) in unasked.take(FINDERS.saturating_sub(requests.expected())) {
            let find = ask::Body::Find(Find { block: Some(wanted.clone()) });
            requests.send(follower.clone(), 1, run_ahead(&ledger.host, async move { Ok(follower.ask(find).await) }));
        }
        tokio::select! {
            biased;
            Some(event) = requests.next(), if !requests.is_idle() => match event {
                Event::Answered(_, answer) => {
                    place = if let Ok(Ok(answer::Body::Place(found))) = answer { Some(found) } else { None };
                    has_news = true;
                }
                Event::Late(follower) => follower.mark_slow(),
            },
            news = watch.news(), if has_news && requests.expected() == 0 => has_news = news,
        }
    }
    let blocks = ledger.state.latest().end.blocks;
    let parts = ledger.parts(ledger.state.stored());
    let is_surely_absent = match wanted {
        find::Block::Index(index) => index >= blocks,
        find::Block::Hash(_) => parts.iter().any(|(_, stored)| stored.checked.blocks >= blocks),
    };
    Err(failure.unwrap_or_else(|| if is_surely_absent { no_block() } else { LedgerError::Unreachable("that block") }))
}
