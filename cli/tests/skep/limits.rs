//! A real node, with little memory, against input that is made to exhaust it.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};
use std::time::Duration;

use skep_coding::Chunk;

use crate::support::{LOOPBACK, Process, Sandbox, assert_mentions, text};

/// For its heap and its threads' stacks.
const DATA_KIB: u32 = 384 << 10;

fn start_capped(sandbox: &Sandbox) -> (Process, String) {
    let mut command = Command::new("/bin/sh");
    command.args(["-c", &format!("ulimit -d {DATA_KIB}; exec \"$0\" \"$@\""), env!("CARGO_BIN_EXE_skep")]);
    sandbox.prepare(&mut command, &format!("start --json --exit-with-stdin {LOOPBACK}"));
    let mut node = Process(command.env("RAYON_NUM_THREADS", "2").stdin(Stdio::piped()).spawn().unwrap());
    let address = node.json_line()["api"].as_str().unwrap().trim_start_matches("http://").to_owned();
    (node, address)
}

fn send(address: &str, head: &str, body: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    stream.write_all(&[head.as_bytes(), body].concat()).unwrap();
    stream
}

/// Uploads a chunk for each layer, which lists the one before 128 times, and returns the last one's address.
fn put_repeating(address: &str, layers: u32) -> String {
    let mut payload = vec![7; 4096];
    for layer in 0..=layers {
        let bytes = [&(4096 * 128u64.pow(layer)).to_le_bytes()[..], &payload].concat();
        let head = format!("POST /chunks HTTP/1.0\r\nContent-Length: {}\r\n\r\n", bytes.len());
        assert_mentions(&std::io::read_to_string(send(address, &head, &bytes)).unwrap(), &["201"]);
        payload = Chunk::content(bytes.into()).unwrap().address().as_bytes().repeat(128);
    }
    hex::encode(&payload[..32])
}

#[test]
fn a_few_chunks_that_expand_without_end_get_an_error() {
    let sandbox = Sandbox::new();
    let (_node, address) = start_capped(&sandbox);
    let petabytes = put_repeating(&address, 6);
    for command in ["get", "check", "repair"] {
        assert_mentions(&sandbox.error(&format!("{command} {petabytes}")), &["at most 256 TiB"]);
    }
    let terabytes = put_repeating(&address, 5);
    assert_mentions(&sandbox.error(&format!("get {terabytes} -o file")), &["140.7 TB, and the disk only"]);
    assert_eq!(sandbox.run(&format!("get {terabytes} --range 140000000000000-140000000000002")).stdout, [7; 3]);
    assert_eq!(sandbox.list(""), ["node"]);
}

#[test]
fn slow_clients_and_idle_strangers_keep_nobody_out() {
    let sandbox = Sandbox::new();
    let (_node, address) = start_capped(&sandbox);
    let endless = put_repeating(&address, 4);
    let peers = sandbox.json("status")["listen"][0].as_str().unwrap().rsplit('/').next().unwrap().to_owned();
    let mut held = Vec::new();
    held.extend((0..100).map(|_| send(&address, "GET /health HTTP/1.1\r\nHost: loc", b"")));
    held.extend((0..8).map(|_| send(&address, "POST /bytes HTTP/1.1\r\nContent-Length: 99999999999\r\n\r\n", b"x")));
    held.extend((0..300).map(|_| send(&format!("127.0.0.1:{peers}"), "", b"")));
    for _ in 0..16 {
        let mut unread = send(&address, &format!("GET /bytes/{endless} HTTP/1.1\r\n\r\n"), b"");
        unread.read_exact(&mut [0; 100_000]).unwrap();
        held.push(unread);
    }
    let _joiner = sandbox.start(&format!("{LOOPBACK} --data-dir other --join {}", sandbox.line("invite")));
    let data = sandbox.file("file", 1 << 20, 1);
    assert!(sandbox.run(&format!("get {}", sandbox.line("put file"))).stdout == data);
    let mut long = String::new();
    let _ =
        send(&address, &format!("GET / HTTP/1.1\r\nX: {}\r\n\r\n", "x".repeat(70_000)), b"").read_to_string(&mut long);
    assert_mentions(&text(long.as_bytes()), &["431"]);
}
