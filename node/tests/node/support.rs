use std::path::Path;
use std::time::Duration;

use reqwest::{Client, Method, RequestBuilder, Response};
use serde_json::Value;
use skep_node::{Config, Contact, Node, StartError};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

pub const PATIENCE: Duration = Duration::from_secs(60);
pub const UNKNOWN: &str = "abababababababababababababababababababababababababababababababab";

/// Settings that keep all traffic on loopback.
pub fn config(dir: &Path) -> Config {
    let mut config = Config::default();
    config.data_dir = dir.to_owned();
    config.api = Some("127.0.0.1:0".parse().unwrap());
    config.listen = vec!["/ip4/127.0.0.1/tcp/0".parse().unwrap()];
    config
}

pub async fn refusal(dir: &Path, adjust: impl FnOnce(&mut Config)) -> StartError {
    let mut config = config(dir);
    adjust(&mut config);
    Node::start(config).await.err().expect("the node started")
}

/// Bytes that do not repeat, the same at every call.
pub fn sample(size: usize) -> Vec<u8> {
    let states = std::iter::successors(Some(1_u64), |state| Some(state.wrapping_mul(6_364_136_223_846_793_005) ^ 1));
    states.zip(0_u64..).map(|(state, index)| ((state >> 56) ^ (index % 251)) as u8).take(size).collect()
}

pub struct TestNode {
    pub node: Node,
    pub dir: TempDir,
    client: Client,
}

impl TestNode {
    pub async fn start() -> TestNode {
        TestNode::with(|_| {}).await
    }

    pub async fn with(adjust: impl FnOnce(&mut Config)) -> TestNode {
        TestNode::in_dir(TempDir::new().unwrap(), adjust).await
    }

    pub async fn in_dir(dir: TempDir, adjust: impl FnOnce(&mut Config)) -> TestNode {
        let mut config = config(dir.path());
        adjust(&mut config);
        let client = Client::builder().no_proxy().timeout(PATIENCE).build().unwrap();
        TestNode { node: Node::start(config).await.unwrap(), dir, client }
    }

    pub async fn stop(self) -> TempDir {
        self.node.shutdown().await;
        self.dir
    }

    pub fn request(&self, method: Method, path: &str, headers: &[(&str, &str)]) -> RequestBuilder {
        let request = self.client.request(method, format!("{}{path}", self.node.api_url()));
        headers.iter().fold(request, |request, (name, value)| request.header(*name, *value))
    }

    pub async fn send(&self, method: Method, path: &str, headers: &[(&str, &str)]) -> Response {
        self.request(method, path, headers).send().await.unwrap()
    }

    pub async fn get(&self, path: &str, headers: &[(&str, &str)]) -> Response {
        self.send(Method::GET, path, headers).await
    }

    pub async fn post(&self, path: &str, headers: &[(&str, &str)], body: &[u8]) -> Response {
        self.request(Method::POST, path, headers).body(body.to_vec()).send().await.unwrap()
    }

    /// Uploads a file, and returns the path that serves it.
    pub async fn upload(&self, headers: &[(&str, &str)], body: &[u8]) -> String {
        let reply = json(self.post("/bytes", headers, body).await, 201).await;
        format!("/bytes/{}", reply["reference"].as_str().unwrap())
    }

    pub async fn download(&self, path: &str) -> Vec<u8> {
        self.get(path, &[]).await.error_for_status().unwrap().bytes().await.unwrap().into()
    }

    /// Calls one of Skep's own routes, with the token.
    pub async fn control(&self, method: Method, route: &str) -> Response {
        let token = Contact::read(self.dir.path()).unwrap().token;
        self.request(method, &format!("/skep/{route}"), &[]).bearer_auth(token).send().await.unwrap()
    }

    pub async fn status(&self) -> Value {
        json(self.control(Method::GET, "status").await, 200).await
    }

    /// Sends all of `request` before reading anything, as simple clients do.
    pub async fn raw(&self, request: &[u8]) -> String {
        let exchange = async {
            let mut stream = TcpStream::connect(self.node.api_url().trim_start_matches("http://")).await.unwrap();
            stream.write_all(request).await.unwrap();
            let mut reply = Vec::new();
            stream.read_to_end(&mut reply).await.unwrap();
            String::from_utf8_lossy(&reply).into_owned()
        };
        tokio::time::timeout(PATIENCE, exchange).await.unwrap()
    }
}

/// A network of either size. A test writes through one node and reads through another, if there is another.
pub struct Network {
    pub nodes: Vec<TestNode>,
}

impl Network {
    pub async fn start(size: usize) -> Network {
        let mut nodes = vec![TestNode::start().await];
        while nodes.len() < size {
            nodes.push(TestNode::with(|config| config.join = Some(nodes[0].node.ticket())).await);
        }
        for node in &nodes {
            until(async || node.status().await["connected_peers"] == size - 1).await;
        }
        Network { nodes }
    }

    pub fn writer(&self) -> &TestNode {
        &self.nodes[0]
    }

    pub fn reader(&self) -> &TestNode {
        self.nodes.last().unwrap()
    }
}

/// Runs one test on 1 node, and then on 8.
pub async fn on_both_sizes(test: impl AsyncFn(&Network)) {
    for size in [1, 8] {
        println!("on a network of {size}");
        let network = Network::start(size).await;
        test(&network).await;
        futures::future::join_all(network.nodes.into_iter().map(TestNode::stop)).await;
    }
}

pub async fn json(response: Response, status: u16) -> Value {
    assert_eq!(response.headers()["content-type"], "application/json; charset=utf-8");
    let found = response.status();
    let body = response.json().await.unwrap();
    assert_eq!(found, status, "{body}");
    body
}

pub async fn until(mut condition: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(PATIENCE, wait).await.unwrap();
}
