//! Removing one of this node's uploads, and nothing else.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use skep_coding::{Address, Reference};
use skep_host::LeaseId;
use skep_host::world::{Note, StoreError};

use super::last_check::CHECKS;
use super::references::records::{Listed, listed};
use super::references::{self, Needed};
use super::{Uploader, gaps, pieces, pin, pool, recall, suspended};
use crate::push::release;

/// Leases released together, and notes written together.
const RELEASES_AT_ONCE: usize = 256;
const NOTES_AT_ONCE: usize = 4096;

/// Why an upload was not removed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RemoveError {
    /// This node has no such upload.
    #[error("this node has no such upload, and only the uploader can remove one; `skep ls` lists this node's")]
    NotUploadedHere,
    /// The release could not be recorded.
    #[error("cannot record the removal: {0}")]
    Store(#[from] StoreError),
    /// It is a chunk of a tree that was sent chunk by chunk.
    #[error("it is a chunk of {0}, and goes when that is removed")]
    PieceOf(Address),
    /// Readers that go index by index would stop at it.
    #[error(
        "it is update {index} of a feed whose latest is {latest}, and the gap would hide the later ones from Bee's \
         clients; remove those first, or use `skep rm --force`"
    )]
    FeedGap {
        /// Its own index.
        index: u64,
        /// The feed's latest.
        latest: u64,
    },
    /// It is a single-owner chunk that may be an update of a feed, and not the last.
    #[error(
        "the same key has signed {later} too, and not earlier, and if they are updates of one feed, a gap would hide that from Bee's \
         clients; remove that first, or use `skep rm --force`"
    )]
    SignedLater {
        /// The last that this node has uploaded.
        later: Address,
    },
    /// Whether something else needs it could not be found out.
    #[error("{0}; try again when `skep peers` shows the nodes back, or use `skep rm --force`")]
    Unsure(String),
}

/// What a removal did.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Removal {
    /// How many times the node had uploaded that content.
    pub uploads_removed: usize,
    /// Whether a peer has heard of it, or there is none to tell. `None` from a release that does not say.
    #[serde(default)]
    pub heard: Option<bool>,
    /// What is still to happen, and what the user can do about it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

const UNHEARD: &str = "no peer has heard of the removal yet, so the other nodes still keep and serve the data; leave \
                       this node running until `skep peers` shows one connected";
const UNCONFIRMED: &str = "too few members have answered since this node started; if it was restored and had uploaded \
                           this again since the backup, remove it once more when `skep ls` shows it";
const UNFREED: &str = "some of its chunks share a lease with others that cannot be moved now, because nodes are full \
                       or out of reach; leave this node running, and it frees them when it can";

/// Releases every upload of this content that this node has made, its pieces and any pin of it, once whatever points
/// to it has a lease of its own. The id of a suspended upload will do for a root.
pub(crate) async fn remove(
    uploader: &Arc<Uploader>,
    reference: Reference,
    is_forced: bool,
) -> Result<Removal, RemoveError> {
    recall::catch_up(uploader).await;
    let root = reference.address;
    let roots = BTreeSet::from([root]);
    if listed(uploader, &roots).await?.is_empty() && pool::members(uploader, &roots).await?.is_empty() {
        let removal = Removal { uploads_removed: 1, heard: Some(true), warnings: Vec::new() };
        let removal = if uploader.membership.view().is_cut_off() { removal.unheard() } else { removal };
        return if suspended::discard(uploader, root).await? { Ok(removal) } else { Err(RemoveError::NotUploadedHere) };
    }
    let doubts = references::settle(uploader).await?;
    if let Some(whole) = pieces::top(uploader, root).await? {
        return Err(RemoveError::PieceOf(whole));
    }
    pieces::learn(uploader, reference).await?;
    let uploads = listed(uploader, &roots).await?;
    let mut notes = gaps::check(uploader, root, &uploads, is_forced).await?;
    // Whatever points to a recent upload was examined as it was made.
    let is_old = uploads.iter().any(|upload| upload.examined.is_none_or(|examined| !examined.is_recent));
    let have_members_looked = references::ask_members(uploader, is_old).await?;

    let _turn = uploader.references.turn.write().await;
    let tree = pieces::tree(uploader, root).await?;
    let handed = references::hand_over(uploader, &tree.addresses).await?;
    if !is_forced {
        let matters = |doubt: &&Needed| !tree.addresses.contains(&doubt.by) && (doubt.is_known_to_point || is_old);
        if let Some(Needed { by, cause, .. }) = handed.needed.iter().chain(&doubts).find(matters) {
            return Err(RemoveError::Unsure(format!(
                "the upload {by} may point to it, and cannot be secured: {cause}"
            )));
        } else if is_old && !have_members_looked {
            return Err(RemoveError::Unsure("other members are still looking for uploads that point to it".into()));
        }
    }
    notes.extend(tree.notes);
    notes.extend(handed.notes);
    release(uploader, root, &tree.addresses, notes).await
}

