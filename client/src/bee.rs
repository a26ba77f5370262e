//! Requests that use only Bee's routes and headers, so that any compatible node answers them.

use bytes::Bytes;
use reqwest::header::{CONTENT_LENGTH, CONTENT_TYPE};
use reqwest::{Body, Method, Response};
use serde::Deserialize;
use skep_coding::{Level, Reference};
use skep_protocol::Strategy;

use crate::{Client, ClientError, api};

/// A file on its way, with no report at its end.
pub struct BeeDownload<'a> {
    client: &'a Client,
    response: Response,
}

impl Client {
    /// A direct upload of the `size` bytes of `body`, stamped by the postage batch `batch`.
    #[doc(hidden)]
    pub async fn bee_upload(
        &self,
        body: Body,
        size: u64,
        level: Level,
        batch: &[u8; 32],
    ) -> Result<Reference, ClientError> {
        #[derive(Deserialize)]
        struct Reply {
            reference: Reference,
        }

        let request = self
            .request(Method::POST, "/bytes")
            .header(CONTENT_TYPE, "application/octet-stream")
            .header(CONTENT_LENGTH, size)
            .header(api::SWARM_POSTAGE_BATCH_ID, hex::encode(batch))
            .header(api::SWARM_DEFERRED_UPLOAD, "false")
            .header(api::SWARM_REDUNDANCY_LEVEL, level.number().to_string());
        Ok(self.long_request::<Reply>(request.body(body)).await?.reference)
    }

    /// Starts a download that leaves nothing in the node's cache.
    #[doc(hidden)]
    pub async fn bee_download(&self, reference: Reference, strategy: Strategy) -> Result<BeeDownload<'_>, ClientError> {
        let request = self
            .request(Method::GET, &format!("/bytes/{reference}"))
            .header(api::SWARM_REDUNDANCY_STRATEGY, strategy.number().to_string())
            .header(api::SWARM_CACHE, "false");
        Ok(BeeDownload { client: self, response: self.start_transfer(request).await? })
    }
}

impl BeeDownload<'_> {
    /// The next bytes, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Bytes>, ClientError> {
        self.client.transfer_step(self.response.chunk()).await
    }
}
