use std::net::TcpListener;

use reqwest::Method;
use serde_json::{Value, json};
use skep_node::Contact;

use crate::support::{Network, TestNode, UNKNOWN, json, on_both_sizes, until};

async fn read(node: &TestNode, path: &str) -> Value {
    json(node.get(path, &[]).await, 200).await
}

#[tokio::test]
async fn node_information_has_the_networks_real_figures() {
    on_both_sizes(async |network| {
        let node = network.reader();
        let others = network.nodes.len() - 1;
        node.upload(&[("swarm-pin", "true"), ("swarm-redundancy-level", "0")], b"hello").await;
        assert_eq!(node.get("/", &[]).await.status(), 200);
        assert_eq!(read(node, "/addresses").await["overlay"], json!(node.node.overlay()));
        assert_eq!(read(node, "/v1/peers").await["peers"].as_array().unwrap().len(), others);
        assert_eq!(read(node, "/status/peers").await["snapshots"].as_array().unwrap().len(), others);

        let topology = read(node, "/topology").await;
        let bins = topology["bins"].as_object().unwrap();
        let in_bins: usize = bins.values().map(|bin| bin["connectedPeers"].as_array().unwrap().len()).sum();
        assert_eq!((bins.len(), in_bins, &topology["connected"]), (32, others, &json!(others)));
        let status = read(node, "/status").await;
        // The file, and whichever of the upload's and the pin's notes and indexes are this node's share.
        let stored = node.status().await["store"]["chunks"].as_u64().unwrap();
        assert!(if others == 0 { 4..=5 } else { 1..=5 }.contains(&stored), "{stored}");
        assert_eq!((&status["reserveSize"], &status["connectedPeers"]), (&json!(stored), &json!(others)));

        let metrics = String::from_utf8(node.download("/metrics").await).unwrap();
        assert!(metrics.contains(&format!("# TYPE skep_connected_peers gauge\nskep_connected_peers {others}\n")));
        assert!(metrics.contains(&format!("\nskep_store_chunks {stored}\n")), "{metrics}");
        assert!(metrics.contains("\nskep_queued_repairs 0\n") && metrics.contains("{status=\"5xx\"} 0\n"), "{metrics}");
        assert!(!metrics.contains("skep_http_replies_total{status=\"2xx\"} 0\n"), "{metrics}");
    })
    .await;
}

#[tokio::test]
async fn without_the_token_only_members_are_dialled_and_links_close_slowly() {
    let network = Network::start(2).await;
    let node = network.writer();
    let other = network.reader();
    let overlay = other.node.overlay();
    let token = format!("Bearer {}", Contact::read(node.dir.path()).unwrap().token);
    let token = [("authorization", token.as_str())];
    let dial = async |to| format!("/connect{}", read(to, "/addresses").await["underlay"][0].as_str().unwrap());

    json(node.send(Method::DELETE, &format!("/peers/{UNKNOWN}"), &[]).await, 404).await;
    for (headers, status) in [(&[][..], 200), (&[], 429), (&token, 200)] {
        until(async || node.post(&format!("/pingpong/{overlay}"), &[], b"").await.status() == 200).await;
        json(node.send(Method::DELETE, &format!("/peers/{overlay}"), headers).await, status).await;
    }
    assert_eq!(json(node.post(&dial(other).await, &[], b"").await, 200).await["address"], json!(overlay));

    let bystander = TcpListener::bind("127.0.0.1:0").unwrap();
    bystander.set_nonblocking(true).unwrap();
    let path = format!("/connect/ip4/127.0.0.1/tcp/{}", bystander.local_addr().unwrap().port());
    json(node.post(&path, &[], b"").await, 403).await;
    assert!(bystander.accept().is_err());
    json(node.post("/connect/nonsense", &[], b"").await, 400).await;

    let stranger = TestNode::start().await;
    let error = json(node.post(&dial(&stranger).await, &token, b"").await, 500).await;
    assert_eq!(error["message"], "cannot connect: the node there is not a member of this network");
}
