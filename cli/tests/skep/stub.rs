//! Commands against a scripted server, for what a real node does too rarely to test.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use rustix::process::Signal;

use crate::support::{Sandbox, assert_mentions, wait_until};

const PART_OF_A_FILE: &[u8] = b"HTTP/1.1 200 OK\r\nSkep-Length: 9\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n";

struct Stub(TcpListener);

impl Stub {
    fn new() -> Stub {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Stub(listener)
    }

    fn flag(&self) -> String {
        format!("--api {}", self.0.local_addr().unwrap())
    }

    /// Reads a request, and returns it in lower case, with its body if that is chunked, when it must be text.
    fn accept(&self) -> (TcpStream, String) {
        let mut accepted = None;
        wait_until("a client connects", || {
            accepted = self.0.accept().ok();
            accepted.is_some()
        });
        let stream = accepted.unwrap().0;
        let mut request = String::new();
        stream.set_nonblocking(false).unwrap();
        let mut reader = BufReader::new(&stream);
        while !request.ends_with(if request.contains("chunked") { "\r\n0\r\n\r\n" } else { "\r\n\r\n" }) {
            assert_ne!(reader.read_line(&mut request).unwrap(), 0);
        }
        let length = request.lines().find_map(|line| line.strip_prefix("content-length: "));
        reader.read_exact(&mut vec![0; length.map_or(0, |length| length.parse().unwrap())]).unwrap();
        (stream, request.to_lowercase())
    }

