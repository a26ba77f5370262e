//! Which bare chunks are pieces of a tree that was sent chunk by chunk.
//!
//! A bare chunk is a piece while a listed bare chunk points to it, or while it is a replica of something listed. That
//! is noted by address, so the order in which the chunks arrive makes no difference.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, stream};
use skep_coding::{Address, Chunk, Level, Node, Reference, replica};

use super::keeping::records::{listed, under};
use super::{fetch_root, parse_root, pool};
use crate::context::Cx;
use crate::health;
use crate::refusal::join_addresses;
use crate::retrieval::Caching;
use crate::world::{Note, Shelf, StoreError};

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
async fn uploaded(cx: &Cx, addresses: &BTreeSet<Address>) -> Result<BTreeMap<Address, bool>, StoreError> {
    let pooled = pool::members(cx, addresses).await?;
    let mut uploaded: BTreeMap<Address, bool> = pooled.iter().map(|member| (member.address, true)).collect();
    for upload in listed(cx, addresses).await? {
        *uploaded.entry(upload.id.root).or_insert(true) &= upload.examined.is_some_and(|it| it.is_piece);
    }
    Ok(uploaded)
}

/// Those of `addresses` that are pieces, each with the listed chunks that it is a piece of.
pub(super) async fn wholes(
    cx: &Cx,
    addresses: &BTreeSet<Address>,
) -> Result<BTreeMap<Address, Vec<Address>>, StoreError> {
    let mut wholes: BTreeMap<Address, Vec<Address>> = BTreeMap::new();
    for (key, _) in under(cx, WHOLES, addresses).await? {
        if let [piece, whole] = addresses_in(&key)[..] {
            wholes.entry(piece).or_default().push(whole);
        }
    }
    let named = wholes.keys().chain(wholes.values().flatten()).copied().collect();
    let uploaded = uploaded(cx, &named).await?;
    wholes.retain(|piece, wholes| {
        wholes.retain(|whole| uploaded.contains_key(whole));
        !wholes.is_empty() && uploaded.get(piece) == Some(&true)
    });
    Ok(wholes)
}

/// The entry in the list that `address` is a piece of, if it is one.
pub(super) async fn top(cx: &Cx, address: Address) -> Result<Option<Address>, StoreError> {
    let mut passed = BTreeSet::new();
    let mut top = address;
    while passed.insert(top)
        && let Some(whole) = wholes(cx, &[top].into()).await?.into_values().flatten().next()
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

pub(super) async fn tree(cx: &Cx, root: Address) -> Result<Tree, StoreError> {
    let mut tree = Tree { addresses: [root].into(), notes: Vec::new() };
    let mut layer = tree.addresses.clone();
    while !layer.is_empty() {
        let mut below = BTreeSet::new();
        for (key, value) in under(cx, PIECES, &layer).await? {
            let pieces = addresses_in(&value);
            let noted = addresses_in(&key).first().map(|whole| notes(*whole, &pieces)).unwrap_or_default();
            tree.notes.extend(noted.into_iter().map(|note| Note { value: None, ..note }));
            below.extend(pieces);
        }
        let mut pieces = wholes(cx, &below).await?;
        pieces.retain(|piece, wholes| {
            !tree.addresses.contains(piece) && wholes.iter().all(|whole| tree.addresses.contains(whole))
        });
        layer = pieces.into_keys().collect();
        tree.addresses.extend(&layer);
    }
    Ok(tree)
}

/// Notes the pieces of an encrypted tree that came chunk by chunk, which nobody could tell without its key.
pub(super) async fn learn(cx: &Cx, reference: Reference) -> Result<(), StoreError> {
    let whole = reference.address;
    if reference.key.is_none() || uploaded(cx, &[whole].into()).await?.get(&whole) != Some(&true) {
        return Ok(());
    }
    let mut batches = stream::iter([Ok(vec![reference])]).chain(health::trees_below(cx, reference).await);
    while let Some(Ok(files)) = batches.next().await {
        for file in files {
            let root = fetch_root(cx, file.address, Level::Paranoid, Caching::ReadOnly).await.chunk;
            let Some(root): Option<Node> = root.ok().and_then(|root| parse_root(&root, file.key.as_ref()).ok()) else {
                continue;
            };
            if file != reference {
                cx.world.notebook.write(notes(whole, &[file.address])).await?;
            }
            let mut groups = health::walk(cx, &root).boxed();
            while let Some(group) = groups.next().await {
                if let Ok((parent, _)) = group {
                    cx.world.notebook.write(notes(whole, parent.addresses())).await?;
                }
            }
        }
    }
    Ok(())
}
