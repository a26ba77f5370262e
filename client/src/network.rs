//! What a node knows of its links.

use reqwest::Method;

use crate::api::{AdvisedInvite, LinkedPeers};
use crate::{Client, ClientError};

impl Client {
    /// Like [`Client::peers`], with each link's route and round trip.
    pub async fn linked_peers(&self) -> Result<LinkedPeers, ClientError> {
        self.json(self.call(Method::GET, "/skep/peers").await?).await
    }

    /// Like [`Client::invite`], with a warning if the ticket is unlikely to work from elsewhere.
    pub async fn advised_invite(&self) -> Result<AdvisedInvite, ClientError> {
        self.json(self.call(Method::GET, "/skep/invite").await?).await
    }
}
