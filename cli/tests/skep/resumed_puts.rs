//! `skep put --resume`.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};

use rustix::process::Signal;

use crate::support::*;

/// More than two steps of an upload.
const PASSED_BYTES: u64 = 9_000_000;

fn accept(listener: &TcpListener) -> TcpStream {
    listener.set_nonblocking(true).unwrap();
    let mut accepted = None;
    wait_until("a client connects", || {
        accepted = listener.accept().ok();
        accepted.is_some()
    });
    let (stream, _) = accepted.unwrap();
    stream.set_nonblocking(false).unwrap();
    stream
}

/// Runs a put over a link that goes dead partway, and sends it `signal` once the node has stored that part. Returns
/// what it printed, and the node's end of the link, still open.
fn cut_short(sandbox: &Sandbox, api: &str, put: &str, signal: Signal) -> (String, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut process = sandbox.spawn(&format!("{put} --api {}", listener.local_addr().unwrap()));
    let node_address = api.trim_start_matches("http://");
    let mut client = accept(&listener);
    read_head(&client);
    answer(&mut client, 200, "[]");
    let client = accept(&listener);
    let mut client = BufReader::new(client);
    let mut node = TcpStream::connect(node_address).unwrap();
    for line in client.by_ref().lines().map(Result::unwrap) {
        let line = if line.starts_with("host:") { format!("host: {node_address}") } else { line };
        write!(node, "{line}\r\n").unwrap();
        if line.is_empty() {
            break;
        }
    }
    std::io::copy(&mut client.by_ref().take(PASSED_BYTES), &mut node).unwrap();
    wait_until("two steps are stored", || sandbox.json("ls")["suspended"][0]["chunks"].as_u64() > Some(1500));
    process.signal(signal);
    assert!(!process.wait().success());
    (std::io::read_to_string(process.0.stderr.take().unwrap()).unwrap(), node)
}

fn read_head(client: &TcpStream) {
    assert!(BufReader::new(client).lines().any(|line| line.unwrap().is_empty()));
}

fn answer(client: &mut TcpStream, status: u16, body: &str) {
    write!(client, "HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}", body.len()).unwrap();
    client.shutdown(Shutdown::Write).unwrap();
}

#[test]
fn a_put_goes_on_after_ctrl_c_and_a_kill_of_the_node() {
    let sandbox = Sandbox::new();
    let (node, api) = sandbox.start(LOOPBACK);
    let data = sandbox.file("big", 12_000_000, 1);
    let (said, _link) = cut_short(&sandbox, &api, "put big --resume --encrypt", Signal::INT);
    assert_mentions(&said, &["Run the same command again"]);
    drop(node);
    let _node = sandbox.start(LOOPBACK);
    assert_mentions(&text(&sandbox.run("ls").stderr), &["Unfinished: big", "7d", "skep rm "]);

    let stored = sandbox.json("put ./big --resume --encrypt");
    assert_eq!((&stored["resumed"], &stored["changed"]), (&true.into(), &false.into()));
    assert!(stored["chunks_reused"].as_u64() > Some(1500), "{stored}");
    assert!(sandbox.run(&format!("get {}", stored["reference"].as_str().unwrap())).stdout == data);
    assert_eq!(sandbox.json("ls").get("suspended"), None);
}

#[test]
fn a_folder_that_changed_while_the_link_was_dead_is_stored_as_it_is_now() {
    let sandbox = Sandbox::new();
    let (_node, api) = sandbox.start(LOOPBACK);
    std::fs::create_dir(sandbox.path("folder")).unwrap();
    sandbox.file("folder/a", 10_000_000, 1);
    sandbox.file("folder/b", 1000, 2);
    let _link = cut_short(&sandbox, &api, "put folder --resume", Signal::KILL);
    // In the part that the node never saw, and with the same size and time.
    let modified = sandbox.path("folder/b").metadata().unwrap().modified().unwrap();
    sandbox.file("folder/b", 1000, 3);
    std::fs::File::open(sandbox.path("folder/b")).unwrap().set_modified(modified).unwrap();

    let output = sandbox.run("put folder --resume");
    assert_mentions(&text(&output.stderr), &["have changed since the interrupted run", "Resumed: ", "there already"]);
    assert_eq!(text(&output.stdout).trim(), sandbox.line("hash folder"));
}

#[test]
fn what_cannot_be_resumed_is_refused() {
    let sandbox = Sandbox::new();
    for stream in ["-", "/dev/null"] {
        assert_mentions(&sandbox.error(&format!("put {stream} --resume")), &["standard input", "leave out --resume"]);
    }
    sandbox.file("small", 10, 1);
    let old_node = TcpListener::bind("127.0.0.1:0").unwrap();
    let put = format!("put small --resume --api {}", old_node.local_addr().unwrap());
    std::thread::scope(|scope| {
        let put = scope.spawn(|| sandbox.error(&put));
        let mut client = accept(&old_node);
        read_head(&client);
        answer(&mut client, 404, r#"{"code":404,"message":"Not Found"}"#);
        assert_mentions(&put.join().unwrap(), &["older release", "cannot resume"]);
    });
}

#[test]
fn a_file_that_is_written_to_meanwhile_fails_the_upload_by_name() {
    let sandbox = Sandbox::new();
    let (node, api) = sandbox.start(LOOPBACK);
    std::fs::create_dir(sandbox.path("folder")).unwrap();
    for path in ["folder/data", "folder"] {
        // More than the sockets hold, so the stopped node keeps the upload from its end.
        sandbox.file("folder/data", 40_000_000, 1);
        node.signal(Signal::STOP);
        let put = sandbox.command(&format!("put {path} --api {api}")).spawn().unwrap();
        wait_until("it has begun to read", || {
            let counts = std::fs::read_to_string(format!("/proc/{}/io", put.id())).unwrap();
            counts.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() > 500_000
        });
        std::fs::File::options().write(true).open(sandbox.path("folder/data")).unwrap().write_all(b"edit").unwrap();
        node.signal(Signal::CONT);
        let output = put.wait_with_output().unwrap();
        assert_eq!((output.status.code(), &output.stdout[..]), (Some(1), &b""[..]));
        assert_mentions(&text(&output.stderr), &["data", "changed while it was being read"]);
    }
}
