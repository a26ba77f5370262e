//! `/stamps`, `/batches` and `/envelope`. Storage is free: a batch costs nothing, never fills and never expires.

use std::time::SystemTime;

use axum::body::Body;
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::Response;
use axum::routing::{get, patch, post};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use skep_coding::{Address, keccak256};

use super::params::{self, Segment, TwoSegments};
use super::records::{Batch, BatchId};
use super::reply::{self, ApiError, Reply};
use super::{Context, NodeState, Routes, SWARM_POSTAGE_BATCH_ID, body};
use crate::random;

/// As in Bee, a batch has 2^16 buckets.
const BUCKET_DEPTH: u8 = 16;
/// A hundred years, the most that bee-js keeps. It reads Bee's own "never", -1, as one second.
const TTL_SECS: u64 = 3_155_695_200;
const MAX_LABEL_BYTES: usize = 256;
const MAX_BODY_BYTES: usize = 4096;

pub(super) fn routes() -> Routes {
    Routes::new()
        .route("/stamps", get(stamps))
        .route("/stamps/{id}", get(stamp).patch(relabel))
        .route("/stamps/{id}/buckets", get(buckets))
        // The first value is the amount. The router wants one name for each position.
        .route("/stamps/{id}/{depth}", post(buy))
        .route("/stamps/topup/{id}/{amount}", patch(top_up))
        .route("/stamps/dilute/{id}/{depth}", patch(dilute))
        .route("/batches", get(batches))
        .route("/batches/{id}", get(batch))
        .route("/envelope/{address}", post(envelope))
}

fn amount(text: &str) -> Result<u128, ApiError> {
    params::decimal(text).ok_or_else(|| ApiError::invalid("path", "amount", "want a number below 2^128"))
}

fn depth(text: &str) -> Result<u8, ApiError> {
    let depth = params::decimal(text).filter(|depth| *depth > BUCKET_DEPTH);
    depth.ok_or_else(|| ApiError::invalid("path", "depth", "want 17 to 255"))
}

fn label(part: &str, text: String) -> Result<String, ApiError> {
    let too_long = || ApiError::invalid(part, "label", format!("want {MAX_LABEL_BYTES} bytes at most"));
    (text.len() <= MAX_LABEL_BYTES).then_some(text).ok_or_else(too_long)
}

fn receipt(status: StatusCode, id: BatchId) -> Response {
    reply::json_with_status(status, json!({ "batchID": id, "txHash": format!("0x{:064}", 0) }))
}

fn as_stamp(batch: &Batch) -> Value {
    json!({
        "batchID": batch.id,
        "label": batch.label,
        "amount": batch.amount.to_string(),
        "depth": batch.depth,
        "bucketDepth": BUCKET_DEPTH,
        "utilization": 0,
        "utilizationRatio": 0,
        "blockNumber": 0,
        "batchTTL": TTL_SECS,
        "usable": true,
        "immutableFlag": batch.immutable,
        "exists": true,
    })
}

fn as_batch(context: &Context, batch: &Batch) -> Value {
    json!({
        "batchID": batch.id,
        "owner": context.key.public().owner(),
        "value": batch.amount.to_string(),
        "start": 0,
        "depth": batch.depth,
        "bucketDepth": BUCKET_DEPTH,
        "batchTTL": TTL_SECS,
        "immutable": batch.immutable,
    })
}

async fn stamps(context: NodeState) -> Reply {
    let stamps: Vec<Value> = context.batches.all().await?.iter().map(as_stamp).collect();
    Ok(reply::json(json!({ "stamps": stamps })))
}

async fn stamp(context: NodeState, id: Segment) -> Reply {
    Ok(reply::json(as_stamp(&context.batches.get(params::path("batch_id", id)?).await?)))
}

async fn batches(context: NodeState) -> Reply {
    let batches: Vec<Value> = context.batches.all().await?.iter().map(|batch| as_batch(&context, batch)).collect();
    Ok(reply::json(json!({ "batches": batches })))
}

async fn batch(context: NodeState, id: Segment) -> Reply {
    Ok(reply::json(as_batch(&context, &context.batches.get(params::path("batch_id", id)?).await?)))
}

