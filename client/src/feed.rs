//! Feeds, and the single chunks that they are made of.

use reqwest::Method;
use skep_coding::{Address, Chunk, Feed, MAX_CHUNK_BYTES, Reference, SecretKey};
use skep_protocol::{UploadOptions, Uploaded};

use crate::client::optional;
use crate::upload::with_options;
use crate::{Client, ClientError, api};

impl Client {
    /// The chunk at `address`, checked. `None` means that it does not exist; any doubt is an error.
    pub async fn chunk(&self, address: Address) -> Result<Option<Chunk>, ClientError> {
        let request = self.request(Method::GET, &format!("/chunks/{address}"));
        let Some(response) = optional(self.start_transfer(request).await)? else { return Ok(None) };
        let bytes = self.body(response, MAX_CHUNK_BYTES).await?;
        Chunk::verify(address, bytes.into()).map(Some).map_err(|error| self.foreign(error.to_string()))
    }

    /// The number of a feed's latest update. `None` means that it has none; any doubt is an error.
    pub async fn latest_index(&self, feed: &Feed) -> Result<Option<u64>, ClientError> {
        let request = self.request(Method::GET, &feed_path(feed)).header(api::SWARM_ONLY_ROOT_CHUNK, "true");
        let Some(response) = optional(self.start_transfer(request).await)? else { return Ok(None) };
        let index = response.headers().get(api::SWARM_FEED_INDEX);
        let index = index.and_then(|index| u64::from_str_radix(index.to_str().ok()?, 16).ok());
        index.map(Some).ok_or_else(|| self.foreign("it gave no feed index"))
    }

    /// Stores `update`, a single-owner chunk that `key` has signed, with the replicas of the options' level.
    pub async fn put_update(
        &self,
        key: &SecretKey,
        update: &Chunk,
        options: &UploadOptions,
    ) -> Result<(), ClientError> {
        let wrapped = update.wrapped().ok_or_else(|| ClientError::Input("the chunk is not signed".into()))?;
        // A single-owner chunk is an id of 32 bytes, a signature, and the chunk that it wraps.
        let (id, signature) = update.bytes()[..update.bytes().len() - wrapped.bytes().len()].split_at(32);
        let path = format!("/soc/{}/{}?sig={}", key.public().owner(), hex::encode(id), hex::encode(signature));
        let request = with_options(self.request(Method::POST, &path), options).body(wrapped.bytes().clone());
        self.start_transfer(request).await.map(drop)
    }

    /// Stores the manifest that stands for a feed's latest update.
    pub async fn put_feed_manifest(&self, feed: &Feed, options: &UploadOptions) -> Result<Reference, ClientError> {
        let request = with_options(self.request(Method::POST, &feed_path(feed)), options);
        let response = self.start_transfer(request.header(api::SKEP_REPORT, "true")).await?;
        Ok(self.json::<Uploaded>(response).await?.reference)
    }
}

fn feed_path(feed: &Feed) -> String {
    format!("/feeds/{}/{}", feed.owner, hex::encode(&feed.topic))
}
