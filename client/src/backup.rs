//! Backing a node up, and what a restored one knows.

use reqwest::Method;
use serde::de::DeserializeOwned;

use crate::api::CheckedUploadPage;
use crate::{Client, ClientError};

impl Client {
    /// All of the node that cannot heal, as the node's own `Backup` type or as plain JSON.
    #[doc(hidden)]
    pub async fn backup<T: DeserializeOwned>(&self) -> Result<T, ClientError> {
        self.long_call(Method::GET, "/skep/backup").await
    }

    /// Whether the node has yet to hear from the network of any uploads that its own disk has forgotten.
    pub async fn are_uploads_unconfirmed(&self) -> Result<bool, ClientError> {
        // The empty page after the last address, which starts no search.
        let path = format!("/skep/uploads?limit=1&after={}", "f".repeat(64));
        Ok(self.long_call::<CheckedUploadPage>(Method::GET, &path).await?.unconfirmed)
    }
}
