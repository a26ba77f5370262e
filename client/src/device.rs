//! Listing, pairing and unpairing devices.

use reqwest::Method;

use crate::api::requests::{PairRequest, PairingAnswer, UnpairRequest};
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
        self.quick_get("/skep/devices").await
    }

    /// Begins to pair with the device of that name or address, or with the first that asks.
    pub async fn pair(&self, device: Option<&str>) -> Result<(Comparison, PendingPairing), ClientError> {
        let body = PairRequest { device: device.map(str::to_owned) };
        let mut lines = Lines::start(self, self.request(Method::POST, "/skep/devices/pair").json(&body)).await?;
        Ok((lines.next().await?, PendingPairing(lines)))
    }

    /// Says whether the other device shows the same digits.
    pub async fn answer_pairing(&self, comparison: &Comparison, yes: bool) -> Result<(), ClientError> {
        let answer = PairingAnswer { key: comparison.key.clone(), digits: comparison.digits.clone(), yes };
        self.long_command(self.request(Method::POST, "/skep/devices/answer").json(&answer)).await
    }

    /// Shuts a device out. With the node's own name, the node leaves the others. Without `force`, it refuses to lose files.
    pub async fn unpair(&self, name: &str, force: bool) -> Result<(), ClientError> {
        let body = UnpairRequest { name: name.to_owned(), force };
        self.long_command(self.request(Method::POST, "/skep/devices/unpair").json(&body)).await
    }
}
