//! `skep feed`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::Value;

use crate::support::{LOOPBACK, Sandbox, assert_mentions, on, text};

/// The Ethereum address of the key 1.
const OWNER: &str = "0x7E5F4552091A69125d5DfCb7b8C2659029395Bdf";

fn write_key(sandbox: &Sandbox) {
    fs::write(sandbox.path("key"), format!("{:064x}\n", 1)).unwrap();
}

#[test]
fn every_kind_of_update_is_read_at_once_from_another_node() {
    let sandbox = Sandbox::new();
    let _net = sandbox.testnet("--nodes 4");
    write_key(&sandbox);
    let publish = |what: &str| sandbox.json(&format!("feed publish news {what} --key key {}", on(0)));
    let read = format!("feed read {OWNER} news {}", on(3));
    let info = || sandbox.json(&format!("feed info {OWNER} news {}", on(2)));
    let manifest = info()["manifest"].as_str().unwrap().to_owned();
    assert_eq!(info()["index"], Value::Null);
    assert_mentions(&sandbox.error(&read), &["no updates"]);

    let mut published = Vec::new();
    for (index, size) in [0, 5, 40, 72, 4096, 600_000].into_iter().enumerate() {
        published.push(sandbox.file("in", size, 1));
        assert_eq!((&publish("in")["index"], &info()["index"]), (&index.into(), &index.into()));
        assert!(sandbox.run(&read).stdout == published[index], "{size}");
        assert!(sandbox.run(&format!("get {manifest} {}", on(1))).stdout == published[index], "{size}");
    }
    for options in ["", " --encrypt"] {
        let data = sandbox.file("in", 9000, 2);
        publish(&format!("--reference {}", sandbox.line(&format!("put in {}{options}", on(1)))));
        assert!(sandbox.run(&read).stdout == data);
    }
    fs::create_dir(sandbox.path("site")).unwrap();
    let files = ["site/a", "site/b"].map(|name| sandbox.file(name, 10, 3));
    assert_eq!(publish("site")["manifest"], manifest);
    assert_eq!(sandbox.json(&format!("{read} -o out"))["index"], 8);
    assert_eq!([sandbox.read("out/a"), sandbox.read("out/b")], files);
    assert_eq!(sandbox.run(&format!("get {manifest}/b {}", on(1))).stdout, files[1]);
    assert_eq!(sandbox.run(&format!("{read} --index 1")).stdout, published[1]);
    assert_mentions(&sandbox.error(&format!("{read} --index 9")), &["no update 9"]);
    let nowhere = format!("feed publish news --reference {} --key key {}", "1".repeat(64), on(0));
    assert_mentions(&sandbox.error(&nowhere), &["cannot publish", "not found"]);
}

#[test]
fn the_default_key_is_made_once_and_kept_private() {
    let sandbox = Sandbox::new();
    let (_node, api) = sandbox.start(LOOPBACK);
    assert_mentions(&sandbox.error(&format!("feed publish t - --api {api} --data-dir unused")), &["--key"]);
    assert!(!sandbox.path("unused").exists());
    assert_mentions(&text(&sandbox.run_with_input("feed publish t -", b"first").stderr), &["Made the key"]);
    assert_eq!(fs::metadata(sandbox.path("node/feed.key")).unwrap().permissions().mode() & 0o777, 0o600);
    let second = sandbox.json("feed publish t -");
    assert_eq!(second["index"], 1);
    let [owner, topic] = ["owner", "topic"].map(|field| second[field].as_str().unwrap());
    assert_eq!(sandbox.run(&format!("feed read {owner} {topic} --index 0")).stdout, b"first");
    assert_mentions(&sandbox.error("feed publish t - --key missing"), &["cannot read the key file"]);
}

#[test]
fn writers_that_share_a_key_file_each_get_an_index_of_their_own() {
    let sandbox = Sandbox::new();
    let _net = sandbox.testnet("--nodes 4");
    write_key(&sandbox);
    let files = [0, 1, 2, 3].map(|writer| sandbox.file(&format!("in{writer}"), 100, writer));
    let mut writers =
        [0, 1, 2, 3].map(|it| sandbox.spawn(&format!("feed publish t in{it} --key key --json {}", on(it))));
    let indices = writers.each_mut().map(|writer| writer.json_line()["index"].as_u64().unwrap());
    for (index, file) in indices.into_iter().zip(files) {
        for node in 0..4 {
            let read = sandbox.run(&format!("feed read {OWNER} t --index {index} {}", on(node)));
            assert!(read.stdout == file, "node {node} has another update {index}, of {indices:?}");
        }
    }
}

#[test]
fn a_feed_whose_holders_are_down_is_not_called_empty() {
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 4 --copies 1 --cache 0 --grace 1h");
    write_key(&sandbox);
    net.kill(&[1, 2, 3]);
    // Only the feeds whose first update would be on the last node are known to be empty.
    let outputs =
        (0..8).map(|topic| sandbox.command(&format!("feed info {OWNER} {topic} {}", on(0))).output().unwrap());
    let (topic, output) = outputs.enumerate().find(|(_, output)| !output.status.success()).unwrap();
    assert_mentions(&text(&output.stderr), &["cannot tell", "unsure"]);
    assert_mentions(&sandbox.error(&format!("feed read {OWNER} {topic} {}", on(0))), &["unsure"]);
    assert_mentions(&sandbox.error(&format!("feed read {OWNER} {topic} --index 0 {}", on(0))), &["cannot read"]);
}
