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
        let node = network.reader();
        let data = sample(3 * 4096);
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
        let writer = network.writer();
        let reader = network.reader();
        let path = format!("/stewardship/{reference}");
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
        let node = network.reader();
        let manifest = cid(0xfa);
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

#[tokio::test]
async fn a_pins_key_needs_the_token_wherever_a_stored_page_could_be_asking() {
    let node = TestNode::with(|config| {
        config.allowed_hosts = vec!["nas.example".into()];
        config.allowed_origins = ["*", "http://nas.example", "http://localhost:3"].map(String::from).to_vec();
    })
    .await;
    let secret = upload(&node, &[("swarm-pin", "true"), ("swarm-encrypt", "true")], b"private").await;
    let token = format!("Bearer {}", skep_node::Contact::read(node.dir.path()).unwrap().token);
    let cases: [(&[(&str, &str)], bool); 12] = [
        (&[], true),
        (&[("host", "localhost:1633"), ("sec-fetch-site", "none")], true),
        (&[("origin", "http://localhost:3"), ("sec-fetch-site", "cross-site")], true),
        (&[("host", "nas.example"), ("authorization", &token)], true),
        (&[("host", "nas.example")], false),
        (&[("host", "nas.example"), ("sec-fetch-site", "none")], false),
        (&[("sec-fetch-site", "same-origin")], false),
        (&[("origin", "http://nas.example")], false),
        (&[("origin", "http://site.swarm.localhost:1633")], false),
        (&[("origin", "null")], false),
        (&[("x-forwarded-for", "192.0.2.1")], false),
        (&[("user-agent", "Mozilla/5.0")], false),
    ];
    for (headers, is_told) in cases {
        for path in ["/pins", "/v1/pins", "/pins/check", "/tags"] {
            let reply = node.get(path, headers).await.error_for_status().unwrap();
            assert_eq!(reply.headers()["referrer-policy"], "strict-origin");
            let has_key = reply.text().await.unwrap().contains(&secret[64..]);
            assert_eq!(has_key, is_told && path != "/tags", "{path} {headers:?}");
        }
    }
}
