//! What this node knows of what its uploads point to. All of it is found out again if it is lost.

use std::collections::{BTreeMap, BTreeSet};

use skep_coding::{Address, Reference};
use skep_host::lease::is_live;
use skep_host::world::{Note, Shelf, StoreError};
use skep_host::{Lease, LeaseId, Stage};

use super::part::Part;
use super::walk::Kept;
use crate::UploadEntry;
use crate::upload::journal::{self, COMMITTED};
use crate::upload::{Uploader, pieces};

/// The uploads that have been looked into, by [`Id`]. The value is a byte of [`Examined`].
const EXAMINED: Shelf = Shelf("examined-uploads");
/// By [`Id`]: how many sweeps have looked in vain, in a byte, and then the parts.
pub(super) const MISSING: Shelf = Shelf("missing-parts");
/// By the lent upload's root, and the borrower's [`Id`].
const LENT: Shelf = Shelf("lent-uploads");
/// Few, because most look-ups want one entry.
const STRIDE: usize = 32;

/// One upload, as the journal keys it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::upload) struct Id {
    pub root: Address,
    pub lease: LeaseId,
}

impl Id {
    pub fn from_key(key: &[u8]) -> Option<Id> {
        Some(Id { root: (*key.first_chunk::<32>()?).into(), lease: journal::lease_in(key)? })
    }

    pub fn key(&self) -> Vec<u8> {
        journal::committed_key(&self.root, &self.lease)
    }

    pub fn sign(&self, uploader: &Uploader) -> Lease {
        Lease::sign(&uploader.host.key, self.lease, Stage::Committed)
    }

    /// The journal's entry, unless the upload has been removed.
    pub async fn entry(&self, uploader: &Uploader) -> Result<Option<UploadEntry>, StoreError> {
        Ok(uploader.host.notebook.get(COMMITTED, &self.key()).await?.and_then(|value| journal::decode(&value)))
    }

    /// Removes the upload from the journal, and from here.
    pub fn forget(&self) -> [Note; 3] {
        [COMMITTED, EXAMINED, MISSING].map(|shelf| Note { shelf, key: self.key(), value: None })
    }
}

#[derive(Clone, Copy, Default)]
pub(in crate::upload) struct Examined {
    /// It is one bare chunk that a tree may take for its own.
    pub is_piece: bool,
    /// It was examined as it was made, so whatever points to it was too.
    pub is_recent: bool,
}

impl Examined {
    pub fn note(self, id: &Id) -> Note {
        let byte = u8::from(self.is_piece) | u8::from(self.is_recent) << 1;
        Note { shelf: EXAMINED, key: id.key(), value: Some(vec![byte]) }
    }
}

/// One of the journal's entries.
pub(in crate::upload) struct Listed {
    pub id: Id,
    pub entry: Option<UploadEntry>,
    pub examined: Option<Examined>,
}

/// The entries whose keys begin with any of `addresses`, in few reads whether those lie close or far apart.
pub(in crate::upload) async fn under(
    uploader: &Uploader,
    shelf: Shelf,
    addresses: &BTreeSet<Address>,
) -> Result<Vec<(Vec<u8>, Vec<u8>)>, StoreError> {
    let address_in = |key: &[u8]| key.first_chunk::<32>().map(|bytes| Address::from(*bytes));
    let mut found = Vec::new();
    let mut from = addresses.first().map(|address| address.as_bytes().to_vec());
    while let Some(key) = from {
        let page = uploader.host.notebook.scan(shelf, key, STRIDE).await?;
        from = page.last().filter(|_| page.len() == STRIDE).and_then(|(last, _)| {
            let next = addresses.range(address_in(last)?..).next()?;
            Some(next.as_bytes().to_vec().max([last, &[0][..]].concat()))
        });
        found.extend(page.into_iter().filter(|(key, _)| address_in(key).is_some_and(|it| addresses.contains(&it))));
    }
    Ok(found)
}

/// This node's uploads with any of these roots.
pub(in crate::upload) async fn listed(
    uploader: &Uploader,
    roots: &BTreeSet<Address>,
) -> Result<Vec<Listed>, StoreError> {
    describe(uploader, under(uploader, COMMITTED, roots).await?).await
}

