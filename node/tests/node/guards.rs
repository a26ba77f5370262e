use reqwest::Method;
use skep_node::Contact;

use crate::support::{PATIENCE, TestNode, UNKNOWN, json};

#[tokio::test]
async fn skeps_own_routes_need_the_token_and_bees_do_not() {
    let node = TestNode::start().await;
    assert_eq!(json(node.get("/health", &[]).await, 200).await["status"], "ok");
    assert_eq!(json(node.get("/readiness", &[]).await, 200).await["status"], "ready");

    let token = Contact::read(node.dir.path()).unwrap().token;
    let forget = format!("forget/{UNKNOWN}");
    let get = &Method::GET;
    let post = &Method::POST;
    let [check, repair, remove] = ["check", "repair", "uploads"].map(|route| format!("{route}/{UNKNOWN}"));
    let routes = [
        (get, "status", 200),
        (get, "peers", 200),
        (get, "invite", 200),
        (post, &forget, 404),
        (get, &check, 200),
        (post, &repair, 404),
        (get, "uploads", 200),
        (&Method::DELETE, &remove, 404),
        (post, "stop", 200),
        (post, "leave", 200),
    ];
    for (method, route, status) in routes {
        let path = format!("/skep/{route}");
        json(node.send(method.clone(), &path, &[]).await, 401).await;
        for wrong in ["Bearer ".to_owned(), format!("Bearer {}", &token[1..]), format!("Basic {token}")] {
            json(node.send(method.clone(), &path, &[("authorization", &wrong)]).await, 401).await;
        }
        json(node.control(method.clone(), route).await, status).await;
    }
    tokio::time::timeout(PATIENCE, node.node.stop_requested()).await.unwrap();
}

#[tokio::test]
async fn foreign_hosts_and_origins_are_refused_unless_listed() {
    let node = TestNode::with(|config| {
        config.allowed_hosts = vec!["nas.example".into()];
        config.allowed_origins = vec!["https://app.example/".into()];
    })
    .await;
    for (name, value, status) in [
        ("host", "LocalHost:1633", 204),
        ("host", "[::1]:1633", 204),
        ("host", "nas.example:8080", 204),
        ("host", "other.example", 403),
        ("host", "localhost.other.example", 403),
        ("host", "192.0.2.1", 403),
        ("origin", &node.node.api_url(), 204),
        ("origin", "https://app.example", 204),
        ("origin", "http://app.example", 403),
        ("origin", "http://localhost:3000", 403),
        ("origin", "null", 403),
    ] {
        let response = node.send(Method::DELETE, "/tags/1", &[(name, value)]).await;
        let shared = response.headers().get("access-control-allow-origin").map(|origin| origin == value);
        assert_eq!(shared, (value == "https://app.example").then_some(true), "{value}");
        assert_eq!(response.status(), status, "{value}");
    }
    let foreign = ("origin", "https://other.example");
    for (method, status) in [(Method::GET, 200), (Method::OPTIONS, 204)] {
        let response = node.send(method, "/health", &[foreign]).await;
        assert_eq!(response.status(), status);
        assert!(!response.headers().keys().any(|name| name.as_str().starts_with("access-control")));
    }
    json(node.get("/chunks/stream", &[foreign, ("upgrade", "websocket")]).await, 403).await;
    json(node.get("/health", &[("host", "other.example")]).await, 403).await;
    let upload = node.post("/bytes", &[("origin", "https://app.example")], b"x").await;
    assert!(upload.headers()["access-control-expose-headers"].to_str().unwrap().contains("Swarm-Tag"));

    let preflight = [
        ("origin", "https://app.example"),
        ("access-control-request-method", "POST"),
        ("access-control-request-headers", "swarm-encrypt"),
    ];
    let response = node.send(Method::OPTIONS, "/bytes", &preflight).await;
    assert_eq!(response.status(), 204);
    assert_eq!(response.headers()["access-control-allow-headers"], "swarm-encrypt");
    assert_eq!(response.headers()["allow"], "POST");
}

#[tokio::test]
async fn what_is_not_supported_is_refused_with_a_reason() {
    let node = TestNode::start().await;
    let act = [("swarm-act", "true")];
    let soc = format!("/soc/{}/{UNKNOWN}", &UNKNOWN[..40]);
    for path in ["/bytes", "/v1/bzz", "/chunks", &soc, "/tags", &format!("/pins/{UNKNOWN}")] {
        json(node.post(path, &act, b"\x01\0\0\0\0\0\0\0x").await, 501).await;
    }
    for route in ["bytes", "bzz", "chunks", "stewardship"] {
        json(node.get(&format!("/{route}/{UNKNOWN}"), &act).await, 501).await;
    }
    json(node.get("/chunks/stream", &act).await, 501).await;
    assert_eq!(node.status().await["store"]["chunks"], 0);
    for (method, path, status, reason) in [
        (Method::POST, "/grantee", 501, "access control"),
        (Method::POST, "/pss/send/a/b", 501, "PSS"),
        (Method::GET, "/gsoc/subscribe/a", 501, "GSOC"),
        (Method::GET, "/chequebook/balance", 403, "blockchain"),
        (Method::DELETE, "/stake", 403, "blockchain"),
    ] {
        let error = json(node.send(method, path, &[]).await, status).await;
        assert!(error["message"].as_str().unwrap().contains(reason), "{error}");
    }
}
