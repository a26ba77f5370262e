//! The node itself, and its network's members and secret.

use reqwest::Method;
use serde::de::DeserializeOwned;
use skep_coding::Overlay;
use skep_protocol::LeaveProgress;

use crate::api::{AdvisedInvite, Invite, LinkedPeers, NodeStatus, PeerList, RekeyReply, RekeyRequest};
use crate::{Client, ClientError};

impl Client {
    /// How the node is doing.
    pub async fn status(&self) -> Result<NodeStatus, ClientError> {
        self.quick_get("/skep/status").await
    }

    /// The members that the node knows.
    pub async fn peers(&self) -> Result<PeerList, ClientError> {
        self.quick_get("/skep/peers").await
    }

    /// Like [`Client::peers`], with each link's route and round trip.
    pub async fn linked_peers(&self) -> Result<LinkedPeers, ClientError> {
        self.quick_get("/skep/peers").await
    }

    /// A ticket to the node's network.
    pub async fn invite(&self) -> Result<Invite, ClientError> {
        self.quick_get("/skep/invite").await
    }

    /// Like [`Client::invite`], with a warning if the ticket is unlikely to work from elsewhere.
    pub async fn advised_invite(&self) -> Result<AdvisedInvite, ClientError> {
        self.quick_get("/skep/invite").await
    }

    /// Writes off a dead member.
    pub async fn forget(&self, overlay: Overlay) -> Result<(), ClientError> {
        self.successful(self.send_quick(Method::POST, &format!("/skep/forget/{overlay}")).await?).await.map(drop)
    }

    /// Gives the members a new secret, and shuts out those in `without`. With `force`, even if data may be lost.
    pub async fn rekey(&self, without: &[Overlay], force: bool) -> Result<RekeyReply, ClientError> {
        let body = RekeyRequest { without: without.to_vec(), force };
        self.long_request(self.request(Method::POST, "/skep/rekey").json(&body)).await
    }

    /// All of the node that cannot heal, as the node's own `Backup` type or as plain JSON.
    #[doc(hidden)]
    pub async fn backup<T: DeserializeOwned>(&self) -> Result<T, ClientError> {
        self.long_call(Method::GET, "/skep/backup").await
    }

    /// Has the node hand everything over and leave. It then stops, which this does not wait for.
    pub async fn leave(&self) -> Result<LeaveProgress, ClientError> {
        self.long_call(Method::POST, "/skep/leave").await
    }

    /// Asks the node to shut down, and returns before it has.
    pub async fn stop(&self) -> Result<(), ClientError> {
        self.successful(self.send_quick(Method::POST, "/skep/stop").await?).await.map(drop)
    }
}
