//! Listing, pairing and unpairing devices.
//!
//! A pairing lives as long as the reply that shows its digits, so a client that goes away has refused.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use skep_coding::PublicKey;
use skep_protocol::device::{DeviceError, Pairing, Target};
use skep_protocol::world::Transport;
use tokio::sync::oneshot;

use super::control::spell;
use super::reply::{self, ApiError};
use super::{Comparison, Context, KnownDevices, PairingOutcome, Routes, body};
use crate::net::parse_address;

const BODY_BYTES: usize = 4096;

/// Where the answers go, by the key and the digits that they are about.
pub(super) type Questions = Mutex<BTreeMap<(String, String), oneshot::Sender<bool>>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Pair {
    device: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Answer {
    key: String,
    digits: String,
    yes: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Unpair {
    name: String,
    #[serde(default)]
    force: bool,
}

pub(super) fn routes() -> Routes {
    Routes::new()
        .route("/devices", get(list))
        .route("/devices/pair", post(pair))
        .route("/devices/answer", post(answer))
        .route("/devices/unpair", post(unpair))
}

async fn read<T: DeserializeOwned>(body: Body) -> Result<T, ApiError> {
    serde_json::from_slice(&body::whole(body, BODY_BYTES).await?)
        .map_err(|error| ApiError::new(StatusCode::BAD_REQUEST, format!("the body is not the expected JSON: {error}")))
}

async fn list(State(context): State<Arc<Context>>) -> Response {
    let mut addresses = spell(context.transport.underlays());
    addresses.extend(context.transport.link_local_addresses());
    reply::json(StatusCode::OK, KnownDevices::new(addresses, context.devices.list()))
}

async fn begin(context: &Context, device: Option<String>) -> Result<Pairing, ApiError> {
    let Some(device) = device else { return Ok(context.devices.pair(Target::Anyone).await?) };
    match parse_address(&device) {
        Ok(underlays) => Ok(context.devices.pair(Target::Address(underlays)).await?),
        Err(cause) => {
            let is_like_address = device.contains([':', '/']) || device.parse::<std::net::IpAddr>().is_ok();
            context.devices.pair(Target::Name(device)).await.map_err(|error| match error {
                DeviceError::Unknown(_) if is_like_address => ApiError::new(StatusCode::BAD_REQUEST, cause),
                error => error.into(),
            })
        }
    }
}

async fn pair(State(context): State<Arc<Context>>, body: Body) -> Result<Response, ApiError> {
    let Pair { device } = read(body).await?;
    let turn = context.pairings.take().await?;
    let stopping = || ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "the node is stopping; nothing was paired");
    let pairing = context.stop.run_until_cancelled(begin(&context, device)).await.ok_or_else(stopping)??;
    let (name, key) = (pairing.name().to_owned(), hex::encode(pairing.key().compressed()));
    let comparison = Comparison::new(name, key, pairing.digits().to_owned());
    let (sender, answer) = oneshot::channel();
    let mut questions = context.questions.lock();
    questions.retain(|_, sender| !sender.is_closed());
    questions.insert((comparison.key.clone(), comparison.digits.clone()), sender);
    let first = line(&comparison);
    let last = async move {
        let _turn = turn;
        let error = pairing.conclude(async { answer.await == Ok(true) }).await.err().map(|error| error.to_string());
        tracing::info!(name = comparison.name, key = comparison.key, error, "a pairing has ended");
        line(&PairingOutcome::new(error))
    };
    let lines = stream::iter([first]).chain(stream::once(last));
    Ok(([(header::CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(lines)).into_response())
}

fn line(value: &impl Serialize) -> serde_json::Result<String> {
    serde_json::to_string(value).map(|text| text + "\n")
}

async fn answer(State(context): State<Arc<Context>>, body: Body) -> Result<Response, ApiError> {
    let Answer { key, digits, yes } = read(body).await?;
    let sent = context.questions.lock().remove(&(key, digits)).and_then(|sender| sender.send(yes).ok());
    sent.ok_or_else(|| ApiError::new(StatusCode::NOT_FOUND, "no pairing with that key and those digits is waiting"))?;
    Ok(reply::ok())
}

async fn unpair(State(context): State<Arc<Context>>, body: Body) -> Result<Response, ApiError> {
    let Unpair { name, force } = read(body).await?;
    let key = context.devices.find(&name)?;
    if !force {
        check_dispensable(&context, key).await?;
    }
    context.devices.unpair(&key).await?;
    tracing::info!(name, "unpaired");
    Ok(reply::ok())
}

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
            DeviceError::Unsaved(cause) => return ApiError::from(cause.clone()).saying(&error),
            _ => StatusCode::CONFLICT,
        };
        ApiError::new(status, error)
    }
}
