//! Listing, pairing and unpairing devices.
//!
//! A pairing lives as long as the reply that shows its digits, so a client that goes away has refused.

use axum::body::Body;
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::{get, post};
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde_json::json;
use skep_client::api::requests::{PairRequest, PairingAnswer, UnpairRequest};
use skep_coding::PublicKey;
use skep_protocol::device::{DeviceError, Pairing, Target};
use skep_protocol::world::Transport;
use tokio::sync::oneshot;

use super::control::address_texts;
use super::reply::{self, ApiError, Reply};
use super::{Comparison, Context, KnownDevices, NodeState, PairingOutcome, Routes, body, limits};
use crate::net::parse_address;

const MAX_BODY_BYTES: usize = 4096;

/// The pairings that wait for the user to compare the digits.
#[derive(Default)]
pub(super) struct PendingAnswers(Mutex<Vec<PendingAnswer>>);

struct PendingAnswer {
    comparison: Comparison,
    sender: oneshot::Sender<bool>,
}

impl PendingAnswers {
    fn expect(&self, comparison: Comparison) -> oneshot::Receiver<bool> {
        let (sender, receiver) = oneshot::channel();
        let mut pending = self.0.lock();
        // Those that have ended go here, so the limit on pairings bounds the list.
        pending.retain(|it| !it.sender.is_closed());
        pending.push(PendingAnswer { comparison, sender });
        receiver
    }

    /// `None` if no pairing waits for this answer.
    fn deliver(&self, answer: &PairingAnswer) -> Option<()> {
        let mut pending = self.0.lock();
        let is_meant = |it: &Comparison| it.key == answer.key && it.digits == answer.digits;
        let index = pending.iter().rposition(|it| is_meant(&it.comparison))?;
        pending.remove(index).sender.send(answer.yes).ok()
    }
}

pub(super) fn routes() -> Routes {
    Routes::new()
        .route("/devices", get(list))
        .route("/devices/pair", post(pair))
        .route("/devices/answer", post(answer))
        .route("/devices/unpair", post(unpair))
}

async fn read_json<T: DeserializeOwned>(body: Body) -> Result<T, ApiError> {
    serde_json::from_slice(&body::whole(body, MAX_BODY_BYTES).await?)
        .map_err(|error| ApiError::bad_request(format!("the body is not the expected JSON: {error}")))
}

async fn list(context: NodeState) -> Response {
    let mut addresses = address_texts(context.transport.underlays());
    addresses.extend(context.transport.link_local_addresses());
    reply::json(KnownDevices::new(addresses, context.devices.list()))
}

/// `device` is an address if it can be read as one, and otherwise a name.
async fn begin(context: &Context, device: Option<String>) -> Result<Pairing, ApiError> {
    let Some(device) = device else { return Ok(context.devices.pair(Target::Anyone).await?) };
    match parse_address(&device) {
        Ok(underlays) => Ok(context.devices.pair(Target::Address(underlays)).await?),
        Err(cause) => {
            // If no device has that name either, what is wrong with it as an address may be of more use.
            let is_like_address = device.contains([':', '/']) || device.parse::<std::net::IpAddr>().is_ok();
            context.devices.pair(Target::Name(device)).await.map_err(|error| match error {
                DeviceError::Unknown(_) if is_like_address => ApiError::bad_request(cause),
                error => error.into(),
            })
        }
    }
}

async fn pair(context: NodeState, body: Body) -> Reply {
    let PairRequest { device } = read_json(body).await?;
    let permit = context.limits.pairings.acquire().await?;
    let stopping = || ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "the node is stopping; nothing was paired");
    let pairing = context.stop.run_until_cancelled(begin(&context, device)).await.ok_or_else(stopping)??;
    let key = hex::encode(pairing.key().compressed());
    let comparison = Comparison::new(pairing.name().to_owned(), key, pairing.digits().to_owned());
    let answer = context.pending_answers.expect(comparison.clone());
    let first = json!(comparison);
    let last = async move {
        let error = pairing.conclude(async { answer.await == Ok(true) }).await.err().map(|error| error.to_string());
        tracing::info!(name = comparison.name, key = comparison.key, error, "a pairing has ended");
        json!(PairingOutcome::new(error))
    };
    Ok(reply::lines(limits::holding(permit, stream::iter([first]).chain(stream::once(last)))))
}

async fn answer(context: NodeState, body: Body) -> Reply {
    let unknown = || ApiError::new(StatusCode::NOT_FOUND, "no pairing with that key and those digits is waiting");
    context.pending_answers.deliver(&read_json(body).await?).ok_or_else(unknown)?;
    Ok(reply::ok())
}

async fn unpair(context: NodeState, body: Body) -> Reply {
    let UnpairRequest { name, force } = read_json(body).await?;
    let key = context.devices.find(&name)?;
    if !force {
        check_dispensable(&context, key).await?;
    }
    context.devices.unpair(&key).await?;
    tracing::info!(name, "unpaired");
    Ok(reply::ok())
}

/// Fails if unpairing `device` would make more of the drive's files unreadable here.
async fn check_dispensable(context: &Context, device: PublicKey) -> Result<(), ApiError> {
    let after = context.drive.status_without(device).await.unreadable.count;
    // A status walks the whole drive.
    let lost = if after == 0 { 0 } else { after.saturating_sub(context.drive.status().await.unreadable.count) };
    if lost == 0 {
        return Ok(());
    }
    let message = format!(
        "this device could then no longer read {lost} of the drive's files; bring the other devices online, hold the \
         files here with `skep drive keep`, or unpair anyway with --force"
    );
    Err(ApiError::new(StatusCode::CONFLICT, message))
}

impl From<DeviceError> for ApiError {
    fn from(error: DeviceError) -> ApiError {
        let status = match &error {
            DeviceError::Unknown(_) => StatusCode::NOT_FOUND,
            DeviceError::Ambiguous(_) | DeviceError::Itself => StatusCode::BAD_REQUEST,
            DeviceError::Unreachable(_) | DeviceError::Lost | DeviceError::Garbled => StatusCode::BAD_GATEWAY,
            DeviceError::Unsaved(cause) => return ApiError::from(cause.clone()).with_message(&error),
            _ => StatusCode::CONFLICT,
        };
        ApiError::new(status, error)
    }
}
