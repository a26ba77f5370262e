//! Which bare chunks are pieces of a tree that was sent chunk by chunk.
//!
//! A bare chunk is a piece while a listed bare chunk points to it, or while it is a replica of something listed. That
//! is noted by address, so the order in which the chunks arrive makes no difference.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, stream};
use skep_coding::{Address, Chunk, Level, Node, Reference, replica};
use skep_host::refusal::join_addresses;
use skep_host::world::{Note, Shelf, StoreError};

use super::references::records::{listed, under};
use super::{Uploader, pool};
use crate::download::walk::walk;
use crate::download::{fetch_root, parse_root, trees};
use crate::retrieval::Caching;

/// By piece and whole.
const WHOLES: Shelf = Shelf("wholes");
/// By whole and first piece: concatenated pieces.
const PIECES: Shelf = Shelf("pieces");

fn pair(first: &Address, second: &Address) -> Vec<u8> {
    [&first.as_bytes()[..], second.as_bytes()].concat()
}

fn addresses_in(bytes: &[u8]) -> Vec<Address> {
    bytes.as_chunks::<32>().0.iter().copied().map(Address::from).collect()
}

pub(super) fn notes(whole: Address, pieces: &[Address]) -> Vec<Note> {
    let value = Some(join_addresses(pieces).to_vec());
    let down = pieces.first().map(|first| Note { shelf: PIECES, key: pair(&whole, first), value });
    let up = pieces.iter().map(|piece| Note { shelf: WHOLES, key: pair(piece, &whole), value: Some(Vec::new()) });
    up.chain(down).collect()
}

/// None unless `chunk` is a replica.
pub(super) fn notes_of_replica(chunk: &Chunk) -> Vec<Note> {
    replica::original(chunk).map(|original| notes(original.address(), &[chunk.address()])).unwrap_or_default()
}

/// Whether each of `addresses` that this node has uploaded came only as a bare chunk.
async fn uploaded(uploader: &Uploader, addresses: &BTreeSet<Address>) -> Result<BTreeMap<Address, bool>, StoreError> {
    let pooled = pool::members(uploader, addresses).await?;
    let mut uploaded: BTreeMap<Address, bool> = pooled.iter().map(|member| (member.address, true)).collect();
    for upload in listed(uploader, addresses).await? {
        *uploaded.entry(upload.id.root).or_insert(true) &= upload.examined.is_some_and(|it| it.is_piece);
    }
    Ok(uploaded)
}

/// Those of `addresses` that are pieces, each with the listed chunks that it is a piece of.
pub(super) async fn wholes(
    uploader: &Uploader,
    addresses: &BTreeSet<Address>,
) -> Result<BTreeMap<Address, Vec<Address>>, StoreError> {
    let mut wholes: BTreeMap<Address, Vec<Address>> = BTreeMap::new();
    for (key, _) in under(uploader, WHOLES, addresses).await? {
        if let [piece, whole] = addresses_in(&key)[..] {
            wholes.entry(piece).or_default().push(whole);
        }
    }
    let named = wholes.keys().chain(wholes.values().flatten()).copied().collect();
    let uploaded = uploaded(uploader, &named).await?;
    wholes.retain(|piece, wholes| {
        wholes.retain(|whole| uploaded.contains_key(whole));
        !wholes.is_empty() && uploaded.get(piece) == Some(&true)
    });
    Ok(wholes)
}

/// The entry in the list that `address` is a piece of, if it is one.
pub(super) async fn top(uploader: &Uploader, address: Address) -> Result<Option<Address>, StoreError> {
    let mut passed = BTreeSet::new();
    let mut top = address;
    while passed.insert(top)
        && let Some(whole) = wholes(uploader, &[top].into()).await?.into_values().flatten().next()
    {
        top = whole;
    }
    Ok((top != address).then_some(top))
}

/// A root with the pieces that no other tree has.
pub(super) struct Tree {
    pub addresses: BTreeSet<Address>,
    /// These remove what was noted of it.
    pub notes: Vec<Note>,
}

pub(super) async fn tree(uploader: &Uploader, root: Address) -> Result<Tree, StoreError> {
    let mut tree = Tree { addresses: [root].into(), notes: Vec::new() };
    let mut layer = tree.addresses.clone();
    while !layer.is_empty() {
        let mut below = BTreeSet::new();
        for (key, value) in under(uploader, PIECES, &layer).await? {
            let pieces = addresses_in(&value);
            let noted = addresses_in(&key).first().map(|whole| notes(*whole, &pieces)).unwrap_or_default();
            tree.notes.extend(noted.into_iter().map(|note| Note { value: None, ..note }));
            below.extend(pieces);
        }
        let mut pieces = wholes(uploader, &below).await?;
        pieces.retain(|piece, wholes| {
            !tree.addresses.contains(piece) && wholes.iter().all(|whole| tree.addresses.contains(whole))
        });
        layer = pieces.into_keys().collect();
        tree.addresses.extend(&layer);
    }
    Ok(tree)
}

/// Notes the pieces of an encrypted tree that came chunk by chunk, which nobody could tell without its key.
pub(super) async fn learn(uploader: &Uploader, reference: Reference) -> Result<(), StoreError> {
    let whole = reference.address;
    if reference.key.is_none() || uploaded(uploader, &[whole].into()).await?.get(&whole) != Some(&true) {
        return Ok(());
    }
    let mut batches = stream::iter([Ok(vec![reference])]).chain(trees::below(&uploader.retriever, reference).await);
    while let Some(Ok(files)) = batches.next().await {
        for file in files {
            let root = fetch_root(&uploader.retriever, file.address, Level::Paranoid, Caching::ReadOnly).await.chunk;
            let Some(root): Option<Node> = root.ok().and_then(|root| parse_root(&root, file.key.as_ref()).ok()) else {
                continue;
            };
            if file != reference {
                uploader.host.notebook.write(notes(whole, &[file.address])).await?;
            }
            let mut groups = walk(&uploader.retriever, &root).boxed();
            while let Some(group) = groups.next().await {
                if let Ok((parent, _)) = group {
                    uploader.host.notebook.write(notes(whole, parent.addresses())).await?;
                }
            }
        }
    }
    Ok(())
}
