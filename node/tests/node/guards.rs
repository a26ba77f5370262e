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
    let (get, post) = (&Method::GET, &Method::POST);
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
        ("host", "LocalHost:1633", 200),
        ("host", "[::1]:1633", 200),
        ("host", "nas.example:8080", 200),
        ("host", "other.example", 403),
        ("host", "localhost.other.example", 403),
        ("host", "192.0.2.1", 403),
        ("origin", &node.node.api_url(), 200),
        ("origin", "https://app.example", 200),
        ("origin", "http://app.example", 403),
        ("origin", "http://localhost:3000", 403),
        ("origin", "null", 403),
    ] {
        let response = node.get("/health", &[(name, value)]).await;
        let shared = response.headers().get("access-control-allow-origin").map(|origin| origin == value);
        assert_eq!(shared, (value == "https://app.example").then_some(true), "{value}");
        assert_eq!(response.status(), status, "{value}");
    }
    let preflight = [
        ("origin", "https://app.example"),
        ("access-control-request-method", "POST"),
        ("access-control-request-headers", "swarm-encrypt"),
    ];
    let response = node.send(Method::OPTIONS, "/bytes", &preflight).await;
    assert_eq!(response.status(), 204);
    assert_eq!(response.headers()["access-control-allow-headers"], "swarm-encrypt");
}
