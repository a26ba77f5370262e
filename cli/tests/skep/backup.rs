//! `skep backup` and `skep restore`, and starts that must not replace what they find.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::Value;

use crate::support::{LOOPBACK, Process, Sandbox, assert_mentions, on, text, wait_until};

fn stop(sandbox: &Sandbox, mut node: Process) {
    sandbox.run("stop");
    node.wait();
}

fn copy(sandbox: &Sandbox, names: &[&str], to: &str) {
    fs::create_dir(sandbox.path(to)).unwrap();
    for name in names {
        fs::copy(sandbox.path(&format!("node/{name}")), sandbox.path(&format!("{to}/{name}"))).unwrap();
    }
}

#[test]
fn a_restored_node_lists_and_removes_its_uploads_from_before_and_after_the_backup() {
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 3");
    let ticket = sandbox.line(&format!("invite {}", on(0)));
    let node = sandbox.start(&format!("{LOOPBACK} --join {ticket}")).0;
    let overlay = sandbox.json("status")["overlay"].clone();
    sandbox.file("early", 1000, 1);
    let late_bytes = sandbox.file("late", 300_000, 2);
    let early = sandbox.line("put early");
    let owner = sandbox.json("feed publish news early")["owner"].clone();
    sandbox.run("backup saved");
    let late = sandbox.line("put late --encrypt");
    let saved = sandbox.path("saved").metadata().unwrap();
    assert!(saved.len() < 10_000 && saved.permissions().mode() & 0o777 == 0o600, "{saved:?}");
    drop(node);
    fs::remove_dir_all(sandbox.path("node")).unwrap();

    sandbox.run("restore saved");
    let _node = sandbox.start("--api 127.0.0.1:0");
    assert_eq!(sandbox.json("status")["overlay"], overlay);
    assert_mentions(&text(&sandbox.run("ls").stdout), &["early", &early, "late", &late]);
    assert!(sandbox.run(&format!("get {late}")).stdout == late_bytes);
    let published = sandbox.json("feed publish news early");
    assert_eq!((&published["owner"], &published["index"]), (&owner, &1.into()));
    let before = net.stored();
    sandbox.run(&format!("rm {late}"));
    wait_until("its space is freed", || net.stored() < before / 2);
    assert_mentions(&sandbox.error(&format!("get {late} {}", on(1))), &["not found"]);
}

#[test]
fn a_backup_replaces_only_its_own_kind_and_a_restore_nothing_that_can_be_read() {
    let sandbox = Sandbox::new();
    assert_mentions(&sandbox.error("backup saved"), &["there is no node"]);
    assert!(!sandbox.path("node").exists());
    let node = sandbox.start(LOOPBACK).0;
    let data = sandbox.file("in", 1000, 1);
    let reference = sandbox.line("put in");
    stop(&sandbox, node);
    sandbox.run("backup saved");
    sandbox.run("backup saved");
    assert_mentions(&sandbox.error("backup in"), &["no backup of this node"]);
    assert_mentions(&sandbox.error("restore saved"), &["holds this node already"]);
    drop(sandbox.start(&format!("{LOOPBACK} --data-dir other")));
    assert_mentions(&sandbox.error("restore saved --data-dir other"), &["holds another node"]);
    assert_mentions(&sandbox.error("backup saved --data-dir other"), &["no backup of this node"]);

    fs::write(sandbox.path("node/identity.json"), "{").unwrap();
    fs::remove_file(sandbox.path("node/notebook.redb")).unwrap();
    assert_mentions(&sandbox.error(&format!("start {LOOPBACK}")), &["identity.json", "skep restore"]);
    sandbox.run("restore saved");
    assert_eq!(sandbox.read("node/identity.json.damaged-1"), b"{");
    let _node = sandbox.start(LOOPBACK);
    assert_mentions(&text(&sandbox.run("ls").stdout), &[&reference]);
    assert_eq!(sandbox.run(&format!("get {reference}")).stdout, data);
}

