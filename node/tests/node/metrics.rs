//! `/metrics`, as a scraper of text format 0.0.4 reads it.

use std::collections::BTreeMap;

use reqwest::Method;

use crate::support::{TestNode, UNKNOWN, sample, until};

/// What a node said before it had histograms, after the requests of the first test. No line of it may change.
const RELEASED: &str = include_str!("metrics.txt");
const REQUESTS: &str = "skep_http_request_duration_seconds";

async fn scrape(node: &TestNode) -> String {
    let response = node.get("/metrics", &[]).await;
    assert_eq!(response.headers()["content-type"], "text/plain; version=0.0.4; charset=utf-8");
    response.text().await.unwrap()
}

/// Values by name and labels. It fails unless each sample stands under the `# TYPE` of its own name.
fn samples(text: &str) -> BTreeMap<&str, f64> {
    let mut samples = BTreeMap::new();
    let mut family = Vec::new();
    assert!(text.ends_with('\n'));
    for line in text.lines().filter(|line| !line.starts_with("# HELP ")) {
        if let Some(declared) = line.strip_prefix("# TYPE ") {
            family = match declared.split_once(' ').unwrap() {
                (name, "histogram") => ["_bucket", "_sum", "_count"].map(|end| format!("{name}{end}")).into(),
                (name, "counter" | "gauge") => vec![name.to_owned()],
                _ => panic!("{line}"),
            };
            continue;
        }
        let (series, value) = line.rsplit_once(' ').unwrap();
        assert!(family.iter().any(|name| series.split('{').next() == Some(name)), "{line} has no type");
        assert_eq!(samples.insert(series, value.parse().unwrap()), None, "{line} comes twice");
    }
    samples
}

#[tokio::test]
async fn every_released_metric_keeps_its_name_labels_type_and_value() {
    let node = TestNode::with(|config| config.capacity_bytes = Some(1_000_000_000)).await;
    let path = node.upload(&[("swarm-deferred-upload", "false")], b"hello").await;
    node.download(&path).await;
    assert_eq!(node.get("/nothing", &[]).await.status(), 404);
    let text = scrape(&node).await;

    let is_here = |line: &&str| cfg!(target_os = "linux") || !line.contains("process_");
    for line in RELEASED.lines().filter(is_here).filter(|line| line.starts_with('#')) {
        assert!(text.lines().any(|found| found == line), "{line} is not in {text}");
    }
    let found = samples(&text);
    for (series, value) in samples(RELEASED).into_iter().filter(|(series, _)| is_here(series)) {
        match series {
            "process_resident_memory_bytes" | "process_open_fds" => assert!(found[series] > 0.0, "{series}"),
            "skep_store_used_bytes" => {
                assert_eq!(found[series], node.status().await["store"]["used_bytes"].as_f64().unwrap())
            }
            _ => assert_eq!(found[series], value, "{series}"),
        }
    }
}

#[tokio::test]
async fn requests_are_timed_by_route_and_no_client_chooses_a_label() {
    let node = TestNode::start().await;
    for name in ["one", "two", "three"] {
        node.get(&format!("/bytes/{name}"), &[]).await;
        node.get(&format!("/v1/bzz/{UNKNOWN}/{name}/page"), &[]).await;
        node.get(&format!("/{name}"), &[]).await;
        node.send(Method::from_bytes(name.as_bytes()).unwrap(), "/health", &[]).await;
        node.send(Method::POST, &format!("/skep/forget/{name}"), &[]).await;
    }
    let text = scrape(&node).await;
    let found = samples(&text);
    let prefix = format!("{REQUESTS}_count");
    let counts = found.iter().filter_map(|(series, count)| Some((series.strip_prefix(&prefix)?, *count)));
    let expected = [
        (r#"{method="GET",route="/bytes/{reference}"}"#, 3.0),
        (r#"{method="GET",route="/metrics"}"#, 0.0),
        (r#"{method="GET",route="/v1/bzz/{reference}/{*path}"}"#, 3.0),
        (r#"{method="GET",route="other"}"#, 3.0),
        (r#"{method="POST",route="/skep/forget/{overlay}"}"#, 3.0),
        (r#"{method="other",route="/health"}"#, 3.0),
    ];
    assert_eq!(Vec::from_iter(counts), expected);
    assert_eq!(found[&*format!(r#"{REQUESTS}_bucket{{le="+Inf",method="GET",route="other"}}"#)], 3.0);
    assert!(found[&*format!(r#"{REQUESTS}_sum{{method="GET",route="other"}}"#)] > 0.0);
}

#[tokio::test]
async fn only_whole_transfers_are_timed() {
    let node = TestNode::start().await;
    let path = node.upload(&[], &sample(300_000)).await;
    assert_eq!(node.post("/chunks", &[], b"short").await.status(), 400);
    assert_eq!(node.send(Method::HEAD, &path, &[]).await.status(), 200);
    assert_eq!(node.get(&format!("/bytes/{UNKNOWN}"), &[]).await.status(), 404);
    assert_eq!(samples(&scrape(&node).await)["skep_download_duration_seconds_count"], 0.0);

    node.download(&path).await;
    // The client may have the last byte before the node is done with the reply.
    until(async || samples(&scrape(&node).await)["skep_download_duration_seconds_count"] == 1.0).await;
    let text = scrape(&node).await;
    let found = samples(&text);
    assert_eq!(found["skep_upload_duration_seconds_count"], 1.0);
    assert!(found["skep_upload_duration_seconds_sum"] > 0.0 && found["skep_download_duration_seconds_sum"] > 0.0);
}
