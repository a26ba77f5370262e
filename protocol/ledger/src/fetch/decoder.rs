//! The fragments of one group that have come so far: solving them, and finding out which were lies.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use skep_coding::linear::{self, Decoder, Rank, Row};
use skep_proto::ledger::Fragments;

use crate::chain::{Group, Seal, Shape};
use crate::followers::{Announcement, statement};
use crate::gossip::report_fork;
use crate::{Ledger, LedgerError, sha256};

#[derive(Clone)]
struct Reply {
    from: Announcement,
    fragments: Fragments,
    coefficients: Bytes,
}

impl Reply {
    fn rows(&self, shape: Shape) -> impl Iterator<Item = Row> {
        let data = &self.fragments.data;
        let rows = self.coefficients.chunks(shape.k()).zip(data.chunks(shape.fragment_bytes()));
        rows.map(|(coefficients, bytes)| Row { coefficients: coefficients.into(), fragment: data.slice_ref(bytes) })
    }
}

pub(super) struct GroupDecoder<'a> {
    ledger: &'a Arc<Ledger>,
    group: u64,
    /// This node's own if it has one, so that it stays with its history if the owner forks.
    seal: Option<Seal>,
    replies: Vec<Reply>,
    rank: Rank,
    has_failed: bool,
    /// How many replies there were at the last attempt, if it sifted. The same ones would fail again.
    replies_sifted: Option<usize>,
}

impl<'a> GroupDecoder<'a> {
    pub async fn new(ledger: &'a Arc<Ledger>, group: u64) -> GroupDecoder<'a> {
        let is_stored = ledger.state.stored().is_some_and(|stored| group < stored.groups);
        let seal = if is_stored { ledger.storage.seal(group).await } else { None };
        let rank = Rank::new(ledger.charter.shape.k());
        GroupDecoder { ledger, group, seal, replies: Vec::new(), rank, has_failed: false, replies_sifted: None }
    }

    /// How many more independent rows it needs.
    pub fn missing(&self) -> usize {
        self.rank.missing()
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    pub fn is_worth_trying(&self) -> bool {
        self.missing() == 0 && self.replies_sifted != Some(self.replies.len())
    }

    /// Takes a reply to a request for the rows `asked`, unless it is malformed or of another history. Returns the rows taken.
    pub async fn add(&mut self, from: &Announcement, asked: Range<usize>, fragments: Fragments) -> usize {
        let Ledger { host, charter, state, .. } = &**self.ledger;
        let is_well_formed = fragments.rows.is_sorted_by(|a, b| a < b)
            && fragments.rows.iter().all(|row| asked.contains(&usize::from(*row)))
            && fragments.data.len() == fragments.rows.len() * charter.shape.fragment_bytes();
        if !is_well_formed || fragments.rows.is_empty() {
            return 0;
        }
        if !self.seal.is_some_and(|seal| fragments.seal.starts_with(&seal.digest)) {
            let Some(theirs) = Seal::verify(charter, &*host.compute, self.group, &fragments.seal) else { return 0 };
            // The owner has sealed two contents for one group.
            if self.seal.is_some() {
                report_fork(self.ledger, state.latest().end.blocks, None).await;
                return 0;
            }
            self.seal = Some(theirs);
        }
        let coder = (!fragments.plain).then_some(&from.key);
        let coefficients = charter.coefficients_of_rows(coder, self.group, &fragments.rows);
        for row in coefficients.chunks(charter.shape.k()) {
            self.rank.add(row);
        }
        let taken = fragments.rows.len();
        self.replies.push(Reply { from: from.clone(), fragments, coefficients: coefficients.into() });
        taken
    }

    /// Decodes. If it `sifts`, it also searches for the honest rows among lies, and convicts those who told them.
    pub async fn solve(&mut self, sifts: bool) -> Option<Group> {
        let ledger = self.ledger;
        let shape = ledger.charter.shape;
        let seal = self.seal?;
        let seed = ledger.host.random();
        // After a success nobody looks at these.
        self.has_failed = true;
        self.replies_sifted = sifts.then_some(self.replies.len());
        self.replies.sort_by_key(|reply| !reply.fragments.plain);
        let mut replies = self.replies.clone();
        let solved = ledger.host.offload(move || {
            let length = shape.group_bytes() as usize;
            let is_true = |padded: &[u8]| padded.get(..length).is_some_and(|bytes| sha256(bytes) == seal.digest);
            let (mut bytes, decoded) = match decode(shape, &replies) {
                Some((padded, decoded)) if is_true(&padded) => (padded, decoded),
                _ if sifts => (sift(shape, &replies, seed, is_true)?, true),
                _ => return None,
            };
            bytes.truncate(length);
            replies.retain(|it| sifts && linear::encode(&bytes, shape.k(), &it.coefficients) != it.fragments.data);
            Some((Group { bytes: bytes.into(), seal, decoded }, replies))
        });
        let (group, wrong_replies) = solved.await?;
        for Reply { from, fragments, .. } in wrong_replies {
            if from.overlay == ledger.host.overlay {
                ledger.storage.correct(self.group, &group).await;
            } else if !ledger.liars.contains(&from.key) {
                ledger.liars.convict(&statement(ledger.charter.id, self.group, &from, &fragments)).await;
            }
        }
        Some(group)
    }

    pub fn failure(&self) -> LedgerError {
        let needed = self.ledger.charter.shape.k();
        let found = self.replies.iter().map(|reply| reply.fragments.rows.len()).sum();
        match self.missing() {
            0 => LedgerError::TooManyLies { group: self.group, found, needed },
            missing => LedgerError::TooFewFragments { group: self.group, found: needed - missing, needed },
        }
    }
}

/// The padded group, and whether a coded row went into it.
fn decode(shape: Shape, replies: &[Reply]) -> Option<(Vec<u8>, bool)> {
    let mut decoder = Decoder::new(shape.k(), shape.fragment_bytes());
    let mut is_coded = false;
    for reply in replies {
        for row in reply.rows(shape) {
            is_coded |= decoder.add(row).ok()? && !reply.fragments.plain;
        }
    }
    Some((decoder.finish().ok()?, is_coded))
}

fn sift(shape: Shape, replies: &[Reply], seed: [u8; 32], is_true: impl Fn(&[u8]) -> bool) -> Option<Vec<u8>> {
    let mut by_node = BTreeMap::<_, Vec<Row>>::new();
    for reply in replies {
        by_node.entry(reply.from.overlay).or_default().extend(reply.rows(shape));
    }
    let sources: Vec<_> = by_node.into_values().collect();
    linear::sift(shape.k(), shape.fragment_bytes(), &sources, seed, linear::SIFT_EFFORT, is_true)
}
