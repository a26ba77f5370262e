//! `put` and `get` against a scripted server, for what a real node does too rarely to test.

use std::io::{BufRead, BufReader, Write};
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

    /// Reads a request, whose body must be one line or none, and returns it in lower case.
    fn accept(&self) -> (TcpStream, String) {
        let mut accepted = None;
        wait_until("a client connects", || {
            accepted = self.0.accept().ok();
            accepted.is_some()
        });
        let (stream, mut request) = (accepted.unwrap().0, String::new());
        stream.set_nonblocking(false).unwrap();
        let mut reader = BufReader::new(&stream);
        while !request.ends_with(if request.starts_with("POST") { "\r\n0\r\n\r\n" } else { "\r\n\r\n" }) {
            assert_ne!(reader.read_line(&mut request).unwrap(), 0);
        }
        (stream, request.to_lowercase())
    }

    fn answer(&self, status: u16, body: &str) -> String {
        let (mut stream, request) = self.accept();
        write!(stream, "HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}", body.len())
            .unwrap();
        request
    }
}

#[test]
fn an_interrupted_upload_is_sent_once_more_and_the_message_is_escaped() {
    let (sandbox, stub) = (Sandbox::new(), Stub::new());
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
    let (sandbox, stub) = (Sandbox::new(), Stub::new());
    let old = sandbox.file("out", 10, 1);
    for (ending, code) in [(None, 130), (Some(""), 1), (Some("0\r\n\r\n"), 1)] {
        let mut get = sandbox.spawn(&format!("get {} -o out {}", "1".repeat(64), stub.flag()));
        let (mut stream, _) = stub.accept();
        stream.write_all(PART_OF_A_FILE).unwrap();
        assert_eq!(sandbox.list(".").len(), 2, "the draft exists");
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
    let (sandbox, stub) = (Sandbox::new(), Stub::new());
    let mut check = sandbox.spawn(&format!("check {} {}", "1".repeat(64), stub.flag()));
    let (_unanswered, request) = stub.accept();
    assert_mentions(&request, &["get /skep/check/"]);
    assert_mentions(&stub.answer(200, "{}"), &["get /health"]);
    assert!(check.0.try_wait().unwrap().is_none());
    drop(stub.accept());
    assert_eq!(check.wait().code(), Some(1));
}
