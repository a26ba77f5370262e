//! `skep device`, on nodes that each have a network of their own.

use std::io::Write;

use serde_json::Value;

use crate::support::{LOOPBACK, Process, Sandbox, assert_mentions, text, wait_until};

/// A node whose data directory and name are both `name`.
pub fn start_device(sandbox: &Sandbox, name: &str) -> Process {
    sandbox.start(&format!("{LOOPBACK} --data-dir {name} --device-name {name}")).0
}

/// Pairs the nodes in two data directories.
pub fn pair(sandbox: &Sandbox, asker: &str, asked: &str) {
    pair_at(sandbox, asker, asked, &first_address(sandbox, asked));
}

pub fn pair_at(sandbox: &Sandbox, asker: &str, asked: &str, address: &str) {
    let mut sides = compare_at(sandbox, asker, asked, address);
    sides.iter_mut().for_each(|side| say(side, "y"));
    for side in &mut sides {
        assert_eq!((side.json_line()["paired"].as_bool(), side.wait().code()), (Some(true), Some(0)));
    }
}

fn first_address(sandbox: &Sandbox, dir: &str) -> String {
    list(sandbox, dir)["addresses"][0].as_str().unwrap().to_owned()
}

fn compare(sandbox: &Sandbox, asker: &str, asked: &str) -> [Process; 2] {
    compare_at(sandbox, asker, asked, &first_address(sandbox, asked))
}

/// Both commands, once they show the same digits.
fn compare_at(sandbox: &Sandbox, asker: &str, asked: &str, address: &str) -> [Process; 2] {
    let commands = [format!("{address} --data-dir {asker}"), format!("--data-dir {asked}")];
    let mut sides = commands.map(|arguments| sandbox.spawn(&format!("device pair --json {arguments}")));
    let [here, there] = sides.each_mut().map(|side| side.json_line()["digits"].as_str().unwrap().to_owned());
    assert_eq!((here.len(), here), (6, there));
    sides
}

fn say(side: &mut Process, answer: &str) {
    writeln!(side.0.stdin.as_mut().unwrap(), "{answer}").unwrap();
}

fn list(sandbox: &Sandbox, dir: &str) -> Value {
    sandbox.json(&format!("device list --data-dir {dir}"))
}

fn online(sandbox: &Sandbox, dir: &str) -> Vec<String> {
    let paired = list(sandbox, dir)["paired"].as_array().unwrap().clone();
    paired
        .iter()
        .filter(|device| device["online"] == true)
        .map(|device| device["name"].as_str().unwrap().into())
        .collect()
}

#[test]
fn devices_pair_by_address_reconnect_and_unpair() {
    let sandbox = Sandbox::new();
    let [_a, _b, c] = ["a", "b", "c"].map(|name| start_device(&sandbox, name));

    let [mut willing, mut refusing] = compare(&sandbox, "a", "b");
    say(&mut willing, "y");
    say(&mut refusing, "n");
    assert_mentions(willing.json_line()["error"].as_str().unwrap(), &["refused on the other device"]);
    assert_eq!((willing.wait().code(), refusing.wait().code()), (Some(1), Some(1)));
    let [killed, mut waiting] = compare(&sandbox, "a", "b");
    drop(killed);
    assert_mentions(waiting.json_line()["error"].as_str().unwrap(), &["refused on the other device"]);

    let address = list(&sandbox, "b")["addresses"][0].as_str().unwrap().replace("/ip4/", "").replace("/tcp/", ":");
    let mut asking = sandbox.spawn(&format!("device pair {address} --data-dir a"));
    wait_until("the request is listed", || list(&sandbox, "b")["requests"][0]["name"] == "a");
    assert_mentions(
        &sandbox.error("device pair a --expect 000000 --data-dir b"),
        &["not 000000", "nothing was paired"],
    );
    assert_eq!(asking.wait().code(), Some(1));
    assert!(["a", "b"].iter().all(|dir| list(&sandbox, dir)["paired"] == Value::Array(Vec::new())));

    pair(&sandbox, "a", "b");
    pair(&sandbox, "c", "b");
    wait_until("the third meets the first", || online(&sandbox, "a") == ["b", "c"]);
    drop(c);
    wait_until("it is missed", || online(&sandbox, "a") == ["b"]);
    let _c = start_device(&sandbox, "c");
    wait_until("it is back", || online(&sandbox, "c") == ["a", "b"]);

    sandbox.run("device unpair c --data-dir a");
    wait_until("all know", || online(&sandbox, "b") == ["a"] && list(&sandbox, "c")["shut_out_by"].is_string());
    assert_mentions(&text(&sandbox.run("device list --data-dir c").stdout), &["was unpaired"]);

    assert_mentions(&sandbox.error("device unpair c --data-dir a"), &["no device named \"c\"", "skep device list"]);
    assert_mentions(&sandbox.error("device pair 127.0.0.1 --data-dir a"), &["is not an address"]);
    assert_mentions(&sandbox.error(&format!("start {LOOPBACK} --device-name a/b")), &["try \"a_b\""]);
}

#[test]
fn unpairing_a_device_that_files_depend_on_needs_force() {
    let sandbox = Sandbox::new();
    let [_a, _b, c] = crate::drive::start_paired(&sandbox, ["a", "b", "c"]);
    sandbox.file("f", 1 << 20, 1);
    sandbox.run("drive put f --data-dir b");
    wait_until("it has its share", || {
        let (_, status) = sandbox.verdict("drive status --data-dir a");
        status["files"] == 1 && status["safe"] == true && status["settled"] == true
    });
    drop(c);
    wait_until("it is missed", || online(&sandbox, "a") == ["b"]);
    for name in ["a", "b"] {
        assert_mentions(&sandbox.error(&format!("device unpair {name} --data-dir a")), &["read 1 of", "--force"]);
    }
    sandbox.run("device unpair b --force --data-dir a");
    assert_eq!(list(&sandbox, "a")["paired"].as_array().unwrap().len(), 1);
}
