use reqwest::Method;
use serde_json::json;
use skep_coding::{Signature, keccak256};

use crate::support::{TestNode, UNKNOWN, json, on_both_sizes};

#[tokio::test]
async fn a_batch_reads_back_as_it_was_bought_and_changed() {
    let node = TestNode::start().await;
    let bought = json(node.post("/stamps/0/17?label=caf%C3%A9", &[("immutable", "false")], b"").await, 201).await;
    let id = bought["batchID"].as_str().unwrap();
    let path = format!("/stamps/{id}");
    assert_eq!(json(node.get(&path, &[]).await, 200).await["label"], "café");
    let most = u128::MAX - 1;
    for (change, value, status) in
        [("topup", most, 202), ("topup", 2, 400), ("dilute", 20, 202), ("dilute", 19, 400), ("dilute", 256, 400)]
    {
        json(node.send(Method::PATCH, &format!("/stamps/{change}/{id}/{value}"), &[]).await, status).await;
    }
    for (label, status) in [("new", 200), (" ", 400), (&"x".repeat(257), 400)] {
        let request = node.request(Method::PATCH, &path, &[]).json(&json!({ "label": label }));
        json(request.send().await.unwrap(), status).await;
    }
    for path in ["/stamps/1/16", "/stamps/-1/20", "/stamps/%ff/20"] {
        json(node.post(path, &[], b"").await, 400).await;
    }

    let node = TestNode::in_dir(node.stop().await, |_| {}).await;
    let stamp = json(node.get(&path, &[]).await, 200).await;
    let found = json!(["label", "amount", "depth", "immutableFlag", "usable"].map(|field| &stamp[field]));
    assert_eq!(found, json!(["new", most.to_string(), 20, false, true]));
    assert_eq!(json(node.get("/stamps", &[]).await, 200).await["stamps"], json!([stamp]));
    assert_eq!(json(node.get("/batches", &[]).await, 200).await["batches"][0]["batchID"], id);
    let buckets = json(node.get(&format!("{path}/buckets"), &[]).await, 200).await;
    assert_eq!((&buckets["bucketUpperBound"], &buckets["buckets"][65_535]["bucketID"]), (&json!(16), &json!(65_535)));
}

#[tokio::test]
async fn any_batch_is_usable_and_its_envelope_is_signed_by_the_node() {
    on_both_sizes(async |network| {
        let node = network.writer();
        let batch = [("swarm-postage-batch-id", UNKNOWN)];
        assert_eq!(json(node.get(&format!("/stamps/{UNKNOWN}"), &[]).await, 200).await["usable"], true);

        let address = "a2322ed653c075c08a7847275537b74ba9f523c55341efe3df85565a78c6bb4a";
        json(node.post(&format!("/envelope/{address}"), &[], b"").await, 400).await;
        let envelope = json(node.post(&format!("/envelope/{address}"), &batch, b"").await, 201).await;
        let [index, time, signature] = ["index", "timestamp", "signature"].map(|name| envelope[name].as_str().unwrap());
        assert_eq!(index, "0000a23200000000");
        let digest = keccak256(&[&hex::decode([address, UNKNOWN, index, time].concat()).unwrap()]);
        let signer = Signature::from(<[u8; 65]>::try_from(hex::decode(signature).unwrap()).unwrap()).recover(&digest);
        assert_eq!(envelope["issuer"], format!("0x{}", signer.unwrap().owner()));
        assert_eq!(envelope["issuer"], json(node.get("/addresses", &[]).await, 200).await["ethereum"]);

        let stamp = [UNKNOWN, index, time, signature].concat();
        let stamped =
            network.reader().post("/chunks", &[("swarm-postage-stamp", &stamp)], b"\x05\0\0\0\0\0\0\0hello").await;
        assert_eq!(json(stamped, 201).await["reference"], address);
    })
    .await;
}
