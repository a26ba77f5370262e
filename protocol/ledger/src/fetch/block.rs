//! Reads one block, wherever its groups are.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};
use skep_host::hedge::{Event, Hedge};
use skep_host::refusal::{field, word};
use skep_proto::ledger::{Find, Place, answer, ask, find};

use crate::circle::Contact;
use crate::draw::Breadth;
use crate::error::Result;
use crate::holdings::Holdings;
use crate::intake::check_block;
use crate::signed::Header;
use crate::state::Ledger;
use crate::{BlockHash, BlockName, LedgerError};

/// Followers that are asked at once where a block is, so that a slow one costs nothing.
const FINDERS: usize = 3;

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
        BlockInfo {
            height: ledger.charter.first_height + index,
            hash: header.hash,
            size: header.length,
            unix_secs: header.unix_secs.into(),
        }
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
struct Extent {
    group: u64,
    bytes: Bytes,
    decoded: bool,
}

/// Reads parts of the stream, remembering the last group.
pub(crate) struct Reader {
    ledger: Arc<Ledger>,
    last: Option<Extent>,
}

impl Reader {
    /// The header of block `index`, if that is what stands at `offset`.
    pub async fn header(&mut self, index: u64, offset: u64) -> Result<Option<Header>> {
        let ledger = self.ledger.clone();
        let Some(end) = offset.checked_add(Header::BYTES as u64).filter(|end| *end <= ledger.latest().end.offset)
        else {
            return Ok(None);
        };
        let mut bytes = Vec::new();
        while bytes.len() < Header::BYTES {
            let (group, within) = ledger.charter.split(offset + bytes.len() as u64);
            let needed = ledger.length_in(group, end);
            let extent = ledger.clone().extent(group, needed, self.last.take()).await?;
            bytes.extend_from_slice(&extent.bytes[within..needed]);
            self.last = Some(extent);
        }
        Ok(Header::verify(&ledger.charter, ledger.compute(), index, offset, &bytes))
    }

    fn into_block(self, place: Place, header: Header) -> Block {
        let Reader { ledger, last } = self;
        let (info, decoded) =
            (BlockInfo::of(&ledger, place.index, &header), last.as_ref().is_some_and(|last| last.decoded));
        let start = place.offset + Header::BYTES as u64;
        let end = start + header.length;
        let groups = ledger.charter.split(start).0..end.div_ceil(ledger.charter.shape.group_bytes());
        let (window, rule, source) = (ledger.window(), Some(ledger.charter.kind.rule()), ledger.clone());
        let pieces = stream::iter(groups).map(move |group| {
            let (from, to) = (source.length_in(group, start), source.length_in(group, end));
            let extent = source.ahead(source.clone().extent(group, to, last.clone()));
            async move { Ok::<_, LedgerError>(extent.await?.bytes.slice(from..to)) }
        });
        let state = (pieces.buffered(window).boxed(), rule, header.length, ledger);
        let bytes = stream::try_unfold(state, move |(mut pieces, rule, left, ledger)| async move {
            let Some(mut rule) = rule else { return Ok(None) };
            let piece = if left > 0 { pieces.try_next().await?.unwrap_or_default() } else { Bytes::new() };
            let (left, taken) = (left - piece.len() as u64, piece.clone());
            let job = ledger.host.offload(move || {
                rule.take(&taken);
                if left > 0 { Ok(Some(rule)) } else { check_block(rule, &header).map(|()| None) }
            });
            let rule = job.await.map_err(|fault| LedgerError::Invalid { height: info.height, fault })?;
            Ok(Some((piece, (pieces, rule, left, ledger))))
        });
        Block { info, decoded, bytes: bytes.boxed() }
    }
}

impl Ledger {
    pub fn reader(self: &Arc<Self>) -> Reader {
        Reader { ledger: self.clone(), last: None }
    }

    /// How much of a group lies before a stream offset.
    fn length_in(&self, group: u64, offset: u64) -> usize {
        offset.saturating_sub(self.charter.start_of(group)).min(self.charter.shape.group_bytes()) as usize
    }

