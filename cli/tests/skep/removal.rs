//! What `skep rm` refuses, and what it warns of.

use serde_json::Value;

use crate::support::{LOOPBACK, Sandbox, assert_mentions, on, text, wait_until};

#[test]
fn a_removal_that_no_peer_has_heard_says_so() {
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 2");
    let references = [1, 2].map(|seed| {
        sandbox.file("in", 100, seed);
        sandbox.line(&format!("put in {}", on(0)))
    });
    net.kill(&[1]);
    wait_until("the link ends", || net.statuses()[0].peer.connected_peers == 0);
    let output = sandbox.run(&format!("rm {} {}", references[0], on(0)));
    assert_mentions(&text(&output.stdout), &["on this node only"]);
    assert_mentions(&text(&output.stderr), &["no peer has heard", "leave this node running"]);
    assert_eq!(sandbox.json(&format!("rm {} {}", references[1], on(0)))["removed"][0]["heard"], false);
}

struct Published {
    data: Vec<u8>,
    reply: Value,
}

#[test]
fn a_feed_is_removed_from_its_end_and_a_publication_fills_a_gap() {
    let sandbox = Sandbox::new();
    let _node = sandbox.start(LOOPBACK);
    let publish =
        |seed| Published { data: sandbox.file("in", 9000, seed), reply: sandbox.json("feed publish news in") };
    let update = |index: u64| {
        let listing = sandbox.json("ls");
        let is_it = |upload: &&Value| upload["name"] == format!("feed news #{index}");
        listing["uploads"].as_array().unwrap().iter().find(is_it).unwrap()["reference"].as_str().unwrap().to_owned()
    };
    let published = [0, 1, 2].map(publish);
    let read = format!("feed read {} news", published[0].reply["owner"].as_str().unwrap());
    assert_mentions(&sandbox.error(&format!("rm {}", update(1))), &["update 1", "latest is 2", "--force"]);
    sandbox.run(&format!("rm --force {} {}", update(1), published[2].reply["reference"].as_str().unwrap()));
    assert!(sandbox.run(&read).stdout == published[2].data);

    let Published { data: newest, reply } = publish(3);
    assert_eq!(reply["index"], 3);
    assert!(sandbox.run(&format!("{read} --index 1")).stdout == newest);
    sandbox.run(&format!("rm {}", [0, 2, 1, 3].map(update).join(" ")));
    assert_mentions(&sandbox.error(&read), &["no updates"]);
}
