//! `put`, `get` and `hash` on a network of one, and that node's life.

use std::fs::{self, Permissions};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;
use skep_coding::{Level, Splitter};

use crate::support::{LOOPBACK, Sandbox, assert_mentions};

#[test]
fn put_and_hash_agree_and_get_returns_the_file() {
    let sandbox = Sandbox::new();
    let _node = sandbox.start(LOOPBACK);
    for (size, level) in [(0, "medium"), (1, "paranoid"), (4097, "none"), (600_000, "strong"), (1_500_000, "insane")] {
        let data = sandbox.file("in", size, 1);
        let reference = sandbox.line(&format!("put in --level {level}"));
        assert_eq!(sandbox.line(&format!("hash in --level {level}")), reference);
        assert!(sandbox.run(&format!("get {reference}")).stdout == data);
        let report = sandbox.json(&format!("get {reference} -o out"));
        assert!(sandbox.read("out") == data);
        assert_eq!((&report["size"], &report["chunks_rebuilt"]), (&size.into(), &0.into()));
    }
    assert_eq!(sandbox.list("."), ["in", "node", "out"]);
}

#[test]
fn hash_does_not_depend_on_where_its_blocks_end() {
    let sandbox = Sandbox::new();
    for size in [8 << 20, (16 << 20) + 1] {
        let data = sandbox.file("in", size, 2);
        let mut splitter = Splitter::new(Level::Medium, None);
        splitter.write(&data).unwrap();
        let expected = format!("{}\n", splitter.finish().unwrap().reference);
        assert_eq!(sandbox.run_with_input("hash -", &data).stdout, expected.as_bytes());
    }
}

#[test]
fn standard_input_ranges_and_encryption_work_with_only_a_url() {
    let sandbox = Sandbox::new();
    let (_node, api) = sandbox.start(&format!("--data-dir elsewhere {LOOPBACK}"));
    let data = sandbox.file("in", 1_000_000, 3);
    for (flags, digits) in [("", 64), (" --encrypt", 128)] {
        let printed = sandbox.run_with_input(&format!("--api {api} put -{flags}"), &data).stdout;
        let reference = String::from_utf8(printed).unwrap().trim_end().to_owned();
        assert_eq!(reference.len(), digits);
        let ranges =
            [("0-", 0..1_000_000), ("0-0", 0..1), ("4095-8192", 4095..8193), ("999990-5000000", 999_990..1_000_000)];
        for (range, bytes) in ranges {
            let output = sandbox.run(&format!("get {reference} --range {range} --api {api} --json"));
            assert!(output.stdout == data[bytes.clone()], "{range}");
            assert_eq!(serde_json::from_slice::<Value>(&output.stderr).unwrap()["size"], bytes.len());
        }
        assert_mentions(&sandbox.error(&format!("get {reference} --range 1000000- --api {api}")), &["range"]);
    }
    assert_mentions(&sandbox.error(&format!("status --api {api}")), &["--token"]);
}

#[test]
fn get_respects_what_is_already_at_its_target() {
    let sandbox = Sandbox::new();
    let _node = sandbox.start(LOOPBACK);
    let data = sandbox.file("in", 300_000, 4);
    let reference = sandbox.line("put in");

    sandbox.file("private", 10, 5);
    fs::set_permissions(sandbox.path("private"), Permissions::from_mode(0o600)).unwrap();
    std::os::unix::fs::symlink("private", sandbox.path("link")).unwrap();
    sandbox.run(&format!("get {reference} -o link"));
    assert!(sandbox.read("private") == data && sandbox.path("link").is_symlink());
    assert_eq!(sandbox.path("private").metadata().unwrap().permissions().mode() & 0o777, 0o600);

    assert!(Command::new("mkfifo").arg(sandbox.path("fifo")).status().unwrap().success());
    let mut get = sandbox.spawn(&format!("get {reference} -o fifo"));
    assert!(sandbox.read("fifo") == data && get.wait().success());
    assert!(sandbox.path("fifo").metadata().unwrap().file_type().is_fifo());

    assert_mentions(&sandbox.error(&format!("get {reference} -o node")), &["names a directory"]);
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let sandbox = Sandbox::new();
    let _node = sandbox.start(LOOPBACK);
    sandbox.file("in", 300_000, 6);
    for arguments in ["status".into(), "hash in".into(), format!("get {}", sandbox.line("put in"))] {
        let (_, writer) = std::io::pipe().unwrap();
        let output = sandbox.command(&arguments).stdout(writer).output().unwrap();
        assert_eq!((output.status.code(), String::from_utf8(output.stderr).unwrap()), (Some(141), String::new()));
    }
}

#[test]
fn a_node_stops_cleanly_and_resumes_with_flags_over_its_config() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("skep.toml"), "copies = 2\ncapacity = \"1GB\"\n").unwrap();
    let arguments = format!("--config skep.toml --capacity 2GB {LOOPBACK}");
    let (mut node, _) = sandbox.start(&arguments);
    let status = sandbox.json("status");
    assert_eq!((&status["copies"], &status["store"]["capacity_bytes"]), (&2.into(), &2_000_000_000.into()));
    let data = sandbox.file("in", 100_000, 7);
    let reference = sandbox.line("put in");
    sandbox.run("stop");
    assert!(node.wait().success());

    for signal in [Signal::INT, Signal::TERM] {
        let (mut node, _) = sandbox.start(&arguments);
        assert_eq!(sandbox.json("status")["overlay"], status["overlay"]);
        assert!(sandbox.run(&format!("get {reference}")).stdout == data);
        node.signal(signal);
        assert!(node.wait().success());
    }
}

#[test]
fn an_invited_node_is_a_peer_until_it_is_dead_and_forgotten() {
    let sandbox = Sandbox::new();
    let _founder = sandbox.start(LOOPBACK);
    let guest = sandbox.start(&format!("--data-dir guest --join {} {LOOPBACK}", sandbox.line("invite")));
    let overlay = sandbox.json("status --data-dir guest")["overlay"].as_str().unwrap().to_owned();
    assert_eq!(sandbox.json("peers")["peers"][0]["overlay"], overlay);
    sandbox.error(&format!("forget {overlay}"));

    drop(guest);
    crate::support::wait_until("the death is noticed", || sandbox.json("status")["connected_peers"] == 0);
    sandbox.run(&format!("forget {overlay}"));
    assert_eq!(sandbox.json("status")["known_members"], 1);
}
