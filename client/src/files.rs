//! Checking, repairing, listing and removing files, and leaving the network.

use std::pin::pin;
use std::time::Duration;

use reqwest::{Method, RequestBuilder};
use serde::de::DeserializeOwned;
use skep_coding::{Address, Level, Reference};
use skep_protocol::{Health, LeaveProgress, Removal, Repaired, UploadEntry};
use tokio::time::timeout;

use crate::api::{Removed, UploadPage};
use crate::{Client, ClientError};

/// A node that stops closes its listener before its last replies are out.
const LAST_REPLY_DEADLINE: Duration = Duration::from_secs(2);

impl Client {
    /// Asks the holders how safe a file is. With `verify`, every chunk is also downloaded and hashed.
    pub async fn check(&self, reference: Reference, verify: bool) -> Result<Health, ClientError> {
        self.long_call(Method::GET, &format!("/skep/check/{reference}?verify={verify}")).await
    }

    /// Puts back whatever a file lacks. With `replicas`, first gives the chunk at `reference` that level's replicas.
    pub async fn repair(&self, reference: Reference, replicas: Option<Level>) -> Result<Repaired, ClientError> {
        let query = replicas.map(|level| format!("?replicas={level}")).unwrap_or_default();
        self.long_call(Method::POST, &format!("/skep/repair/{reference}{query}")).await
    }

    /// All of the node's uploads, in the order of their root addresses.
    pub async fn uploads(&self) -> Result<Vec<UploadEntry>, ClientError> {
        let (mut uploads, mut after) = (Vec::new(), None);
        loop {
            let query = after.map(|root| format!("?after={root}")).unwrap_or_default();
            let page: UploadPage = self.long_call(Method::GET, &format!("/skep/uploads{query}")).await?;
            uploads.extend(page.uploads);
            match page.next {
                None => return Ok(uploads),
                next if next <= after => return Err(self.foreign("its list of uploads goes round in circles")),
                next => after = next,
            }
        }
    }

    /// Releases the node's uploads of the content at `root`, and returns how many there were.
    pub async fn remove(&self, root: Address) -> Result<usize, ClientError> {
        let removed: Removed = self.long_call(Method::DELETE, &format!("/skep/uploads/{root}")).await?;
        Ok(removed.uploads_removed)
    }

    /// Like [`Client::remove`], and says what is still to happen. See [`skep_protocol::Peer::remove_upload`].
    pub async fn remove_upload(&self, reference: Reference, force: bool) -> Result<Removal, ClientError> {
        self.long_call(Method::DELETE, &format!("/skep/uploads/{reference}?force={force}")).await
    }

    /// Has the node hand everything over and leave. It then stops, which this does not wait for.
    pub async fn leave(&self) -> Result<LeaveProgress, ClientError> {
        self.long_call(Method::POST, "/skep/leave").await
    }

    pub(crate) async fn long_call<T: DeserializeOwned>(&self, method: Method, path: &str) -> Result<T, ClientError> {
        self.long_request(self.request(method, path)).await
    }

    /// A request that may take as long as it likes, so long as the node shows signs of life.
    pub(crate) async fn long_request<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, ClientError> {
        let mut request = pin!(request.send());
        let sent = tokio::select! {
            sent = &mut request => sent,
            error = self.death() => timeout(LAST_REPLY_DEADLINE, request).await.map_err(|_| error)?,
        };
        let response = sent.map_err(|error| ClientError::from_http(&self.api, &error))?;
        self.json(self.successful(response).await?).await
    }
}
