use std::net::TcpListener;

use reqwest::Method;
use skep_node::api::{Invite, NodeStatus, PeerList};
use skep_node::{Config, StartError, Ticket};
use tempfile::TempDir;

use crate::support::{TestNode, json, refusal, sample, until};

struct Pair {
    founder: TestNode,
    joiner: TestNode,
    ticket: Ticket,
}

async fn pair() -> Pair {
    let founder = TestNode::with(|config| config.copies = Some(2)).await;
    let invite: Invite = founder.control(Method::GET, "invite").await.json().await.unwrap();
    let ticket: Ticket = invite.ticket.parse().unwrap();
    let joiner = TestNode::with(|config| config.join = Some(ticket.clone())).await;
    until(async || founder.status().await["connected_peers"] == 1).await;
    Pair { founder, joiner, ticket }
}

#[tokio::test]
async fn a_node_that_joins_by_ticket_keeps_what_the_founder_uploads() {
    let Pair { founder, joiner, ticket } = pair().await;
    let data = sample(300_000);
    let status: NodeStatus = joiner.control(Method::GET, "status").await.json().await.unwrap();
    assert_eq!((status.peer.copies, status.peer.known_members), (2, 2));
    let list: PeerList = founder.control(Method::GET, "peers").await.json().await.unwrap();
    assert_eq!((list.peers[0].overlay, &list.peers[0].addresses), (joiner.node.overlay(), &status.listen));

    let path = founder.upload(&[], &data).await;
    founder.stop().await;
    // The ticket's address is dead by now.
    let joiner = TestNode::in_dir(joiner.stop().await, |config| config.join = Some(ticket)).await;
    assert_eq!(joiner.node.overlay(), status.peer.overlay);
    assert!(joiner.download(&path).await == data);
}

#[tokio::test]
async fn a_restarted_member_finds_its_peer_without_a_ticket() {
    let Pair { founder, joiner, .. } = pair().await;
    let founder = founder.stop().await;
    let joiner = joiner.stop().await;
    let founder = TestNode::in_dir(founder, |_| {}).await;
    let _joiner = TestNode::in_dir(joiner, |_| {}).await;
    until(async || founder.status().await["connected_peers"] == 1).await;
}

#[tokio::test]
async fn uploads_are_refused_until_a_dead_member_is_forgotten() {
    let Pair { founder, joiner, .. } = pair().await;
    let forget = format!("forget/{}", joiner.node.overlay());
    json(founder.control(Method::POST, &forget).await, 409).await;
    joiner.stop().await;
    until(async || founder.status().await["connected_peers"] == 0).await;
    json(founder.post("/bytes", &[("swarm-deferred-upload", "false")], b"precious").await, 503).await;
    json(founder.control(Method::POST, &forget).await, 200).await;
    founder.upload(&[("swarm-deferred-upload", "false")], b"precious").await;
}

#[tokio::test]
async fn a_ticket_or_copies_that_contradict_the_directory_are_refused() {
    let other = TestNode::start().await;
    let dir = TestNode::start().await.stop().await;
    let error = refusal(dir.path(), |config| config.join = Some(other.node.ticket())).await;
    assert!(matches!(error, StartError::OtherNetwork(_)), "{error}");
    let error = refusal(dir.path(), |config| config.copies = Some(1)).await;
    assert!(matches!(error, StartError::Copies { asked: 1, network: 3 }), "{error}");
}

#[tokio::test]
async fn a_start_that_fails_on_this_machine_adds_no_member() {
    let founder = TestNode::start().await;
    let dir = TempDir::new().unwrap();
    let ticket = Some(founder.node.ticket());
    let squatter = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken_port = |config: &mut Config| {
        config.join = ticket.clone();
        config.api = squatter.local_addr().ok();
    };
    let error = refusal(dir.path(), taken_port).await;
    assert!(matches!(error, StartError::ApiPortTaken(_)), "{error}");
    let other_copies = |config: &mut Config| {
        config.join = ticket;
        config.copies = Some(1);
    };
    let error = refusal(dir.path(), other_copies).await;
    assert!(matches!(error, StartError::Copies { .. }), "{error}");
    assert_eq!(founder.status().await["known_members"], 1);
}

#[tokio::test]
async fn after_a_failed_join_the_directory_can_still_join_or_found() {
    let founder = TestNode::start().await;
    let ticket = founder.node.ticket();
    let founder = founder.stop().await;
    let dirs = [TempDir::new().unwrap(), TempDir::new().unwrap()];
    for (dir, prefix) in dirs.iter().zip([None, "1".parse().ok()]) {
        let join = |config: &mut Config| {
            config.join = Some(ticket.clone());
            config.prefix = prefix;
        };
        let error = refusal(dir.path(), join).await;
        assert!(matches!(error, StartError::Join(_)), "{error}");
    }
    let [joiner, loner] = dirs;
    let founder = TestNode::in_dir(founder, |_| {}).await;
    let joiner = TestNode::in_dir(joiner, |config| config.join = Some(founder.node.ticket())).await;
    assert_eq!(joiner.status().await["known_members"], 2);
    let loner = TestNode::in_dir(loner, |_| {}).await;
    assert_ne!(loner.status().await["network_id"], founder.status().await["network_id"]);
}

/// What `/health`, `/readiness` and `/metrics` say of a node in trouble.
async fn assert_reports(node: &TestNode, reason: &str, metric: &str) {
    until(async || json(node.get("/health", &[]).await, 200).await["reason"] == reason).await;
    assert_eq!(json(node.get("/readiness", &[]).await, 400).await["reason"], reason);
    let metrics = node.get("/metrics", &[]).await.text().await.unwrap();
    assert!(metrics.contains("\nskep_in_sync 0\n") && metrics.contains(&format!("\n{metric} 1\n")), "{metrics}");
}

#[tokio::test]
async fn a_node_that_is_cut_off_says_so() {
    let Pair { founder, joiner, .. } = pair().await;
    let dir = joiner.stop().await;
    assert_reports(&founder, "cut off", "skep_cut_off").await;
    let _joiner = TestNode::in_dir(dir, |_| {}).await;
    until(async || founder.get("/readiness", &[]).await.status() == 200).await;
}

#[tokio::test]
async fn two_nodes_on_copies_of_one_directory_both_say_so() {
    let Pair { founder: _founder, joiner, .. } = pair().await;
    let dir = joiner.stop().await;
    let copy = TempDir::new().unwrap();
    let copied = std::process::Command::new("cp").arg("-a").arg(dir.path().join(".")).arg(copy.path()).status();
    assert!(copied.unwrap().success());
    for twin in &[TestNode::in_dir(dir, |_| {}).await, TestNode::in_dir(copy, |_| {}).await] {
        assert_reports(twin, "duplicate identity", "skep_duplicate_identity").await;
    }
}
