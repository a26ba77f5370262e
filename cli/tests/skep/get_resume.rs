//! `skep get --resume`, through a relay that counts the node's bytes and can hold them back.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::{FileExt, symlink};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use rustix::process::Signal;
use serde_json::Value;

use crate::support::{LOOPBACK, Process, Sandbox, assert_mentions, text, wait_until};

const SIZE: usize = 4_000_000;
const BLOCK: u64 = 64 << 10;

/// What becomes of a connection once the relay has passed its limit.
#[derive(Clone, Copy, PartialEq)]
enum Then {
    Hold,
    Drop,
}

struct Relay {
    address: SocketAddr,
    passed: Arc<AtomicUsize>,
}

impl Relay {
    fn new(api: &str, limit: usize, then: Then) -> Relay {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Relay { address: listener.local_addr().unwrap(), passed: Arc::default() };
        let node = api.trim_start_matches("http://").to_owned();
        let passed = relay.passed.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let node = Arc::new(TcpStream::connect(&node).unwrap());
                let client = Arc::new(client);
                let ends = [client.clone(), node.clone()];
                thread::spawn(move || {
                    let _ = std::io::copy(&mut &*ends[0], &mut &*ends[1]);
                    ends[1].shutdown(Shutdown::Both)
                });
                let passed = passed.clone();
                thread::spawn(move || {
                    let mut buffer = [0; 16 << 10];
                    while let Ok(count @ 1..) = (&*node).read(&mut buffer) {
                        if passed.fetch_add(count, SeqCst) >= limit || (&*client).write_all(&buffer[..count]).is_err() {
                            break;
                        }
                    }
                    if then == Then::Drop {
                        let _ = client.shutdown(Shutdown::Both);
                    }
                });
            }
        });
        relay
    }
}

struct Setup {
    _node: Process,
    api: String,
    sandbox: Sandbox,
}

impl Setup {
    fn new() -> Setup {
        let sandbox = Sandbox::new();
        let (_node, api) = sandbox.start(LOOPBACK);
        Setup { _node, api, sandbox }
    }

    /// Runs `get` until the link drops after so many bytes.
    fn cut(&self, get: &str, bytes: usize) {
        let relay = Relay::new(&self.api, bytes, Then::Drop);
        let message = self.sandbox.error(&format!("get {get} --resume --api {}", relay.address));
        assert_mentions(&message, &["broke", "Run the same command"]);
    }

    /// Runs `get` to its end, and returns its result with the bytes that it `moved`.
    fn finish(&self, get: &str) -> Value {
        let relay = Relay::new(&self.api, usize::MAX, Then::Drop);
        let mut result = self.sandbox.json(&format!("get {get} --resume --api {}", relay.address));
        result["moved"] = relay.passed.load(SeqCst).into();
        result
    }

    fn assert_rest_only(&self, get: &str, size: usize) {
        let result = self.finish(get);
        assert!(result["moved"].as_u64().unwrap() <= size as u64 * 6 / 10, "{get}: {result}");
    }

    fn leftovers(&self) -> Vec<String> {
        self.sandbox.list(".").into_iter().filter(|name| name.contains("skep-")).collect()
    }
}

#[test]
fn a_kill_or_ctrl_c_at_the_half_costs_little_and_a_second_run_is_kept_out() {
    let setup = Setup::new();
    let sandbox = &setup.sandbox;
    let data = sandbox.file("in", SIZE, 1);
    let get = format!("{} -o out", sandbox.line("put in --level none"));
    for signal in [Signal::KILL, Signal::INT] {
        let old = sandbox.file("out", 10, 2);
        let relay = Relay::new(&setup.api, SIZE / 2, Then::Hold);
        let mut first = sandbox.spawn(&format!("get {get} --resume --api {}", relay.address));
        let kept = || sandbox.path("out.skep-part").metadata().map_or(0, |it| it.len());
        wait_until("half has come", || kept() > SIZE as u64 * 49 / 100);
        assert_mentions(&sandbox.error(&format!("get {get} --resume")), &["another `skep get --resume`"]);
        first.signal(signal);
        assert!(!first.wait().success());
        assert_eq!(sandbox.read("out"), old);
        setup.assert_rest_only(&get, SIZE);
        assert!(sandbox.read("out") == data && setup.leftovers().is_empty());
    }
}

#[test]
fn entries_ranges_and_encrypted_files_resume_and_no_key_is_written() {
    let setup = Setup::new();
    let sandbox = &setup.sandbox;
    fs::create_dir(sandbox.path("tree")).unwrap();
    let data = sandbox.file("tree/in", SIZE, 1);
    sandbox.file("tree/other", 10, 2);
    let file = sandbox.line("put tree/in --level none --encrypt");
    let folder = sandbox.line("put tree --level none --encrypt");
    for (wanted, range) in [
        (file.clone(), 0..SIZE),
        (format!("{folder}/in"), 0..SIZE),
        (format!("{file} --range 1001-3001000"), 1001..3_001_001),
        (format!("{folder}/in --range 777-"), 777..SIZE),
    ] {
        let get = format!("{wanted} -o out");
        setup.cut(&get, range.len() / 2);
        let sums = sandbox.read("out.skep-sums");
        let key = &wanted[64..128];
        assert!(!hex::encode(&sums).contains(key) && !text(&sums).contains(key));
        setup.assert_rest_only(&get, range.len());
        assert!(sandbox.read("out") == data[range] && setup.leftovers().is_empty());
    }
}

