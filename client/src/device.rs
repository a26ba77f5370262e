//! Listing, pairing and unpairing devices.

use reqwest::Method;
use serde::de::IgnoredAny;
use serde_json::json;

use crate::api::{Comparison, KnownDevices, PairingOutcome};
use crate::lines::Lines;
use crate::{Client, ClientError};

/// A pairing that waits for an answer. Dropping it is a refusal.
pub struct PendingPairing(Lines);

impl PendingPairing {
    /// Returns once both devices have said yes, or the pairing has failed.
    pub async fn outcome(mut self) -> Result<PairingOutcome, ClientError> {
        self.0.next().await
    }
}

impl Client {
    /// The node's paired devices, and those that it could pair with.
    pub async fn devices(&self) -> Result<KnownDevices, ClientError> {
        self.json(self.call(Method::GET, "/skep/devices").await?).await
    }

    /// Begins to pair with the device of that name or address, or with the first that asks.
    pub async fn pair(&self, device: Option<&str>) -> Result<(Comparison, PendingPairing), ClientError> {
        let request = self.request(Method::POST, "/skep/devices/pair").json(&json!({ "device": device }));
        let mut lines = Lines::new(self, self.ask(request).await?);
        Ok((lines.next().await?, PendingPairing(lines)))
    }

    /// Says whether the other device shows the same digits.
    pub async fn answer_pairing(&self, comparison: &Comparison, yes: bool) -> Result<(), ClientError> {
        let answer = json!({ "key": comparison.key, "digits": comparison.digits, "yes": yes });
        self.long_request::<IgnoredAny>(self.request(Method::POST, "/skep/devices/answer").json(&answer))
            .await
            .map(drop)
    }

    /// Shuts a device out. With the node's own name, the node leaves the others. Without `force`, it refuses to lose files.
    pub async fn unpair(&self, name: &str, force: bool) -> Result<(), ClientError> {
        let request = self.request(Method::POST, "/skep/devices/unpair").json(&json!({ "name": name, "force": force }));
        self.long_request::<IgnoredAny>(request).await.map(drop)
    }
}
