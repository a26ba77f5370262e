use futures::{SinkExt, StreamExt};
use reqwest::Method;
use skep_coding::{Chunk, Level, Splitter, replica};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream, connect_async};

use crate::support::{Network, PATIENCE, TestNode, UNKNOWN, json, on_both_sizes, sample, until};

type Socket = WebSocketStream<MaybeTlsStream<TcpStream>>;

async fn open(node: &TestNode, query: &str, with_batch: bool) -> Socket {
    let url = format!("{}/chunks/stream{query}", node.node.api_url().replace("http", "ws"));
    let mut request = url.into_client_request().unwrap();
    if with_batch {
        request.headers_mut().insert("swarm-postage-batch-id", UNKNOWN.parse().unwrap());
    }
    connect_async(request).await.unwrap().0
}

fn chunk(number: u32) -> Chunk {
    Chunk::content([&4_u64.to_le_bytes()[..], &number.to_le_bytes()].concat().into()).unwrap()
}

/// The number of acknowledgements up to the close frame, and its code.
async fn outcome(mut socket: Socket) -> (usize, u16) {
    let mut acknowledged = 0;
    loop {
        match timeout(PATIENCE, socket.next()).await.unwrap().unwrap().unwrap() {
            Message::Binary(bytes) if bytes.is_empty() => acknowledged += 1,
            Message::Close(Some(frame)) => return (acknowledged, frame.code.into()),
            other => panic!("{other:?}"),
        }
    }
}

#[tokio::test]
async fn chunks_are_stored_and_acknowledged_up_to_the_first_bad_message() {
    on_both_sizes(async |network| {
        let node = network.writer();
        let uid = json(node.post("/tags", &[], b"").await, 201).await["uid"].take();
        let mut socket = open(node, &format!("?swarm-tag={uid}"), true).await;
        let chunks: Vec<Chunk> = (0..600).chain([599]).map(chunk).collect();
        for chunk in &chunks {
            socket.feed(Message::Binary(chunk.bytes().clone())).await.unwrap();
        }
        socket.send(Message::text("not a chunk")).await.unwrap();
        assert_eq!(outcome(socket).await, (601, 1003));
        assert_eq!(json(node.get(&format!("/tags/{uid}"), &[]).await, 200).await["synced"], 601);
        for chunk in chunks.iter().step_by(20) {
            assert!(network.reader().download(&format!("/chunks/{}", chunk.address())).await == *chunk.bytes());
        }

        for bad in [5, 113 + 7, 113 + 4105, 5000] {
            let mut socket = open(node, "", false).await;
            socket.feed(Message::binary([&[1; 113][..], chunk(1000).bytes()].concat())).await.unwrap();
            socket.send(Message::binary(vec![0; bad])).await.unwrap();
            assert_eq!(outcome(socket).await, (1, 1011), "{bad}");
        }
        network.reader().download(&format!("/chunks/{}", chunk(1000).address())).await;
        json(node.get("/chunks/stream?swarm-tag=999999", &[]).await, 404).await;
        json(node.get("/chunks/stream", &[]).await, 400).await;
    })
    .await;
}

#[tokio::test]
async fn a_chunk_without_its_copies_is_not_acknowledged() {
    let [node, holder] = Network::start(2).await.nodes.try_into().ok().unwrap();
    holder.stop().await;
    until(async || node.status().await["connected_peers"] == 0).await;
    let mut socket = open(&node, "", true).await;
    socket.send(Message::Binary(chunk(0).bytes().clone())).await.unwrap();
    assert_eq!(outcome(socket).await, (0, 1011));
}

#[tokio::test]
async fn stopping_closes_an_open_stream_and_frees_the_directory() {
    let node = TestNode::start().await;
    let socket = open(&node, "", true).await;
    let (outcome, dir) = tokio::join!(outcome(socket), node.stop());
    assert_eq!(outcome, (0, 1001));
    TestNode::in_dir(dir, |_| {}).await;
}

#[tokio::test]
async fn a_streamed_tree_with_its_replicas_is_one_upload() {
    let node = TestNode::start().await;
    let mut splitter = Splitter::new(Level::Medium, None);
    let mut chunks = splitter.write(&sample(600_000)).unwrap().chunks;
    let finished = splitter.finish().unwrap();
    chunks.extend(finished.pieces.chunks);
    chunks.extend(replica::make(&finished.root, Level::Medium));
    chunks.push(finished.root);
    let mut socket = open(&node, "", true).await;
    for chunk in &chunks {
        socket.feed(Message::Binary(chunk.bytes().clone())).await.unwrap();
    }
    socket.send(Message::text("the end")).await.unwrap();
    assert_eq!(outcome(socket).await.0, chunks.len());

    let listed = json(node.control(Method::GET, "uploads").await, 200).await["uploads"].take();
    assert_eq!(listed.as_array().unwrap().len(), 1, "{listed}");
    json(node.control(Method::DELETE, &format!("uploads/{}", chunks[0].address())).await, 409).await;
    let removal = json(node.control(Method::DELETE, &format!("uploads/{}", finished.reference)).await, 200).await;
    assert_eq!(removal, serde_json::json!({ "uploads_removed": 1, "heard": true }));
    until(async || node.status().await["store"]["chunks"] == 0).await;
}