#[test]
fn a_damaged_backup_is_refused_and_one_that_an_editor_saved_is_not() {
    let sandbox = Sandbox::new();
    let _node = sandbox.start(LOOPBACK);
    let saved = text(&sandbox.run("backup -").stdout);
    for (broken, cause) in [
        (saved[..saved.len() - 20].to_owned(), "cut short"),
        (saved.replace("\"copies\": 3", "\"copies\": 2"), "checksum"),
        (saved.replace("skep-backup 1", "skep-backup 2"), "does not read"),
        (String::new(), "not a file that `skep backup` wrote"),
    ] {
        fs::write(sandbox.path("broken"), broken).unwrap();
        assert_mentions(&sandbox.error("restore broken --data-dir new"), &[cause]);
        assert!(!sandbox.path("new").exists());
    }
    let windows = format!("\u{feff}{}", saved.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    sandbox.run_with_input("restore - --data-dir new", &utf16);
    assert_eq!(sandbox.read("new/identity.json"), sandbox.read("node/identity.json"));
}

#[test]
fn a_backup_to_standard_output_gives_the_same_warnings_on_standard_error() {
    let sandbox = Sandbox::new();
    // A network of one, whose uploads are older than notes.
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/skep-0.1.0.tar.gz");
    assert!(Command::new("tar").args(["-xzf", archive]).current_dir(sandbox.path("")).status().unwrap().success());
    let warnings = sandbox.json("backup saved")["warnings"].clone();

    let piped = sandbox.run("backup -");
    assert_mentions(
        &text(&piped.stderr),
        &["warning: the backup names no other member", "warning: some uploads have no note"],
    );
    assert_eq!(piped.stdout, sandbox.read("saved"));

    let piped = sandbox.run("backup - --json");
    assert_eq!(serde_json::from_slice::<Value>(&piped.stderr).unwrap()["warnings"], warnings);
    assert_eq!(piped.stdout, sandbox.read("saved"));
}

#[test]
fn a_start_never_replaces_an_identity_or_a_notebook() {
    let sandbox = Sandbox::new();
    let _net = sandbox.testnet("--nodes 1");
    let ticket = sandbox.line(&format!("invite {}", on(0)));
    let node = sandbox.start(&format!("{LOOPBACK} --join {ticket}")).0;
    sandbox.file("in", 1000, 1);
    let reference = sandbox.line("put in");
    stop(&sandbox, node);

    copy(&sandbox, &["identity.json", "notebook.redb"], "copied");
    copy(&sandbox, &["version", "notebook.redb"], "nameless");
    copy(&sandbox, &["version", "identity.json", "network.json"], "forgetful");
    let refusal = |dir: &str| sandbox.error(&format!("start {LOOPBACK} --data-dir {dir}"));
    assert_mentions(&refusal("copied"), &["will not be replaced", "--join"]);
    assert_mentions(&refusal("nameless"), &["identity.json", "missing"]);
    assert_mentions(&refusal("forgetful"), &["notebook.redb is missing", "--new-notebook"]);
    assert_eq!(sandbox.read("nameless/notebook.redb"), sandbox.read("node/notebook.redb"));
    for (dir, flags) in [("copied", ""), ("forgetful", " --new-notebook")] {
        let _node = sandbox.start(&format!("{LOOPBACK} --data-dir {dir} --join {ticket}{flags}"));
        assert_mentions(&text(&sandbox.run(&format!("ls --data-dir {dir}")).stdout), &[&reference]);
    }
}

#[test]
fn an_empty_mount_point_is_left_empty_where_a_node_is_required() {
    let sandbox = Sandbox::new();
    fs::create_dir(sandbox.path("node")).unwrap();
    for dir in ["node", "node/below"] {
        let message = sandbox.error(&format!("start {LOOPBACK} --require-existing --data-dir {dir}"));
        assert_mentions(&message, &["there is no node", "mount"]);
    }
    assert_eq!(sandbox.list("node"), [""; 0]);
    drop(sandbox.start(LOOPBACK));
    drop(sandbox.start(&format!("{LOOPBACK} --require-existing")));
}

#[test]
fn no_feed_key_is_lost_to_a_later_backup_or_to_a_restore() {
    let sandbox = Sandbox::new();
    let node = sandbox.start(LOOPBACK).0;
    sandbox.file("in", 10, 1);
    sandbox.run("feed publish news in");
    assert_mentions(&text(&sandbox.run("backup saved").stderr), &["no other member"]);
    let key = sandbox.read("node/feed.key");
    fs::remove_file(sandbox.path("node/feed.key")).unwrap();
    assert_mentions(&sandbox.error("backup saved"), &["feed key", "skep restore"]);
    sandbox.run("feed publish news in");
    assert_mentions(&sandbox.error("backup saved"), &["feed key"]);
    let later_key = sandbox.read("node/feed.key");
    stop(&sandbox, node);
    assert_mentions(&text(&sandbox.run("restore saved").stderr), &["feed.key.restored"]);
    assert_eq!((sandbox.read("node/feed.key"), sandbox.read("node/feed.key.restored")), (later_key, key));
}