impl Removal {
    fn unheard(mut self) -> Removal {
        self.heard = Some(false);
        self.warnings.push(UNHEARD.into());
        self
    }
}

/// `notes` are written once the releases are.
async fn release(
    uploader: &Arc<Uploader>,
    root: Address,
    tree: &BTreeSet<Address>,
    mut notes: Vec<Note>,
) -> Result<Removal, RemoveError> {
    let mut uploads = listed(uploader, tree).await?;
    let pooled = pool::members(uploader, tree).await?;
    let named = uploads.iter().map(|upload| upload.id.root).chain(pooled.iter().map(|member| member.address));
    let uploads_removed = named.filter(|address| *address == root).count();
    if uploads_removed == 0 {
        return Err(RemoveError::NotUploadedHere);
    }
    let own = uploads.iter().filter(|upload| upload.id.root == root).find_map(|upload| upload.entry.as_ref());
    pin::unpin(uploader, &own.map_or(Reference { address: root, key: None }, |entry| entry.reference)).await?;
    let is_anchor = pool::give_up(uploader, root).await?;
    if is_anchor {
        uploads.clear();
    }
    // The root last, so that a removal which is cut short can be made again.
    uploads.sort_by_key(|upload| upload.id.root == root);
    let has_pools = is_anchor || !pooled.is_empty();
    let mut unclosed = BTreeSet::new();
    for members in pooled.chunks(NOTES_AT_ONCE) {
        unclosed.extend(pool::leave(uploader, members).await?);
    }
    let mut is_heard = true;
    for batch in uploads.chunks(RELEASES_AT_ONCE) {
        let leases: Vec<LeaseId> = batch.iter().map(|upload| upload.id.lease).collect();
        is_heard &= release::release(&uploader.pusher, &leases).await?;
        uploader.host.notebook.write(batch.iter().flat_map(forget).collect()).await?;
    }
    while !notes.is_empty() {
        uploader.host.notebook.write(notes.split_off(notes.len().saturating_sub(NOTES_AT_ONCE))).await?;
    }
    let stays = |anchor| {
        format!(
            "some of its chunks stay, because they came just before the node stopped abruptly, and it cannot be sure \
             what else shares their lease; `skep rm {anchor}` frees them"
        )
    };
    let mut removal = Removal { uploads_removed, heard: Some(true), warnings: unclosed.iter().map(stays).collect() };
    removal.warnings.extend((!recall::is_complete(uploader)).then(|| UNCONFIRMED.into()));
    if has_pools {
        let repacked = pool::repack(uploader).await?;
        is_heard &= repacked.is_heard && !uploader.membership.view().is_cut_off();
        removal.warnings.extend((!repacked.is_complete).then(|| UNFREED.into()));
    }
    Ok(if is_heard { removal } else { removal.unheard() })
}

fn forget(upload: &Listed) -> impl Iterator<Item = Note> + use<> {
    let verdict = Note { shelf: CHECKS, key: upload.id.root.as_bytes().to_vec(), value: None };
    upload.id.forget().into_iter().chain([verdict])
}
