//! Bee's routes that have nothing behind them here: placeholders where clients insist on an answer, else a refusal.

use std::sync::Arc;

use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::{MethodFilter, MethodRouter, get, on};
use serde_json::{Value, json};

use super::reply::{self, ApiError};
use super::{Context, NodeState, Routes};

/// 10^30. swarm-cli buys no batch that the wallet could not pay for.
const BALANCE: &str = "1000000000000000000000000000000";

const GET: MethodFilter = MethodFilter::GET;
const POST: MethodFilter = MethodFilter::POST;
const DELETE: MethodFilter = MethodFilter::DELETE;

const NO_CHAIN: &str = "this needs a blockchain, and Skep has none: storage and bandwidth are free";
const NO_ACCESS_CONTROL: &str = "access control is not supported; use Swarm-Encrypt and keep the reference private";
const NO_PSS: &str = "PSS messaging is not supported; publish to a feed, and have readers poll it";
const NO_GSOC: &str = "GSOC is not supported: a single-owner chunk cannot be replaced; publish to a feed instead";

const CHAIN_ONLY: [(&str, MethodFilter); 20] = [
    ("/accounting", GET),
    ("/balances", GET),
    ("/balances/{peer}", GET),
    ("/chequebook/address", GET),
    ("/chequebook/balance", GET),
    ("/chequebook/cashout/{peer}", GET.or(POST)),
    ("/chequebook/cheque", GET),
    ("/chequebook/cheque/{peer}", GET),
    ("/chequebook/deposit", POST),
    ("/chequebook/withdraw", POST),
    ("/consumed", GET),
    ("/consumed/{peer}", GET),
    ("/rchash/{depth}/{anchor1}/{anchor2}", GET),
    ("/settlements", GET),
    ("/settlements/{peer}", GET),
    ("/stake", DELETE),
    ("/stake/{amount}", POST),
    ("/timesettlements", GET),
    ("/transactions/{hash}", GET.or(POST).or(DELETE)),
    ("/wallet/withdraw/{coin}", POST),
];

pub(super) fn routes() -> Routes {
    let withdrawable =
        fixed(json!({ "withdrawableAmount": "0" })).merge(refuse(DELETE, StatusCode::FORBIDDEN, NO_CHAIN));
    let unsupported = |methods, reason| refuse(methods, StatusCode::NOT_IMPLEMENTED, reason);
    let mut routes = Routes::new()
        .route("/grantee", unsupported(POST, NO_ACCESS_CONTROL))
        .route("/grantee/{reference}", unsupported(GET.or(MethodFilter::PATCH), NO_ACCESS_CONTROL))
        .route("/gsoc/subscribe/{address}", unsupported(GET, NO_GSOC))
        .route("/pss/send/{topic}/{targets}", unsupported(POST, NO_PSS))
        .route("/pss/subscribe/{topic}", unsupported(GET, NO_PSS))
        .route("/wallet", get(wallet))
        .route("/stake", fixed(json!({ "stakedAmount": "0" })))
        .route("/stake/withdrawable", withdrawable)
        .route("/transactions", fixed(json!({ "pendingTransactions": [] })))
        .route("/redistributionstate", fixed(redistribution()));
    for (path, methods) in CHAIN_ONLY {
        routes = routes.route(path, refuse(methods, StatusCode::FORBIDDEN, NO_CHAIN));
    }
    routes
}

pub(super) fn unversioned_routes() -> Routes {
    let state =
        json!({ "block": 0, "chainTip": 0, "minimumValidityBlocks": 0, "totalAmount": "0", "currentPrice": "0" });
    Routes::new().route("/chainstate", fixed(state))
}

fn fixed(body: Value) -> MethodRouter<Arc<Context>> {
    get(async move || reply::json(body))
}

fn refuse(methods: MethodFilter, status: StatusCode, reason: &'static str) -> MethodRouter<Arc<Context>> {
    on(methods, async move || ApiError::new(status, reason))
}

async fn wallet(context: NodeState) -> Response {
    let wallet = json!({
        "bzzBalance": BALANCE,
        "nativeTokenBalance": "0",
        "chainID": 0,
        "walletAddress": format!("0x{}", context.key.public().owner()),
        "chequebookContractAddress": format!("0x{:040}", 0),
    });
    reply::json(wallet)
}

fn redistribution() -> Value {
    json!({
        "minimumGasFunds": "0", "reward": "0", "fees": "0", "phase": "",
        "hasSufficientFunds": false, "isFrozen": false, "isFullySynced": false, "isHealthy": false,
        "round": 0, "block": 0, "lastWonRound": 0, "lastPlayedRound": 0, "lastFrozenRound": 0,
        "lastSelectedRound": 0, "lastSampleDurationSeconds": 0,
    })
}
