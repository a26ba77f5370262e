//! Checking, repairing, listing and removing the files that are stored.

use reqwest::Method;
use skep_coding::{Address, Level, Reference};
use skep_protocol::{Health, Removal, Repaired, UploadEntry};

use crate::api::requests::{CheckQuery, RemoveQuery, RepairQuery, UploadsQuery};
use crate::api::{CheckedUploadPage, Removed};
use crate::{Client, ClientError};

impl Client {
    /// Asks the holders how safe a file is. With `verify`, every chunk is also downloaded and hashed.
    pub async fn check(&self, reference: Reference, verify: bool) -> Result<Health, ClientError> {
        let request = self.request(Method::GET, &format!("/skep/check/{reference}"));
        self.long_request(request.query(&CheckQuery { verify: Some(verify), map: None })).await
    }

    /// Puts back whatever a file lacks. With `replicas`, first gives the chunk at `reference` that level's replicas.
    pub async fn repair(&self, reference: Reference, replicas: Option<Level>) -> Result<Repaired, ClientError> {
        let request = self.request(Method::POST, &format!("/skep/repair/{reference}"));
        self.long_request(request.query(&RepairQuery { replicas })).await
    }

    /// All of the node's uploads, in the order of their root addresses.
    pub async fn uploads(&self) -> Result<Vec<UploadEntry>, ClientError> {
        let mut uploads = Vec::new();
        let mut after = None;
        loop {
            let page = self.upload_page(UploadsQuery { limit: None, after }).await?.page;
            uploads.extend(page.uploads);
            match page.next {
                None => return Ok(uploads),
                next if next <= after => return Err(self.foreign("its list of uploads goes round in circles")),
                next => after = next,
            }
        }
    }

    /// Whether the node has yet to hear from the network of any uploads that its own disk has forgotten.
    pub async fn are_uploads_unconfirmed(&self) -> Result<bool, ClientError> {
        // The empty page after the last address, which starts no search.
        Ok(self.upload_page(UploadsQuery { limit: Some(1), after: Some([0xff; 32].into()) }).await?.unconfirmed)
    }

    async fn upload_page(&self, query: UploadsQuery) -> Result<CheckedUploadPage, ClientError> {
        self.long_request(self.request(Method::GET, "/skep/uploads").query(&query)).await
    }

    /// Releases the node's uploads of the content at `root`, and returns how many there were.
    pub async fn remove(&self, root: Address) -> Result<usize, ClientError> {
        Ok(self.long_call::<Removed>(Method::DELETE, &format!("/skep/uploads/{root}")).await?.uploads_removed)
    }

    /// Like [`Client::remove`], and says what is still to happen. See [`skep_protocol::Peer::remove_upload`].
    pub async fn remove_upload(&self, reference: Reference, force: bool) -> Result<Removal, ClientError> {
        let request = self.request(Method::DELETE, &format!("/skep/uploads/{reference}"));
        self.long_request(request.query(&RemoveQuery { force })).await
    }
}
