//! Finding a feed's updates, and what each stands for.

use anyhow::{Context, Result};
use skep_client::{Client, ClientError, Source};
use skep_coding::manifest::{self, Builder, Node};
use skep_coding::{Address, Feed, Level, Reference};
use skep_protocol::ReadOptions;

use crate::folder::hash;

pub struct Update {
    pub index: u64,
    /// The content's reference. Nothing need be stored there, since the update may hold the root itself.
    pub reference: Reference,
    /// How to ask for the content.
    pub source: Source,
}

/// `None` only if the feed is known to be empty.
pub async fn latest_index(client: &Client, feed: &Feed) -> Result<Option<u64>> {
    client.latest_index(feed).await.context("cannot tell which update is the feed's latest")
}

/// The update at `index`, or else the latest.
pub async fn find(client: &Client, feed: &Feed, index: Option<u64>) -> Result<Update> {
    let index = match index {
        Some(index) => index,
        None => latest_index(client, feed).await?.context("the feed has no updates: check the owner and the topic")?,
    };
    let cannot_read = || format!("cannot read the feed's update {index}");
    let chunk = client.chunk(feed.update_address(index)).await.with_context(cannot_read)?;
    let chunk = chunk.with_context(|| format!("the feed has no update {index}"))?;
    if let Some(reference) = Feed::legacy_reference(&chunk) {
        match client.download(reference, &ReadOptions::default(), None).await {
            Ok(_) => return Ok(Update { index, reference, source: reference.into() }),
            // Then it is content that happens to have that length.
            Err(ClientError::Refused { status: 404, .. }) => {}
            Err(error) => return Err(error).with_context(cannot_read),
        }
    }
    let reference = Reference { address: chunk.wrapped().with_context(cannot_read)?.address(), key: None };
    Ok(Update { index, reference, source: Source::SingleOwner { owner: feed.owner, id: feed.update_id(index) } })
}

/// The reference of the manifest that stands for `feed`.
pub fn manifest_of(feed: &Feed) -> Result<Reference> {
    let owner = feed.owner.to_string();
    let topic = hex::encode(&feed.topic);
    let metadata = [(manifest::FEED_OWNER, &*owner), (manifest::FEED_TOPIC, &topic), (manifest::FEED_TYPE, "Sequence")];
    let mut builder = Builder::default();
    let zeros = Reference { address: Address::from([0; 32]), key: None };
    builder.insert(manifest::ROOT_PATH, Some(zeros), &metadata.map(|(key, value)| (key, value.as_bytes())))?;
    // Its nodes are of one chunk each, so the level makes no difference.
    hash::plain_manifest(builder, Level::None)
}

/// The sequence feed that a manifest's root node stands for, if any.
pub fn feed_in(root: &Node) -> Option<Feed> {
    let metadata = &root.forks.iter().find(|fork| fork.prefix == manifest::ROOT_PATH)?.metadata;
    let is_sequence = metadata.get(manifest::FEED_TYPE).is_none_or(|kind| kind.eq_ignore_ascii_case("sequence"));
    let owner = metadata.get(manifest::FEED_OWNER)?.parse().ok()?;
    is_sequence.then_some(Feed { owner, topic: hex::decode(metadata.get(manifest::FEED_TOPIC)?).ok()? })
}
