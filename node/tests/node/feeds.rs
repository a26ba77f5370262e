use reqwest::Response;
use skep_coding::{Chunk, Feed, SecretKey};
use skep_node::api::Listed;

use crate::bzz::{created, list, put_site};
use crate::support::{TestNode, UNKNOWN, json, on_both_sizes, sample};

const ONLY_ROOT: [(&str, &str); 1] = [("swarm-only-root-chunk", "true")];

fn key(seed: u8) -> SecretKey {
    SecretKey::from_bytes(&[seed; 32]).unwrap()
}

fn feed() -> Feed {
    Feed { owner: key(7).public().owner(), topic: vec![1; 32] }
}

fn feed_path() -> String {
    format!("/feeds/0x{}/{}", feed().owner, hex::encode(feed().topic))
}

fn soc_path(index: u64) -> String {
    format!("/soc/{}/{}", feed().owner, hex::encode(feed().update_id(index)))
}

fn leaf(payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u64).to_le_bytes(), payload].concat()
}

fn legacy(reference: &str) -> Vec<u8> {
    leaf(&[vec![0; 8], hex::decode(reference).unwrap()].concat())
}

fn signature(signer: u8, index: u64, wrapped: &[u8]) -> String {
    let wrapped = Chunk::content(wrapped.to_vec().into()).unwrap();
    hex::encode(&Chunk::single_owner(&key(signer), &feed().update_id(index), &wrapped).unwrap().bytes()[32..97])
}

async fn publish(node: &TestNode, index: u64, wrapped: &[u8]) -> Response {
    node.post(&format!("{}?sig={}", soc_path(index), signature(7, index, wrapped)), &[], wrapped).await
}

#[tokio::test]
async fn a_single_owner_chunk_needs_its_owners_signature_and_never_changes() {
    on_both_sizes(async |network| {
        let writer = network.writer();
        let reader = network.reader();
        let data = sample(70_000);
        let root = writer.download(&writer.upload(&[], &data).await.replace("bytes", "chunks")).await;
        let forged = format!("{}?sig={}", soc_path(0), signature(8, 0, &root));
        for (path, body, status) in
            [(&forged, &root[..], 401), (&soc_path(0), &root, 400), (&forged, &[0; 7], 400), (&forged, &[0; 4105], 413)]
        {
            json(writer.post(path, &[], body).await, status).await;
        }
        json(reader.get(&soc_path(0), &[]).await, 404).await;

        assert_eq!(created(publish(writer, 0, &root).await).await, feed().update_address(0).to_string());
        json(publish(reader, 0, &root).await, 201).await;
        json(publish(reader, 0, &leaf(b"other")).await, 409).await;
        assert!(reader.download(&soc_path(0)).await == data);
        let reply = reader.get(&soc_path(0), &ONLY_ROOT).await;
        assert_eq!(reply.headers()["swarm-soc-signature"], signature(7, 0, &root));
        assert_eq!(reply.bytes().await.unwrap(), root);
    })
    .await;
}

#[tokio::test]
async fn a_reader_sees_each_update_at_once_in_either_form() {
    on_both_sizes(async |network| {
        let writer = network.writer();
        let reader = network.reader();
        json(reader.get(&feed_path(), &[]).await, 404).await;
        let plain = created(writer.post("/bytes", &[], b"plain").await).await;
        let secret = created(writer.post("/bytes", &[("swarm-encrypt", "true")], b"secret").await).await;
        let updates = [
            (leaf(b"first"), &b"first"[..], "v2"),
            (legacy(&secret), b"secret", "v1"),
            (legacy(UNKNOWN), &legacy(UNKNOWN)[8..], "v2"),
            (legacy(&plain), b"plain", "v1"),
        ];
        for (index, (wrapped, content, version)) in (0..).zip(updates) {
            json(publish(writer, index, &wrapped).await, 201).await;
            let reply = reader.get(&format!("{}?at=5&other=x", feed_path()), &[]).await;
            assert_eq!(reply.headers()["swarm-feed-index"], format!("{index:016x}"));
            assert_eq!(reply.headers()["swarm-feed-index-next"], format!("{:016x}", index + 1));
            assert_eq!(reply.headers()["swarm-feed-resolved-version"], version);
            assert_eq!(reply.bytes().await.unwrap(), content);
        }
        assert_eq!(reader.get(&feed_path(), &ONLY_ROOT).await.bytes().await.unwrap(), leaf(b"plain"));
        for (query, status) in [("after=2", 200), ("after=4", 404), ("after=-1", 400), ("at=now", 400)] {
            assert_eq!(reader.get(&format!("{}?{query}", feed_path()), &[]).await.status(), status, "{query}");
        }
    })
    .await;
}

#[tokio::test]
async fn a_feed_manifest_serves_the_latest_site() {
    on_both_sizes(async |network| {
        let writer = network.writer();
        let reader = network.reader();
        let manifest = created(writer.post(&feed_path(), &[], b"").await).await;
        let path = format!("/bzz/{manifest}/");
        json(reader.get(&path, &[]).await, 404).await;

        let old = put_site(writer, &[("index.html", "old")], &[("swarm-encrypt", "true")]).await;
        json(publish(writer, 0, &legacy(&old)).await, 201).await;
        assert_eq!(reader.download(&path).await, b"old");

        let new = put_site(writer, &[("index.html", "newer")], &[]).await;
        json(publish(writer, 1, &writer.download(&format!("/chunks/{new}")).await).await, 201).await;
        let reply = reader.get(&path, &[]).await;
        assert_eq!(reply.headers()["swarm-feed-index"], "0000000000000001");
        assert!(!reply.headers().contains_key("etag"));
        assert_eq!(reply.text().await.unwrap(), "newer");
        assert!(matches!(list(reader, &path).await[..], [Listed::File { size: Some(5), .. }, Listed::End]));

        // A feed that leads to itself is followed once.
        json(publish(writer, 2, &legacy(&manifest)).await, 201).await;
        json(reader.get(&path, &[]).await, 404).await;
    })
    .await;
}