#[test]
fn a_partial_file_that_is_not_what_was_written_is_noticed() {
    let setup = Setup::new();
    let sandbox = &setup.sandbox;
    let data = sandbox.file("in", 1_000_000, 1);
    let get = format!("{} -o out", sandbox.line("put in --level none"));
    let open = |name| File::options().write(true).open(sandbox.path(name)).unwrap();
    let check = |found: &str, blocks: u64, damage: &dyn Fn()| {
        setup.cut(&get, 500_000);
        damage();
        let result = setup.finish(&get);
        assert_eq!(result["partial"], found);
        assert_eq!(result["resumed_bytes"], blocks * BLOCK);
        assert!(sandbox.read("out") == data && setup.leftovers().is_empty());
    };
    check("intact", 7, &|| {});
    check("changed", 2, &|| open("out.skep-part").write_all_at(&[!data[140_000]], 140_000).unwrap());
    check("changed", 3, &|| open("out.skep-part").set_len(200_000).unwrap());
    check("changed", 4, &|| open("out.skep-part").write_all_at(&[0; 200_000], 300_000).unwrap());
    check("changed", 7, &|| open("out.skep-part").set_len(2_000_000).unwrap());
    check("changed", 0, &|| fs::remove_file(sandbox.path("out.skep-part")).unwrap());
    check("intact", 1, &|| open("out.skep-sums").set_len(70).unwrap());
    check("other", 0, &|| open("out.skep-sums").write_all_at(&[0xff; 8], 8).unwrap());
    check("other", 0, &|| fs::remove_file(sandbox.path("out.skep-sums")).unwrap());

    let twin = sandbox.file("twin", 1_000_000, 2);
    for (other, bytes) in [(sandbox.line("put twin") + " -o out", &twin[..]), (format!("{get} --range 1-"), &data[1..])]
    {
        setup.cut(&get, 500_000);
        assert_eq!(setup.finish(&other)["partial"], "other");
        assert!(sandbox.read("out") == bytes);
    }

    // A reference that leads nowhere takes nothing away.
    check("intact", 7, &|| drop(sandbox.error(&format!("get {} -o out --raw --resume", "1".repeat(64)))));
}

#[test]
fn what_cannot_be_resumed_is_refused_and_leaves_nothing() {
    let setup = Setup::new();
    let sandbox = &setup.sandbox;
    let data = sandbox.file("in", 300_000, 1);
    let reference = sandbox.line("put in");
    for output in ["", " -o -", " -o /dev/stdout"] {
        assert_mentions(&sandbox.error(&format!("get {reference} --resume{output}")), &["standard output", "-o"]);
    }
    assert_mentions(&sandbox.error(&format!("get {reference} --resume -o /dev/null")), &["regular file"]);
    sandbox.error(&format!("get {} -o out --raw --resume", "1".repeat(64)));
    sandbox.error(&format!("get {reference} -o out --api {}", Relay::new(&setup.api, 100_000, Then::Drop).address));
    assert_eq!(sandbox.list("."), ["in", "node"]);

    symlink("in", sandbox.path("out.skep-part")).unwrap();
    assert_mentions(&sandbox.error(&format!("get {reference} --resume -o out")), &["in the way"]);
    assert!(sandbox.read("in") == data && setup.leftovers() == ["out.skep-part"]);

    let long = "n".repeat(255);
    sandbox.file("empty", 0, 1);
    setup.finish(&format!("{} -o {long}", sandbox.line("put empty")));
    assert!(sandbox.read(&long).is_empty());
}

#[test]
fn a_folder_resumes() {
    let setup = Setup::new();
    let sandbox = &setup.sandbox;
    fs::create_dir_all(sandbox.path("tree/sub")).unwrap();
    let names = ["a", "b", "sub/c", "sub/d"];
    let files =
        [0, 1, 2, 3].map(|at| sandbox.file(&format!("tree/{}", names[at]), [0, 10, 1_000_000, 3_000_000][at], 1));
    for (out, options) in [("plain", ""), ("secret", " --encrypt")] {
        let get = format!("{} -o {out}", sandbox.line(&format!("put tree --level none{options}")));
        setup.cut(&get, SIZE / 2);
        assert_eq!(sandbox.list(out), [".skep-resume"]);
        assert_mentions(&sandbox.error(&format!("get {get}")), &["--resume"]);
        setup.assert_rest_only(&get, SIZE);
        assert_eq!(sandbox.list(out), ["a", "b", "sub"]);
        assert!(names.map(|name| sandbox.read(&format!("{out}/{name}"))) == files);
        assert_mentions(&sandbox.error(&format!("get {get} --resume")), &["not empty"]);
        assert_eq!(sandbox.list(out), ["a", "b", "sub"]);
    }
}

#[test]
fn the_files_that_an_incomplete_run_placed_are_confirmed_and_not_replaced() {
    let setup = Setup::new();
    let sandbox = &setup.sandbox;
    fs::create_dir(sandbox.path("tree")).unwrap();
    let files = [1, 2, 3].map(|seed| sandbox.file(&format!("tree/{seed}"), 300_000, seed));
    let get = format!("{} -o out", sandbox.line("put tree"));
    setup.cut(&get, 200_000);
    fs::create_dir(sandbox.path("out/3")).unwrap();
    assert_mentions(&sandbox.error(&format!("get {get} --resume")), &["refused 3", "Run the same command"]);
    fs::remove_dir(sandbox.path("out/3")).unwrap();

    fs::write(sandbox.path("out/2"), "edited").unwrap();
    assert_mentions(&sandbox.error(&format!("get {get} --resume")), &["refused 2", "has changed", "--overwrite"]);
    assert_eq!(sandbox.read("out/2"), b"edited");
    assert_eq!(setup.finish(&format!("{get} --overwrite"))["resumed_bytes"], 900_000);
    assert_eq!(sandbox.list("out"), ["1", "2", "3"]);
    assert!([1, 2, 3].map(|name| sandbox.read(&format!("out/{name}"))) == files);
}
