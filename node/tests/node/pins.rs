use reqwest::Method;
use serde_json::{Value, json};

use crate::support::{TestNode, UNKNOWN, json, on_both_sizes, sample};

async fn upload(node: &TestNode, headers: &[(&str, &str)], data: &[u8]) -> String {
    node.upload(headers, data).await.replace("/bytes/", "")
}

async fn is_retrievable(node: &TestNode, reference: &str) -> Value {
    json(node.get(&format!("/stewardship/{reference}"), &[]).await, 200).await["isRetrievable"].take()
}

#[tokio::test]
async fn a_pin_keeps_a_whole_copy_that_outlives_its_upload() {
    on_both_sizes(async |network| {
        let (node, data) = (network.reader(), sample(3 * 4096));
        let reference = upload(network.writer(), &[("swarm-redundancy-level", "0")], &data).await;
        let path = format!("/pins/{reference}");
        assert_eq!(json(node.get("/pins", &[]).await, 200).await, json!({ "references": [] }));
        for (method, status) in [(Method::GET, 404), (Method::POST, 201), (Method::POST, 200), (Method::GET, 200)] {
            json(node.send(method, &path, &[]).await, status).await;
        }
        // On the uploader itself, removing an upload unpins it too.
        if network.nodes.len() > 1 {
            json(network.writer().control(Method::DELETE, &format!("uploads/{reference}")).await, 200).await;
        }
        let whole = json!({ "reference": reference, "total": 4, "missing": 0, "invalid": 0 });
        for query in [String::new(), format!("?ref={reference}")] {
            assert_eq!(json(node.get(&format!("/pins/check{query}"), &[]).await, 200).await, whole);
        }
        assert!(node.download(&format!("/bytes/{reference}")).await == data);

        let mut both = [reference, upload(node, &[("swarm-pin", "true"), ("swarm-encrypt", "true")], &data).await];
        both.sort();
        assert_eq!(json(node.get("/pins", &[]).await, 200).await["references"], json!(both));
        for status in [200, 404] {
            json(node.send(Method::DELETE, &path, &[]).await, status).await;
        }
        json(node.post(&format!("/pins/{UNKNOWN}"), &[], b"").await, 404).await;
    })
    .await;
}

#[tokio::test]
async fn content_is_retrievable_while_it_can_be_repaired() {
    // The same file's chunks, sent one by one, so that some can be left out.
    let source = TestNode::start().await;
    let reference = upload(&source, &[], &sample(3 * 4096)).await;
    let root = source.download(&format!("/chunks/{reference}")).await;
    let children: Vec<String> = root[8..].chunks(32).map(|child| format!("/chunks/{}", hex::encode(child))).collect();
    on_both_sizes(async |network| {
        let (writer, reader, path) = (network.writer(), network.reader(), format!("/stewardship/{reference}"));
        assert_eq!(is_retrievable(reader, &reference).await, false);
        json(writer.post("/chunks", &[], &root).await, 201).await;
        assert_eq!(is_retrievable(reader, &reference).await, false);
        json(reader.send(Method::PUT, &path, &[]).await, 500).await;

        for child in &children[1..] {
            json(writer.post("/chunks", &[], &source.download(child).await).await, 201).await;
        }
        assert_eq!(is_retrievable(reader, &reference).await, true);
        assert_eq!(writer.send(Method::HEAD, &children[0], &[]).await.status(), 404);
        json(reader.send(Method::PUT, &path, &[]).await, 200).await;
        let health = json(writer.control(Method::GET, &format!("check/{reference}")).await, 200).await;
        assert_eq!(health["state"], "healthy");
    })
    .await;
}

#[tokio::test]
async fn a_cid_stands_for_a_reference() {
    on_both_sizes(async |network| {
        let address = hex::decode(upload(network.writer(), &[], b"hello").await).unwrap();
        let cid = |codec: u8| {
            let bytes = [&[1, codec, 1, 0x1b, 32], &address[..]].concat();
            format!("b{}", data_encoding::BASE32_NOPAD.encode(&bytes).to_lowercase())
        };
        let (node, manifest) = (network.reader(), cid(0xfa));
        assert!(manifest.starts_with("bah5acgza"));
        assert_eq!(node.download(&format!("/bytes/{manifest}")).await, b"hello");
        assert_eq!(is_retrievable(node, &cid(0xfb)).await, true);
        json(node.post(&format!("/pins/{manifest}"), &[], b"").await, 201).await;
        for bad in [&cid(0x80), &manifest[..60], "name.eth"] {
            json(node.get(&format!("/bytes/{bad}"), &[]).await, 400).await;
        }
    })
    .await;
}
