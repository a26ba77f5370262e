//! Calls the routes of real nodes, and checks what they say against the document.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use reqwest::Response;
use serde_json::{Value, json};
use skep_node::Contact;

use super::validate::{resolve, validate};
use crate::support::{Network, TestNode, UNKNOWN, sample, until};

/// The first needs a follower that lies, and the others FUSE. Only their failures are seen here.
const NEVER_SUCCESSFUL: [&str; 3] =
    ["delete /skep/drive/mount", "post /skep/ledgers/evidence", "put /skep/drive/mount"];

struct Checker {
    document: Value,
    /// The routes that have yet to answer with a success.
    unseen: Mutex<BTreeSet<String>>,
}

/// `request` is a method, and a path under `/skep`.
async fn send(node: &TestNode, request: &str, body: impl Into<reqwest::Body>) -> Response {
    let (method, path) = request.split_once(' ').unwrap();
    let request = node.request(method.to_uppercase().parse().unwrap(), &format!("/skep/{path}"), &[]);
    request.bearer_auth(Contact::read(node.dir.path()).unwrap().token).body(body).send().await.unwrap()
}

fn operation<'a>(document: &'a Value, route: &str) -> &'a Value {
    let (method, path) = route.split_once(' ').unwrap();
    &document["paths"][path][method]
}

impl Checker {
    /// The documented route that `request` is for.
    fn route(&self, request: &str) -> String {
        let request = request.split('?').next().unwrap().replace(' ', " /skep/");
        let fits = |route: &String| {
            let mut pairs = route.split('/').zip(request.split('/'));
            route.split('/').count() == request.split('/').count()
                && pairs.all(|(wanted, found)| wanted == found || wanted.starts_with('{'))
        };
        super::skep_routes(&self.document).find(fits).unwrap()
    }

    /// Checks a reply's status, headers and body, and returns its last JSON value.
    async fn check(&self, request: &str, response: Response, status: u16) -> Value {
        let route = self.route(request);
        let headers = response.headers().clone();
        let found = response.status();
        let text = response.text().await.unwrap();
        assert_eq!(found, status, "{request}: {text}");
        let responses = &operation(&self.document, &route)["responses"];
        let described = if found.is_success() { &responses[found.as_str()] } else { &responses["default"] };
        let described = resolve(&self.document, described);
        let parse = |content: &Value, text: &str| {
            let value = serde_json::from_str(text).unwrap();
            validate(&self.document, &content["schema"], &value).unwrap_or_else(|error| panic!("{request}: {error}"));
            value
        };
        for (name, header) in described["headers"].as_object().into_iter().flatten() {
            parse(&header["content"]["application/json"], headers[name.as_str()].to_str().unwrap());
        }
        if found.is_success() {
            self.unseen.lock().remove(&route);
        }
        let media_type = headers["content-type"].to_str().unwrap().split(';').next().unwrap();
        let content = described["content"].get(media_type).unwrap_or_else(|| panic!("{request}: {media_type}"));
        if media_type == "application/octet-stream" {
            return Value::Null;
        }
        Vec::from_iter(text.lines().map(|line| parse(content, line))).pop().unwrap()
    }

    async fn call(&self, node: &TestNode, request: &str, body: impl Into<reqwest::Body>, status: u16) -> Value {
        self.check(request, send(node, request, body).await, status).await
    }

    async fn ok(&self, node: &TestNode, request: &str) -> Value {
        self.call(node, request, "", 200).await
    }

    /// Checks the body that is sent too.
    async fn post(&self, node: &TestNode, request: &str, body: Value) -> Value {
        let content = &operation(&self.document, &self.route(request))["requestBody"]["content"];
        validate(&self.document, &content["application/json"]["schema"], &body).unwrap();
        self.call(node, request, body.to_string(), 200).await
    }

    async fn files(&self, node: &TestNode) {
        let reference = node.upload(&[], &sample(20_000)).await.replace("/bytes/", "");
        self.ok(node, &format!("get check/{reference}?verify=true&map=true")).await;
        self.ok(node, &format!("get check/{UNKNOWN}")).await;
        self.ok(node, &format!("post repair/{reference}")).await;
        for request in ["get uploads", "get repairs", "get suspended"] {
            self.ok(node, request).await;
        }
        self.call(node, "get uploads?limit=0", "", 400).await;
        self.ok(node, &format!("delete uploads/{reference}")).await;
    }

