use reqwest::{Method, Response};
use serde_json::{Value, json};

use crate::support::{Network, TestNode, UNKNOWN, json, on_both_sizes, sample, until};

fn uid(response: &Response) -> String {
    response.headers()["swarm-tag"].to_str().unwrap().to_owned()
}

async fn tag(node: &TestNode, uid: &str) -> Value {
    json(node.get(&format!("/tags/{uid}"), &[]).await, 200).await
}

#[tokio::test]
async fn a_tag_counts_the_chunks_of_deferred_uploads() {
    on_both_sizes(async |network| {
        let node = network.writer();
        let response = node.post("/bytes", &[], b"hello").await;
        let own = tag(node, &uid(&response)).await;
        let reply = json(response, 201).await;
        assert_eq!((&own["split"], &own["synced"], &own["address"]), (&json!(3), &json!(3), &reply["reference"]));

        let given = json(node.post("/tags", &[], b"").await, 201).await["uid"].to_string();
        assert_eq!(uid(&node.post("/bytes", &[("swarm-tag", &given)], b"more").await), given);
        assert_eq!(uid(&node.post("/chunks", &[("swarm-tag", &given)], &[0; 8]).await), given);
        let direct = node.post("/bytes", &[("swarm-tag", &given), ("swarm-deferred-upload", "0")], b"x").await;
        assert_eq!(direct.headers().get("swarm-tag"), None);
        assert_eq!(tag(node, &given).await["synced"], 4);
        json(node.post("/bytes", &[("swarm-tag", "999999")], b"x").await, 404).await;

        let page = json(node.get("/tags?offset=1&limit=5&other=1", &[]).await, 200).await;
        assert_eq!(page["tags"], json!([tag(node, &given).await]));
        json(node.get("/tags?limit=-1", &[]).await, 400).await;
    })
    .await;
}

#[tokio::test]
async fn tags_and_their_changes_outlast_a_restart() {
    let node = TestNode::start().await;
    let kept = uid(&node.post("/bytes", &[], b"a").await);
    let deleted = uid(&node.post("/bytes", &[], b"b").await);
    let change = |uid: &str, body: Value| node.request(Method::PATCH, &format!("/tags/{uid}"), &[]).json(&body).send();
    json(change(&kept, json!({ "address": UNKNOWN })).await.unwrap(), 200).await;
    json(change(&kept, json!({ "reference": {} })).await.unwrap(), 200).await;
    json(change(&kept, json!({ "address": "zz" })).await.unwrap(), 400).await;
    assert_eq!(node.send(Method::DELETE, &format!("/tags/{deleted}"), &[]).await.status(), 204);
    json(change(&deleted, json!({})).await.unwrap(), 404).await;
    node.upload(&[], b"c").await;
    let before = json(node.get("/tags", &[]).await, 200).await;
    assert_eq!((before["tags"].as_array().unwrap().len(), &before["tags"][0]["address"]), (2, &json!(UNKNOWN)));

    let node = TestNode::in_dir(node.stop().await, |_| {}).await;
    assert_eq!(json(node.get("/tags", &[]).await, 200).await, before);
}

#[tokio::test]
async fn a_pending_upload_is_synced_only_when_it_has_its_copies_even_after_a_restart() {
    let [writer, holder] = Network::start(2).await.nodes.try_into().ok().unwrap();
    let holder = holder.stop().await;
    let data = sample(20_000);
    until(async || writer.status().await["connected_peers"] == 0).await;
    let response = writer.post("/bytes", &[], &data).await;
    let file = uid(&response);
    let reply = json(response, 201).await;
    let chunk = json(writer.post("/tags", &[], b"").await, 201).await["uid"].to_string();
    json(writer.post("/chunks", &[("swarm-tag", &chunk)], b"\x01\0\0\0\0\0\0\0x").await, 201).await;

    let writer = TestNode::in_dir(writer.stop().await, |_| {}).await;
    for uid in [&file, &chunk] {
        let pending = tag(&writer, uid).await;
        assert!(pending["synced"] == 0 && pending["split"] != 0, "{pending}");
    }
    let holder = TestNode::in_dir(holder, |_| {}).await;
    for uid in [&file, &chunk] {
        until(async || tag(&writer, uid).await["synced"] == tag(&writer, uid).await["split"]).await;
    }
    writer.stop().await;
    assert!(holder.download(&format!("/bytes/{}", reply["reference"].as_str().unwrap())).await == data);
}
