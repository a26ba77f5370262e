//! Skep's own ledgers, on small networks.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::MetadataExt;

use serde_json::{Value, json};
use skep_client::Contact;

use crate::support::{LOOPBACK, Net, Sandbox, assert_mentions, on, text, wait_until};

/// A log on node 0 of a testnet, with k = 4.
struct Log<'a> {
    net: Net<'a>,
    id: String,
    blocks: Vec<Vec<u8>>,
}

impl<'a> Log<'a> {
    fn new(sandbox: &'a Sandbox, nodes: usize, group_size: &str, sizes: &[usize]) -> Log<'a> {
        let net = sandbox.testnet(&format!("--nodes {nodes}"));
        let id = sandbox.line(&format!("ledger create --k 4 --group-size {group_size} {}", on(0)));
        let names: Vec<_> = (0..sizes.len()).map(|number| format!("block-{number}")).collect();
        let blocks = (0..).zip(names.iter().zip(sizes)).map(|(seed, (name, size))| sandbox.file(name, *size, seed));
        let log = Log { blocks: blocks.collect(), net, id };
        log.json(0, "append", &names.join(" "));
        log
    }

    fn command(&self, node: usize, verb: &str, rest: &str) -> String {
        format!("ledger {verb} {} {} {rest}", self.id, on(node)).trim_end().into()
    }

    fn json(&self, node: usize, verb: &str, rest: &str) -> Value {
        self.net.0.json(&self.command(node, verb, rest))
    }

    fn stdout(&self, node: usize, verb: &str, rest: &str) -> Vec<u8> {
        self.net.0.run(&self.command(node, verb, rest)).stdout
    }

    fn error(&self, node: usize, verb: &str, rest: &str) -> String {
        self.net.0.error(&self.command(node, verb, rest))
    }

    fn follow(&self, nodes: impl IntoIterator<Item = usize>, keep: usize) {
        for node in nodes {
            assert_eq!(self.json(node, "follow", &format!("--keep {keep} --wait"))["caught_up"], true);
        }
    }

    fn assert_readable(&self, node: usize) {
        for (height, block) in self.blocks.iter().enumerate() {
            assert!(self.stdout(node, "get", &height.to_string()) == *block, "block {height}");
        }
    }

    /// As the file system counts it, not as the node does.
    fn disk_bytes(&self, node: usize) -> u64 {
        let files = std::fs::read_dir(self.net.0.path(&format!("net/node-{node}/files/ledgers/{}", self.id)));
        files.into_iter().flatten().filter_map(|file| Some(file.ok()?.metadata().ok()?.blocks() * 512)).sum()
    }
}

#[test]
fn a_log_is_read_from_fragments_until_too_few_are_left() {
    let sandbox = Sandbox::new();
    let mut log = Log::new(&sandbox, 6, "8kB", &[30_000, 0, 100, 9000]);
    log.follow(1..=4, 2);
    log.blocks.push(b"from a pipe".into());
    let line = text(&sandbox.run_with_input(&log.command(0, "append", "-"), b"from a pipe").stdout);
    let hash = line.trim_end().strip_prefix("4 ").unwrap();
    for node in 1..=4 {
        wait_until("the new block arrives", || log.json(node, "status", "")["height"] == 4);
    }
    assert_mentions(&log.error(1, "append", "block-0"), &["only the node that made"]);

    log.net.kill(&[0]);
    log.assert_readable(5);
    let pasted = format!("ledger get \t0x{}\n 0X{} {}", log.id.to_uppercase(), hash.to_uppercase(), on(5));
    assert_eq!(sandbox.run(&pasted).stdout, b"from a pipe");
    let first = log.json(5, "get", "0 -o first");
    let last = log.json(5, "get", "4 -o last");
    assert_eq!((&first["decoded"], &last["decoded"], &last["hash"]), (&json!(true), &json!(false), &json!(hash)));
    assert!(sandbox.read("first") == log.blocks[0]);
    let verified = log.json(5, "verify", "");
    assert_eq!((&verified["blocks"], &verified["decoded_blocks"]), (&json!(5), &json!(4)));
    assert_mentions(&text(&log.stdout(1, "status", "")), &["8 reachable, 4 needed", "any 1 follower", "39.1 kB"]);
    assert_eq!(sandbox.json(&format!("ledger status {}", on(1)))["ledgers"][0]["reach"]["followers"], 4);
    assert_mentions(&log.error(5, "get", "5"), &["no block 5", "0 to 4"]);

    log.net.kill(&[1, 2, 3]);
    assert_mentions(&log.error(5, "get", "0 -o lost"), &["found 2", "4 are needed"]);
    assert_mentions(&log.error(5, "verify", ""), &["found 2", "4 are needed"]);
    assert!(!sandbox.path("lost").exists());
}

#[test]
fn a_failure_in_the_middle_of_a_block_has_its_text_and_leaves_no_file() {
    let sandbox = Sandbox::new();
    let log = Log::new(&sandbox, 1, "8kB", &[100_000]);
    let stream = sandbox.path(&format!("net/node-0/files/ledgers/{}/stream", log.id));
    let mut bytes = std::fs::read(&stream).unwrap();
    bytes[90_000] ^= 1;
    std::fs::write(&stream, bytes).unwrap();
    let before = sandbox.list(".");
    assert_mentions(&log.error(0, "get", "0 -o out"), &["too few fragments of group 11"]);
    assert_eq!(sandbox.list("."), before);
}

#[test]
fn a_follower_that_is_killed_midway_resumes_by_itself() {
    let sandbox = Sandbox::new();
    let log = Log::new(&sandbox, 2, "2kB", &[100_000; 8]);
    log.json(1, "follow", "--keep 4");
    wait_until("it has begun", || log.disk_bytes(1) > 0);
    // With the owner frozen it cannot finish before it is killed.
    let frozen = log.net.freeze(0);
    log.net.kill(&[1]);
    assert!(log.disk_bytes(1) < 800_000);
    drop(frozen);
    log.net.run("restart 1");
    wait_until("it has caught up", || log.json(1, "status", "")["caught_up"] == true);
    assert_eq!(log.json(1, "verify", "")["blocks"], 8);
    // This compares each of its fragments with the owner's whole copy.
    assert_eq!(log.json(0, "verify", "")["liars"], json!([]));
    assert_eq!(log.json(0, "status", "")["reach"]["fragments"], 8);
}

#[test]
fn liars_are_named_and_another_node_checks_the_evidence() {
    let sandbox = Sandbox::new();
    let log = Log::new(&sandbox, 7, "8kB", &[20_000, 5000, 20_000]);
    log.follow(1..=5, 2);
    let lie = |nodes| format!("testnet lie {nodes} --ledger {} --dir net", log.id);
    assert_mentions(&sandbox.error(&lie("1 0")), &["node 0 has no fragments"]);
    sandbox.run(&lie("2 4"));
    let members = log.net.kill(&[0]);
    let mut liars = [2, 4].map(|node| members[node].overlay.to_string());
    liars.sort();
    let named = |value: Value| -> Vec<String> {
        value["liars"].as_array().unwrap().iter().map(|liar| liar["overlay"].as_str().unwrap().into()).collect()
    };
    assert_eq!(named(log.json(6, "verify", "")), liars);
    log.assert_readable(6);
    assert_mentions(&log.error(6, "evidence", &members[1].overlay.to_string()), &["has not caught"]);

    let evidence = text(&log.stdout(6, "evidence", ""));
    let from_windows = format!("\u{feff}{}", evidence.replace('\n', "\r\n"));
    std::fs::write(sandbox.path("proof"), from_windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
        .unwrap();
    let checked = sandbox.run(&format!("ledger evidence --check proof {}", on(1)));
    assert_mentions(&text(&checked.stdout), &[&liars[0], &liars[1]]);
    assert_eq!(named(log.json(1, "status", "")), liars);
    let one = log.stdout(6, "evidence", &liars[1]);
    let checked = sandbox.run_with_input(&format!("ledger evidence --check - {}", on(3)), &one);
    assert!(text(&checked.stdout).contains(&liars[1]) && !text(&checked.stdout).contains(&liars[0]));

    let mut forged = one;
    let digit = forged.len() - 20;
    forged[digit] = if forged[digit] == b'0' { b'1' } else { b'0' };
    std::fs::write(sandbox.path("forged"), forged).unwrap();
    assert_mentions(&sandbox.error(&format!("ledger evidence --check forged {}", on(3))), &["did not sign"]);
}

#[test]
fn shrinking_gives_space_back_and_keeps_blocks_recoverable() {
    let sandbox = Sandbox::new();
    let log = Log::new(&sandbox, 3, "200kB", &[1_000_000, 1_000_000]);
    let way_out = format!("skep ledger shrink {} --keep 0 --force", log.id);
    assert_mentions(&sandbox.error(&format!("leave {}", on(0))), &[&way_out]);
    log.follow([1, 2], 2);
    log.follow([1, 2], 4);
    let whole = log.disk_bytes(1);
    assert!(whole > 2_000_000);
    assert_mentions(&log.error(1, "shrink", "--keep 1 --older-than 1h"), &["no more than"]);
    let freed = log.json(1, "shrink", "--keep 2")["freed_bytes"].as_u64().unwrap();
    let half = log.disk_bytes(1);
    assert!(freed >= 1_000_000 && half <= whole - 1_000_000, "{whole} {freed} {half}");
    log.json(1, "shrink", "--keep 1 --below 1");
    assert!(!cfg!(target_os = "linux") || log.disk_bytes(1) < half - 200_000);

    assert_eq!(log.json(0, "shrink", "--keep 0")["following"], false);
    assert_eq!(log.disk_bytes(0), 0);
    assert_mentions(&log.error(2, "shrink", "--keep 1"), &["unrecoverable", "--force"]);
    log.assert_readable(0);
    log.json(0, "follow", "--full --wait");
    log.json(0, "append", "block-0");
    log.json(0, "shrink", "--keep 0 --force");
    sandbox.run(&format!("leave {}", on(0)));
}

#[test]
fn a_failed_append_keeps_whole_blocks_only() {
    let sandbox = Sandbox::new();
    let (_node, api) = sandbox.start(LOOPBACK);
    assert_mentions(&sandbox.error("ledger create --k 129"), &["1 to 128"]);
    let id = sandbox.line("ledger create");
    let height = || sandbox.json(&format!("ledger status {id}"))["height"].clone();
    sandbox.file("good", 10, 1);
    assert_mentions(&sandbox.error(&format!("ledger append {id} good missing")), &["missing"]);
    assert_mentions(&sandbox.error(&format!("ledger append {id} good .")), &["directory"]);
    assert_eq!(height(), Value::Null);

    let token = Contact::read(&sandbox.path("node")).unwrap().token;
    let post = |query: &str, body: &[u8], announced: usize| {
        let mut socket = TcpStream::connect(api.trim_start_matches("http://")).unwrap();
        let head = format!(
            "POST /skep/ledgers/{id}/blocks{query} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {token}\r\n\
             Connection: close\r\nContent-Length: {announced}\r\n\r\n"
        );
        socket.write_all(&[head.as_bytes(), body].concat()).unwrap();
        socket
    };
    let reply = |mut socket: TcpStream| {
        let mut reply = String::new();
        socket.read_to_string(&mut reply).unwrap();
        reply
    };
    let one_and_a_half = b"\0\0\0\x01a\0\0\0\0\0\0\0\x09half";
    assert_mentions(&reply(post("", one_and_a_half, 17)), &["400 Bad", "\"added\":1", "in the middle"]);
    assert_mentions(&reply(post(&format!("?height=1&previous={id}"), one_and_a_half, 17)), &["409", "do not continue"]);
    assert_eq!(height(), 0);
    assert_eq!(sandbox.json(&format!("ledger append {id} good"))["blocks"][0]["height"], 1);

    // A client that dies must not take the whole blocks, or the right to append, with it.
    let stream = sandbox.path(&format!("node/files/ledgers/{id}/stream"));
    let length = stream.metadata().unwrap().len();
    let socket = post("", one_and_a_half, 1000);
    wait_until("the first block is written", || stream.metadata().unwrap().len() > length);
    drop(socket);
    assert_eq!(sandbox.json(&format!("ledger append {id} good"))["blocks"][0]["height"], 3);
    assert_eq!(sandbox.json(&format!("ledger verify {id}"))["bytes"], 22);
}

#[test]
fn a_killed_owner_appends_only_when_its_followers_have_answered_or_it_is_unlocked() {
    let sandbox = Sandbox::new();
    let log = Log::new(&sandbox, 3, "2kB", &[3000]);
    log.follow([1, 2], 4);
    // This puts both on the owner's record.
    log.json(0, "append", "block-0");
    log.net.kill(&[0, 2]);
    log.net.run("restart 0");
    assert_mentions(&log.error(0, "append", "block-0"), &["cannot be sure", "skep ledger unlock"]);
    assert_eq!(log.json(0, "unlock", ""), json!({ "unlocked": true }));
    assert_eq!(log.json(0, "append", "block-0")["blocks"][0]["height"], 2);
}