    async fn ledgers(&self, owner: &TestNode, follower: &TestNode) {
        let created = self.call(owner, "post ledgers?k=2", "", 201).await;
        let ledger = format!("ledgers/{}", created["id"].as_str().unwrap());
        self.call(owner, &format!("post {ledger}/blocks?list=true"), "\0\0\0\x02ab\0\0\0\0", 200).await;
        let cut_short = self.call(owner, &format!("post {ledger}/blocks"), "\0\0\0\x01c\0\0\0\0\0\0", 400).await;
        assert_eq!(cut_short["added"], 1);
        for action in ["follow?keep=2", "wait", "verify", "shrink?keep=1"] {
            self.ok(follower, &format!("post {ledger}/{action}")).await;
        }
        for node in [owner, follower] {
            self.ok(node, "get ledgers").await;
            let status = self.ok(node, &format!("get {ledger}")).await;
            self.ok(node, &format!("get {ledger}/blocks/{}", status["height"])).await;
        }
        self.ok(owner, &format!("post {ledger}/unlock")).await;
        self.ok(follower, &format!("post {ledger}/shrink?keep=0")).await;
        self.call(owner, "post ledgers/evidence", "nonsense", 422).await;
    }

    async fn pair(&self, asker: &TestNode, asked: &TestNode) {
        let side = async |node, device: Value| {
            let request = "post devices/pair";
            let mut response = send(node, request, json!({ "device": device }).to_string()).await;
            // The reply goes on only after the answer.
            let first: Value = serde_json::from_slice(&response.chunk().await.unwrap().unwrap()).unwrap();
            let lines = &operation(&self.document, &self.route(request))["responses"]["200"]["content"];
            validate(&self.document, &lines["application/x-ndjson"]["schema"], &first).unwrap();
            let answer = json!({ "key": first["key"], "digits": first["digits"], "yes": true });
            self.post(node, "post devices/answer", answer).await;
            assert_eq!(self.check(request, response, 200).await, json!({ "error": null }));
        };
        let address = self.ok(asked, "get devices").await["addresses"][0].take();
        tokio::join!(side(asker, address), side(asked, Value::Null));
    }

    async fn drive(&self, node: &TestNode) {
        self.call(node, "put drive/file?path=d/%FF", "content", 200).await;
        for request in [
            "put drive/folder?path=e",
            "put drive/link?path=link&target=d",
            "get drive/item?path=link",
            "get drive/entries?recursive=true",
            "get drive/file?path=d/%FF",
            "put drive/keep?path=d",
            "get drive",
            "delete drive/keep?path=d",
            "post drive/move?from=d/%FF&to=f",
            "delete drive/item?path=f",
            "get drive/trash",
            "post drive/restore?path=f",
            "delete drive/trash",
            "post drive/settings?tolerate=0",
            "post drive/sync",
        ] {
            self.ok(node, request).await;
        }
        self.call(node, "put drive/mount", "", 400).await;
        self.call(node, "delete drive/mount", "", 409).await;
    }
}

#[tokio::test]
async fn every_route_answers_as_the_document_says() {
    let document = super::read_document();
    let checker = Checker { unseen: Mutex::new(super::skep_routes(&document).collect()), document };
    let [node, leaver, dead] = Network::start(3).await.nodes.try_into().ok().unwrap();
    let forget = format!("post forget/{}", dead.node.overlay());
    checker.ok(&dead, "post stop").await;
    dead.stop().await;
    until(async || node.status().await["connected_peers"] == 1).await;
    for request in ["get status", "get peers", "get invite", "get backup", &forget] {
        checker.ok(&node, request).await;
    }
    until(async || leaver.status().await["known_members"] == 2).await;
    checker.files(&node).await;
    checker.ledgers(&node, &leaver).await;
    checker.pair(&node, &leaver).await;
    checker.drive(&node).await;
    let paired = checker.ok(&node, "get devices").await["paired"][0].take();
    checker.post(&node, "post devices/unpair", json!({ "name": paired["name"], "force": true })).await;
    checker.post(&node, "post rekey", json!({ "without": [] })).await;
    checker.ok(&leaver, "post leave").await;
    assert_eq!(Vec::from_iter(checker.unseen.into_inner()), NEVER_SUCCESSFUL);
}

/// No type has the parameters of these routes, but the node lists them when it refuses another.
#[tokio::test]
async fn routes_with_byte_paths_take_just_the_documented_parameters() {
    let document = super::read_document();
    let node = TestNode::start().await;
    let has_byte_paths =
        |route: &String| route.contains("/drive/") && !route.ends_with("/settings") && !route.ends_with("/sync");
    for route in super::skep_routes(&document).filter(has_byte_paths) {
        let parameters = operation(&document, &route)["parameters"].as_array().unwrap().iter();
        let names = Vec::from_iter(parameters.map(|it| resolve(&document, it)["name"].as_str().unwrap()));
        let error: Value = send(&node, &(route.replace("/skep/", "") + "?other"), "").await.json().await.unwrap();
        assert_eq!(error["reasons"][0]["error"], format!("want only {}", names.join(" and ")), "{route}");
    }
}
