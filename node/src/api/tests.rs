//! Holds `docs/openapi.json` to the router, in both directions.

use std::collections::BTreeSet;
use std::sync::Arc;

use reqwest::{Client, Method};
use serde_json::Value;

use super::Access;
use crate::{Config, Node};

const DOCUMENT: &str = include_str!("../../../docs/openapi.json");
const METHODS: [&str; 6] = ["get", "head", "post", "put", "patch", "delete"];

/// The path with `x` for each parameter, since the two sides need not name them alike.
fn example(path: &str) -> String {
    path.split('/').map(|segment| if segment.starts_with('{') { "x" } else { segment }).collect::<Vec<_>>().join("/")
}

/// Every path that the router has. axum shows them only in its debug output.
fn routed_paths(config: &Config) -> BTreeSet<String> {
    let access = Arc::new(Access::new(config, "127.0.0.1:0".parse().unwrap(), String::new()));
    let debug = format!("{:?}", super::routes(&access));
    let paths = debug.split('"').filter(|text| text.starts_with('/') && !text.contains("__private__"));
    paths.map(example).collect()
}

#[tokio::test]
async fn the_document_and_the_router_have_the_same_paths_and_methods() {
    let dir = tempfile::tempdir().unwrap();
    let config = Config {
        data_dir: dir.path().to_owned(),
        api: Some("127.0.0.1:0".parse().unwrap()),
        listen: vec!["/ip4/127.0.0.1/tcp/0".parse().unwrap()],
        ..Config::default()
    };
    let paths = routed_paths(&config);
    let node = Node::start(config).await.unwrap();
    let client = Client::builder().no_proxy().build().unwrap();
    let mut routed = BTreeSet::new();
    for path in paths {
        let response = client.request(Method::OPTIONS, format!("{}{path}", node.api_url())).send().await.unwrap();
        let allowed = response.headers()["allow"].to_str().unwrap().to_lowercase();
        routed.extend(allowed.split(',').map(|method| format!("{method} {path}")));
    }
    node.shutdown().await;

    let document = serde_json::from_str::<Value>(DOCUMENT).unwrap();
    let mut documented = BTreeSet::new();
    for (path, item) in document["paths"].as_object().unwrap() {
        let has = |method: &&str| item.get(method).is_some() || (*method == "head" && item.get("get").is_some());
        for server in item.get("servers").unwrap_or(&document["servers"]).as_array().unwrap() {
            let path = format!("{}{}", server["url"].as_str().unwrap().trim_end_matches('/'), example(path));
            documented.extend(METHODS.into_iter().filter(has).map(|method| format!("{method} {path}")));
        }
    }
    let undocumented = &routed - &documented;
    let unrouted = &documented - &routed;
    assert!(undocumented.is_empty() && unrouted.is_empty(), "undocumented: {undocumented:?}\nunrouted: {unrouted:?}");
}

#[test]
fn every_reference_in_the_document_resolves() {
    let document: Value = serde_json::from_str(DOCUMENT).unwrap();
    for pointer in DOCUMENT.split('"').filter_map(|text| text.strip_prefix('#')) {
        assert!(document.pointer(pointer).is_some(), "{pointer}");
    }
}