    fn answer(&self, status: u16, body: &str) -> String {
        let (mut stream, request) = self.accept();
        write!(
            stream,
            "HTTP/1.1 {status} X\r\nConnection: close\r\nSkep-Length: 0\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        )
        .unwrap();
        request
    }
}

#[test]
fn an_interrupted_upload_is_sent_once_more_and_the_message_is_escaped() {
    let sandbox = Sandbox::new();
    let stub = Stub::new();
    std::fs::write(sandbox.path("é.txt"), "content").unwrap();
    std::thread::scope(|scope| {
        let put = scope.spawn(|| sandbox.error(&format!("put é.txt {}", stub.flag())));
        for message in ["first", r"second\u001b[2J"] {
            let request = stub.answer(502, &format!(r#"{{"code":502,"message":"{message}"}}"#));
            assert_mentions(&request, &["swarm-deferred-upload: false", "skep-name: %c3%a9.txt", "\r\ncontent\r\n"]);
        }
        assert_mentions(&put.join().unwrap(), &[r"error: second\u{1b}[2J"]);
    });
}

#[test]
fn a_download_that_is_cut_off_keeps_the_old_file() {
    let sandbox = Sandbox::new();
    let stub = Stub::new();
    let old = sandbox.file("out", 10, 1);
    for (ending, code) in [(None, 130), (Some(""), 1), (Some("0\r\n\r\n"), 1)] {
        let mut get = sandbox.spawn(&format!("get {} -o out {}", "1".repeat(64), stub.flag()));
        let (mut stream, _) = stub.accept();
        stream.write_all(PART_OF_A_FILE).unwrap();
        wait_until("the draft exists", || sandbox.list(".").len() == 2);
        match ending {
            None => get.signal(Signal::INT),
            Some(ending) => {
                stream.write_all(ending.as_bytes()).unwrap();
                drop(stream);
            }
        }
        assert_eq!(get.wait().code(), Some(code));
        assert_eq!((sandbox.list("."), sandbox.read("out")), (vec!["out".into()], old.clone()));
    }
}

#[test]
fn a_long_check_is_waited_for_until_the_node_is_gone() {
    let sandbox = Sandbox::new();
    let stub = Stub::new();
    let mut check = sandbox.spawn(&format!("check {} {}", "1".repeat(64), stub.flag()));
    let (_unanswered, request) = stub.accept();
    assert_mentions(&request, &["get /skep/check/"]);
    assert_mentions(&stub.answer(200, "{}"), &["get /health"]);
    assert!(check.0.try_wait().unwrap().is_none());
    // On a poor link, one miss is not the end.
    for _ in 0..3 {
        drop(stub.accept());
    }
    assert_eq!(check.wait().code(), Some(1));
}

#[test]
fn a_node_of_the_first_release_is_read_with_a_trailer_and_behind_a_proxy_without() {
    let sandbox = Sandbox::new();
    let stub = Stub::new();
    let get = || sandbox.spawn(&format!("get {} --raw -o out --json {}", "1".repeat(64), stub.flag()));
    let outcome = r#"{"chunks_requested":7,"chunks_rebuilt":0,"root_from_replica":false}"#;
    let mut direct = get();
    let rest = format!("5\r\n more\r\n0\r\nSkep-Outcome: {outcome}\r\n\r\n");
    stub.accept().0.write_all(&[PART_OF_A_FILE, rest.as_bytes()].concat()).unwrap();
    assert_eq!(direct.json_line()["chunks_requested"], 7);
    assert_eq!(sandbox.read("out"), b"half more");

    for (body, code) in [("cut", 1), ("whole", 0)] {
        let mut proxied = get();
        stub.answer(400, r#"{"code":400,"message":"invalid header params"}"#);
        let (mut stream, request) = stub.accept();
        assert!(!request.contains("skep-report"));
        write!(stream, "HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n{body}").unwrap();
        drop(stream);
        assert_eq!(proxied.wait().code(), Some(code));
    }
    assert_eq!(sandbox.read("out"), b"whole");
}

#[test]
fn a_framed_download_that_a_proxy_ends_in_good_order_but_early_fails() {
    let sandbox = Sandbox::new();
    let stub = Stub::new();
    let mut get = sandbox.spawn(&format!("get {} --raw -o out {}", "1".repeat(64), stub.flag()));
    let reply = b"HTTP/1.0 200 OK\r\nSkep-Framed: true\r\nSkep-Length: 9\r\n\r\n\0\0\0\x04half";
    stub.accept().0.write_all(reply).unwrap();
    assert_eq!(get.wait().code(), Some(1));
    assert!(sandbox.list(".").is_empty());
}

/// Linux would end the connection after the 30 s that the HTTP library asks for by default.
#[test]
fn an_upload_outlasts_a_node_that_takes_nothing_for_a_while() {
    let sandbox = Sandbox::new();
    let stub = Stub::new();
    std::fs::File::create(sandbox.path("in")).unwrap().set_len(1 << 30).unwrap();
    let mut put = sandbox.spawn(&format!("put in {}", stub.flag()));
    // Nothing is read. After a minute comes a second connection, for the node's health.
    let mut connections = Vec::new();
    wait_until("the node is asked whether it lives", || {
        assert!(put.0.try_wait().unwrap().is_none(), "the upload was given up");
        connections.extend(stub.0.accept());
        connections.len() == 2
    });
}

#[test]
fn a_taken_index_is_passed_over_but_a_doubt_stops_the_writer() {
    let sandbox = Sandbox::new();
    let stub = Stub::new();
    let reference = "1".repeat(64);
    std::fs::write(sandbox.path("key"), &reference).unwrap();
    let stored = format!(r#"{{"reference":"{reference}","size":0,"chunks":2,"copies":1,"pending":false}}"#);
    let answer = |status, route| {
        let refusal = format!(r#"{{"code":{status},"message":"no"}}"#);
        assert_mentions(&stub.answer(status, if status < 400 { &stored } else { &refusal }), &[route]);
    };
    let begin = || {
        let publish =
            sandbox.spawn(&format!("feed publish t --reference {reference} --key key --json {}", stub.flag()));
        for (status, route) in [(200, "get /bytes/"), (404, "get /chunks/"), (201, "post /feeds/")] {
            answer(status, route);
        }
        publish
    };
    let mut publish = begin();
    for status in [409, 409, 201] {
        answer(404, "get /feeds/");
        answer(status, "post /soc/");
    }
    // An earlier index that is in doubt is not taken for a gap.
    (0..2).for_each(|_| answer(503, "get /chunks/"));
    assert_eq!(publish.json_line()["index"], 2);

    let mut publish = begin();
    answer(503, "get /feeds/");
    assert_eq!(publish.wait().code(), Some(1));
    assert!(stub.0.accept().is_err(), "it wrote nothing");
}