pub(super) async fn describe(uploader: &Uploader, entries: Vec<(Vec<u8>, Vec<u8>)>) -> Result<Vec<Listed>, StoreError> {
    let roots = entries.iter().filter_map(|(key, _)| Id::from_key(key)).map(|id| id.root).collect();
    let examined: BTreeMap<Vec<u8>, Vec<u8>> = under(uploader, EXAMINED, &roots).await?.into_iter().collect();
    let read = |byte: &u8| Examined { is_piece: byte & 1 != 0, is_recent: byte & 2 != 0 };
    let describe = |(key, value): (Vec<u8>, Vec<u8>)| {
        let examined = examined.get(&key).and_then(|value| value.first()).map(read);
        Some(Listed { id: Id::from_key(&key)?, entry: journal::decode(&value), examined })
    };
    Ok(entries.into_iter().filter_map(describe).collect())
}

/// The size of this node's upload of `reference`, if there is one that keeps all it points to.
pub(super) async fn lendable_size(uploader: &Uploader, reference: Reference) -> Result<Option<u64>, StoreError> {
    let uploads = describe(uploader, journal::of_root(uploader, COMMITTED, &reference.address, 1).await?).await?;
    let Some(Listed { id, entry: Some(entry), examined }) = uploads.into_iter().next() else { return Ok(None) };
    let key = id.key();
    if examined.is_none()
        && !uploader.references.unwritten.lock().iter().any(|note| note.shelf == EXAMINED && note.key == key)
    {
        return Ok(None);
    }
    let known = uploader.host.store.lease(id.lease).await?;
    Ok((entry.reference == reference && is_live(&known)).then_some(entry.size))
}

/// The parts of one upload that have not been found yet.
#[derive(Default)]
pub(super) struct Missing {
    pub sweeps: u8,
    pub parts: Vec<Part>,
}

impl Missing {
    pub async fn of(uploader: &Uploader, id: &Id) -> Result<Missing, StoreError> {
        let value = uploader.host.notebook.get(MISSING, &id.key()).await?.unwrap_or_default();
        let read = |(sweeps, parts): (&u8, &[u8])| Missing { sweeps: *sweeps, parts: Part::decode_all(parts) };
        Ok(value.split_first().map(read).unwrap_or_default())
    }

    /// What a walk that began at `start` has left to do.
    pub fn after(kept: &Kept, start: &[Part]) -> Missing {
        let parts = if kept.is_cut_short { start.to_vec() } else { kept.missing.iter().copied().collect() };
        Missing { sweeps: 0, parts }
    }

    pub fn note(&self, id: &Id) -> Note {
        let value = (!self.parts.is_empty()).then(|| [vec![self.sweeps], Part::encode_all(&self.parts)].concat());
        Note { shelf: MISSING, key: id.key(), value }
    }
}

/// What a walk for the upload `id` has borrowed, and the pieces that it has found.
pub(super) fn notes_of(id: &Id, kept: &Kept) -> Vec<Note> {
    let lent = kept.borrowed.iter().map(|lent| Loan { lent: *lent, borrower: *id }.note(true));
    lent.chain(kept.pieces.get(&id.root).into_iter().flat_map(|pieces| pieces::notes(id.root, pieces))).collect()
}

/// An upload that another points to, and has not put under its own lease.
pub(super) struct Loan {
    pub lent: Address,
    pub borrower: Id,
}

impl Loan {
    pub async fn of(uploader: &Uploader, lent: &BTreeSet<Address>) -> Result<Vec<Loan>, StoreError> {
        let read = |(key, _): (Vec<u8>, Vec<u8>)| {
            let (lent, borrower) = key.split_first_chunk::<32>()?;
            Some(Loan { lent: (*lent).into(), borrower: Id::from_key(borrower)? })
        };
        Ok(under(uploader, LENT, lent).await?.into_iter().filter_map(read).collect())
    }

    pub fn note(&self, is_open: bool) -> Note {
        let key = [&self.lent.as_bytes()[..], &self.borrower.key()].concat();
        Note { shelf: LENT, key, value: is_open.then(Vec::new) }
    }
}

pub(super) fn is_loan(note: &Note) -> bool {
    note.shelf == LENT
}