    async fn extent(self: Arc<Self>, group: u64, needed: usize, at_hand: Option<Extent>) -> Result<Extent> {
        if let Some(extent) = at_hand.filter(|extent| extent.group == group && extent.bytes.len() >= needed) {
            return Ok(extent);
        }
        let mut failure = None;
        let has_own_tail = self.holdings().is_some_and(|own| {
            own.groups == group && own.checked.offset >= self.charter.start_of(group) + needed as u64
        });
        if group < self.charter.split(self.latest().end.offset).0 && !has_own_tail {
            match self.draw(group, Breadth::Enough).await {
                Ok(full) => return Ok(Extent { group, bytes: full.bytes, decoded: full.decoded }),
                Err(error) => failure = Some(error),
            }
        }
        // The latest head may have gone with its owner. An earlier one that followers still have serves as well.
        let held = self.holdings().into_iter().chain(self.sources().into_iter().map(|(_, holdings)| holdings));
        let mut heads: Vec<_> =
            held.filter_map(|holdings| holdings.tail(&self.charter)).chain([self.latest()]).collect();
        heads.retain(
            |head| matches!(self.charter.split(head.end.offset), (last, length) if last == group && length >= needed),
        );
        let mut tried = BTreeSet::new();
        for head in heads.iter().filter(|head| tried.insert(head.tail_digest)).take(FINDERS).collect::<Vec<_>>() {
            match self.tail(head).await {
                Ok(bytes) => return Ok(Extent { group, bytes, decoded: false }),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        Err(failure.unwrap_or(LedgerError::Unreachable("that part of the chain")))
    }

    /// Where a block is, by this node's own index.
    pub async fn own_place(&self, block: &find::Block) -> Option<Place> {
        let blocks = self.holdings()?.checked.blocks;
        let (index, entry) = match block {
            find::Block::Index(index) if *index < blocks => (*index, self.archive.entry(*index).await?),
            find::Block::Index(_) => return None,
            find::Block::Hash(hash) => {
                let hash: BlockHash = word(hash, "hash").ok()?;
                self.archive.find(blocks, |entry| entry.hash == hash).await?
            }
        };
        Some(Place { index, offset: entry.offset })
    }

    pub async fn get(self: &Arc<Self>, name: BlockName) -> Result<Block> {
        let first_height = self.charter.first_height;
        let no_block = || LedgerError::NoBlock { name, first_height, blocks: self.latest().end.blocks };
        let wanted = match name {
            BlockName::Height(height) => find::Block::Index(height.checked_sub(first_height).ok_or_else(no_block)?),
            BlockName::Hash(hash) => find::Block::Hash(field(hash.as_bytes())),
        };
        let (mut reader, mut inquiry) = (self.reader(), self.inquiry());
        let (mut asked, mut tried, mut failure) = (BTreeSet::new(), BTreeSet::new(), None);
        let (mut place, mut requests, mut has_news) =
            (self.own_place(&wanted).await, Hedge::new(&self.host, &self.usual_delay), true);
        while has_news || !requests.is_idle() {
            if let Some(place) = place.take().filter(|place| !tried.contains(&(place.index, place.offset))) {
                let names =
                    |header: &Header| [BlockName::Height(first_height + place.index), BlockName::Hash(header.hash)];
                match reader.header(place.index, place.offset).await {
                    Ok(Some(header)) if names(&header).contains(&name) => return Ok(reader.into_block(place, header)),
                    // It may lie past the latest head that is known here so far.
                    Ok(_) => {}
                    Err(error) => (_, failure) = (tried.insert((place.index, place.offset)), Some(error)),
                }
            }
            let is_unasked = |(contact, holdings): &(Contact, Holdings)| {
                asked.insert((contact.follower.overlay, holdings.checked.blocks))
            };
            for (contact, _) in
                self.sources().into_iter().filter(is_unasked).take(FINDERS.saturating_sub(requests.expected()))
            {
                let (members, id, find) = (self.members.clone(), self.charter.id, Find { block: Some(wanted.clone()) });
                requests.send(
                    contact.clone(),
                    1,
                    self.ahead(async move { Ok(contact.ask(&members, id, ask::Body::Find(find)).await) }),
                );
            }
            tokio::select! {
                biased;
                Some(event) = requests.next(), if !requests.is_idle() => match event {
                    Event::Answered(_, Ok(Ok(answer::Body::Place(found)))) => (place, has_news) = (Some(found), true),
                    Event::Answered(..) => has_news = true,
                    Event::Late(contact) => contact.suspect(&self.members),
                },
                news = inquiry.news(), if has_news && requests.expected() == 0 => has_news = news,
            }
        }
        let blocks = self.latest().end.blocks;
        let indexed = self.holdings().into_iter().chain(self.sources().into_iter().map(|(_, holdings)| holdings));
        let is_surely_absent = match wanted {
            find::Block::Index(index) => index >= blocks,
            find::Block::Hash(_) => indexed.map(|holdings| holdings.checked.blocks).max() >= Some(blocks),
        };
        Err(failure
            .unwrap_or_else(|| if is_surely_absent { no_block() } else { LedgerError::Unreachable("that block") }))
    }
}