async fn buckets(context: NodeState, id: Segment) -> Reply {
    // As a `Value`, the buckets would take tens of megabytes.
    #[derive(Serialize)]
    #[serde(rename_all = "camelCase")]
    struct Buckets {
        depth: u8,
        bucket_depth: u8,
        bucket_upper_bound: u32,
        buckets: Vec<Bucket>,
    }
    #[derive(Serialize)]
    struct Bucket {
        #[serde(rename = "bucketID")]
        id: u16,
        collisions: u8,
    }
    let depth = context.batches.get(params::path("batch_id", id)?).await?.depth;
    let bucket_upper_bound = 2_u32.saturating_pow(depth.saturating_sub(BUCKET_DEPTH).into());
    let buckets = (0..=u16::MAX).map(|id| Bucket { id, collisions: 0 }).collect();
    Ok(reply::json(Buckets { depth, bucket_depth: BUCKET_DEPTH, bucket_upper_bound, buckets }))
}

async fn buy(context: NodeState, segments: TwoSegments, uri: Uri, headers: HeaderMap) -> Reply {
    let [first, second] = params::two_segments("path", segments)?;
    let amount = amount(&first)?;
    let depth = depth(&second)?;
    let label = label("query", params::query(&uri, "label")?.unwrap_or_default())?;
    let immutable = params::flag(&headers, "immutable")?.unwrap_or(true);
    let id = BatchId::from(random::bytes().map_err(ApiError::internal)?);
    let fill = |batch: &mut Batch| {
        batch.amount = amount;
        batch.depth = depth;
        batch.label = label;
        batch.immutable = immutable;
        Ok::<(), ApiError>(())
    };
    context.batches.update(id, fill).await?;
    Ok(receipt(StatusCode::CREATED, id))
}

async fn top_up(context: NodeState, segments: TwoSegments) -> Reply {
    let [first, second] = params::two_segments("path", segments)?;
    let id = params::parse("path", "batch_id", &first)?;
    let amount = amount(&second)?;
    let add = |batch: &mut Batch| {
        let too_much = || ApiError::invalid("path", "amount", "want a total below 2^128");
        batch.amount = batch.amount.checked_add(amount).ok_or_else(too_much)?;
        Ok::<(), ApiError>(())
    };
    context.batches.update(id, add).await?;
    Ok(receipt(StatusCode::ACCEPTED, id))
}

async fn dilute(context: NodeState, segments: TwoSegments) -> Reply {
    let [first, second] = params::two_segments("path", segments)?;
    let id = params::parse("path", "batch_id", &first)?;
    let depth = depth(&second)?;
    let deepen = |batch: &mut Batch| {
        if depth < batch.depth {
            return Err(ApiError::invalid("path", "depth", format!("want at least the present {}", batch.depth)));
        }
        batch.depth = depth;
        Ok(())
    };
    context.batches.update(id, deepen).await?;
    Ok(receipt(StatusCode::ACCEPTED, id))
}

async fn relabel(context: NodeState, id: Segment, body: Body) -> Reply {
    #[derive(Deserialize)]
    struct Change {
        label: String,
    }
    let id = params::path("batch_id", id)?;
    let body = body::whole(body, MAX_BODY_BYTES).await?;
    let change: Change = serde_json::from_slice(&body).map_err(|error| ApiError::invalid("body", "label", error))?;
    if change.label.trim().is_empty() {
        return Err(ApiError::invalid("body", "label", "want a label that is not blank"));
    }
    let set = |batch: &mut Batch| label("body", change.label).map(|label| batch.label = label);
    context.batches.update(id, set).await?;
    Ok(reply::ok())
}

/// Signs a stamp as Bee does: over the hash of the address, the batch, the index and the time.
///
/// The node's key is safe here: the message is a 32-byte hash, and no lease, receipt or peer record has that length.
async fn envelope(context: NodeState, address: Segment, headers: HeaderMap) -> Reply {
    let address: Address = params::path("address", address)?;
    let id = params::header(&headers, SWARM_POSTAGE_BATCH_ID, "64 hex digits", |text| text.parse::<BatchId>().ok())?;
    let id = id.ok_or_else(|| ApiError::invalid("header", SWARM_POSTAGE_BATCH_ID, "want the batch to sign for"))?;
    // The address's bucket, and the first place in it, because nothing counts the places.
    let index = [0, 0, address.as_bytes()[0], address.as_bytes()[1], 0, 0, 0, 0];
    let nanos = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos();
    let timestamp = u64::try_from(nanos).unwrap_or(u64::MAX).to_be_bytes();
    let digest = keccak256(&[address.as_bytes(), id.as_bytes(), &index, &timestamp]);
    let envelope = json!({
        "issuer": format!("0x{}", context.key.public().owner()),
        "index": hex::encode(index),
        "timestamp": hex::encode(timestamp),
        "signature": hex::encode(context.key.sign(&digest).as_bytes()),
    });
    Ok(reply::json_with_status(StatusCode::CREATED, envelope))
}
