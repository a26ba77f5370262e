//! Changing the network's secret.

use reqwest::Method;
use serde_json::json;
use skep_coding::Overlay;

use crate::api::RekeyReply;
use crate::{Client, ClientError};

impl Client {
    /// Gives the members a new secret, and shuts out those in `without`. With `force`, even if data may be lost.
    pub async fn rekey(&self, without: &[Overlay], force: bool) -> Result<RekeyReply, ClientError> {
        let body = json!({ "without": without, "force": force }).to_string();
        self.long_request(self.request(Method::POST, "/skep/rekey").body(body)).await
    }
}
