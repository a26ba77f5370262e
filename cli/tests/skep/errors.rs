//! Each common mistake gets its own message.

use std::net::{Ipv4Addr, SocketAddrV4, TcpListener};

use rustix::net::{AddressFamily, SocketType, bind, getsockname, socket};
use serde_json::Value;

use crate::support::{LOOPBACK, Sandbox, assert_mentions};

#[test]
fn a_mistyped_or_unknown_reference() {
    let sandbox = Sandbox::new();
    assert_mentions(&sandbox.error("get abc123"), &["mistyped", "64 hex digits", "skep put"]);
    assert_mentions(&sandbox.error(&format!("get {}O", "0".repeat(63))), &["mistyped", "character 64"]);
    let _node = sandbox.start(LOOPBACK);
    assert_mentions(&sandbox.error(&format!("get {} -o out", "1".repeat(64))), &["the whole file", "reference"]);
    assert_eq!(sandbox.list("."), ["node"]);
}

#[test]
fn a_node_that_is_not_running() {
    let sandbox = Sandbox::new();
    assert_mentions(&sandbox.error("status"), &["running", "skep start"]);
    drop(sandbox.start(LOOPBACK));
    let error: Value = serde_json::from_str(&sandbox.error("status --json")).unwrap();
    assert_mentions(error["error"].as_str().unwrap(), &["running", "skep start"]);

    // Bound but not listening, so the port is ours and refuses.
    let socket = socket(AddressFamily::INET, SocketType::STREAM, None).unwrap();
    bind(&socket, &SocketAddrV4::new(Ipv4Addr::LOCALHOST, 0)).unwrap();
    let address = SocketAddrV4::try_from(getsockname(&socket).unwrap()).unwrap().to_string();
    assert_mentions(&sandbox.error(&format!("put - --api {address}")), &["no node is running", &address, "skep start"]);
}

#[test]
fn a_taken_port() {
    let sandbox = Sandbox::new();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    let api = sandbox.error(&format!("start --api 127.0.0.1:{port} --listen /ip4/127.0.0.1/tcp/0"));
    assert_mentions(&api, &[&port, "in use", "--api"]);
    let listen = sandbox.error(&format!("start --api 127.0.0.1:0 --listen /ip4/127.0.0.1/tcp/{port}"));
    assert_mentions(&listen, &[&port, "in use", "--listen"]);
}

#[test]
fn a_data_directory_in_use() {
    let sandbox = Sandbox::new();
    let _node = sandbox.start(LOOPBACK);
    assert_mentions(&sandbox.error(&format!("start {LOOPBACK}")), &["in use", "--data-dir"]);
    assert_eq!(sandbox.json("status")["ready"], true);
}

#[test]
fn a_wrong_ticket() {
    let sandbox = Sandbox::new();
    let _founder = sandbox.start(LOOPBACK);
    let ticket = sandbox.line("invite");
    let cut = &ticket[..ticket.len() - 5];
    let message = sandbox.error(&format!("start --data-dir guest --join {cut} {LOOPBACK}"));
    assert_mentions(&message, &["ticket", "skep invite"]);
    assert!(!message.contains(cut), "the secret was printed");

    drop(sandbox.start(&format!("--data-dir other {LOOPBACK}")));
    let message = sandbox.error(&format!("start --data-dir other --join {ticket} {LOOPBACK}"));
    assert_mentions(&message, &["network", "--data-dir"]);
}

#[test]
fn an_input_that_is_not_a_file() {
    let sandbox = Sandbox::new();
    for command in ["put", "hash"] {
        assert_mentions(&sandbox.error(&format!("{command} .")), &["has no files"]);
        assert_mentions(&sandbox.error(&format!("{command} a\u{1b}[2Jb")), &["cannot open", r"a\u{1b}[2Jb"]);
    }
}
