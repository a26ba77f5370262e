//! The fragments of one group that have come so far: solving them, and finding out which were lies.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use skep_coding::linear::{self, Decoder, Rank, Row};
use skep_proto::ledger::Fragments;

use crate::LedgerError;
use crate::charter::Shape;
use crate::draw::{Breadth, Group};
use crate::liars::{coefficients, statement};
use crate::names::sha256;
use crate::providers::Follower;
use crate::signed::Seal;
use crate::state::Ledger;

/// One reply.
#[derive(Clone)]
struct Sheaf {
    from: Follower,
    fragments: Fragments,
    coefficients: Bytes,
}

impl Sheaf {
    fn rows(&self, shape: Shape) -> impl Iterator<Item = Row> {
        let fragments =
            self.fragments.data.chunks(shape.fragment_bytes()).map(|bytes| self.fragments.data.slice_ref(bytes));
        self.coefficients
            .chunks(shape.k())
            .zip(fragments)
            .map(|(row, fragment)| Row { coefficients: row.into(), fragment })
    }
}

pub(crate) struct Harvest<'a> {
    ledger: &'a Arc<Ledger>,
    group: u64,
    /// This node's own if it has one, so that it stays with its history if the owner forks.
    seal: Option<Seal>,
    sheaves: Vec<Sheaf>,
    rank: Rank,
    /// How many sheaves there were at the last attempt, and whether that one sifted.
    failed_with: Option<(usize, bool)>,
}

impl<'a> Harvest<'a> {
    pub async fn new(ledger: &'a Arc<Ledger>, group: u64) -> Harvest<'a> {
        let stored = match ledger.holdings() {
            Some(holdings) if group < holdings.groups => Some(ledger.archive.seal(group).await),
            _ => None,
        };
        let seal = stored.and_then(|bytes| Seal::verify(&ledger.charter, ledger.compute(), group, &bytes));
        Harvest {
            ledger,
            group,
            seal,
            sheaves: Vec::new(),
            rank: Rank::new(ledger.charter.shape.k()),
            failed_with: None,
        }
    }

    pub fn missing(&self) -> usize {
        self.rank.missing()
    }

    pub fn has_failed(&self) -> bool {
        self.failed_with.is_some()
    }

    pub fn is_worth_trying(&self) -> bool {
        self.missing() == 0 && self.failed_with != Some((self.sheaves.len(), true))
    }

    /// Takes a reply to a request for the rows `asked`, unless it is malformed or of another history. Returns the rows taken.
    pub async fn add(&mut self, from: &Follower, asked: Range<usize>, fragments: Fragments) -> usize {
        let (ledger, charter) = (self.ledger, &self.ledger.charter);
        let is_well_formed = fragments.rows.is_sorted_by(|a, b| a < b)
            && fragments.rows.iter().all(|row| asked.contains(&usize::from(*row)))
            && fragments.data.len() == fragments.rows.len() * charter.shape.fragment_bytes();
        if !is_well_formed || fragments.rows.is_empty() {
            return 0;
        }
        if !self.seal.is_some_and(|seal| fragments.seal.starts_with(&seal.digest)) {
            let Some(theirs) = Seal::verify(charter, ledger.compute(), self.group, &fragments.seal) else { return 0 };
            if self.seal.is_some() {
                ledger.note_fork(ledger.latest().end.blocks.saturating_sub(1), None).await;
                return 0;
            }
            self.seal = Some(theirs);
        }
        let coefficients = coefficients(charter, (!fragments.plain).then_some(&from.key), self.group, &fragments.rows);
        for row in coefficients.chunks(charter.shape.k()) {
            self.rank.add(row);
        }
        let taken = fragments.rows.len();
        self.sheaves.push(Sheaf { from: from.clone(), fragments, coefficients: coefficients.into() });
        taken
    }

    /// Decodes. With everyone's rows it also sifts out lies, and convicts those who told them.
    pub async fn solve(&mut self, breadth: Breadth) -> Option<Group> {
        let (ledger, shape, seal) = (self.ledger, self.ledger.charter.shape, self.seal?);
        let (sifts, seed) = (breadth == Breadth::Everyone, ledger.host.random());
        self.failed_with = Some((self.sheaves.len(), sifts));
        self.sheaves.sort_by_key(|sheaf| !sheaf.fragments.plain);
        let sheaves = self.sheaves.clone();
        let solved = ledger.host.offload(move || {
            let length = shape.group_bytes() as usize;
            let is_true = |padded: &[u8]| padded.get(..length).is_some_and(|bytes| sha256(bytes) == seal.digest);
            let direct = decode(shape, &sheaves).filter(|(padded, _)| is_true(padded));
            let (mut bytes, decoded) =
                direct.or_else(|| Some((sifts.then(|| sift(shape, &sheaves, seed, is_true))??, true)))?;
            bytes.truncate(length);
            let is_wrong =
                |sheaf: &Sheaf| linear::encode(&bytes, shape.k(), &sheaf.coefficients) != sheaf.fragments.data;
            let wrong: Vec<Sheaf> = sheaves.into_iter().filter(|sheaf| sifts && is_wrong(sheaf)).collect();
            Some((Group { bytes: bytes.into(), seal, decoded }, wrong))
        });
        let (group, wrong) = solved.await?;
        for Sheaf { from, fragments, .. } in wrong {
            if from.overlay == ledger.host.overlay {
                ledger.restore(self.group, &group).await;
            } else if !ledger.liars.lock().shuns(&from.key) {
                ledger.convict(&statement(ledger.charter.id, self.group, &from, &fragments)).await;
            }
        }
        Some(group)
    }

    pub fn failure(&self) -> LedgerError {
        let (group, needed) = (self.group, self.ledger.charter.shape.k());
        match self.missing() {
            0 => LedgerError::TooManyLies {
                group,
                found: self.sheaves.iter().map(|sheaf| sheaf.fragments.rows.len()).sum(),
                needed,
            },
            missing => LedgerError::TooFewFragments { group, found: needed - missing, needed },
        }
    }
}

/// The padded group, and whether a coded row went into it.
fn decode(shape: Shape, sheaves: &[Sheaf]) -> Option<(Vec<u8>, bool)> {
    let (mut decoder, mut is_coded) = (Decoder::new(shape.k(), shape.fragment_bytes()), false);
    for sheaf in sheaves {
        for row in sheaf.rows(shape) {
            is_coded |= decoder.add(row).ok()? && !sheaf.fragments.plain;
        }
    }
    Some((decoder.finish().ok()?, is_coded))
}

fn sift(shape: Shape, sheaves: &[Sheaf], seed: [u8; 32], is_true: impl Fn(&[u8]) -> bool) -> Option<Vec<u8>> {
    let mut by_node = std::collections::BTreeMap::<_, Vec<Row>>::new();
    for sheaf in sheaves {
        by_node.entry(sheaf.from.overlay).or_default().extend(sheaf.rows(shape));
    }
    let sources: Vec<_> = by_node.into_values().collect();
    linear::sift(shape.k(), shape.fragment_bytes(), &sources, seed, linear::SIFT_EFFORT, is_true)
}
