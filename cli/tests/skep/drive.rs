//! `skep drive`, without the mount.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use crate::devices::pair;
use crate::support::{LOOPBACK, Process, Sandbox, assert_mentions, text, wait_until};

/// A device whose data directory is its name.
pub fn start(sandbox: &Sandbox, name: &str, options: &str) -> Process {
    sandbox.start(format!("{LOOPBACK} --data-dir {name} --device-name {name} {options}").trim_end()).0
}

pub fn start_paired<const N: usize>(sandbox: &Sandbox, names: [&str; N]) -> [Process; N] {
    let nodes = names.map(|name| start(sandbox, name, "--capacity 1GB --drive-cache 0"));
    names[1..].iter().for_each(|name| pair(sandbox, name, names[0]));
    let is_known = |device: &Value| device["online"] == true && device["capacity_bytes"].is_u64();
    for name in names {
        let known = || status(sandbox, name)["devices"].as_array().unwrap().iter().filter(|it| is_known(it)).count();
        wait_until("all devices have met", || known() == N);
    }
    nodes
}

pub fn status(sandbox: &Sandbox, device: &str) -> Value {
    sandbox.json(&format!("drive status --data-dir {device}"))
}

/// Makes `tree`, with every kind of thing that the drive keeps.
pub fn make_tree(sandbox: &Sandbox) {
    let top = sandbox.path("tree");
    fs::create_dir_all(top.join("sub/empty")).unwrap();
    sandbox.file("tree/sub/data", 300_000, 1);
    let names: [&[u8]; 8] =
        [b"a", b"A", "\u{e9}".as_bytes(), "e\u{301}".as_bytes(), b"\xff\xfe", b"50% +&=#?", b"\x1b[2J\n", b"run"];
    names.iter().for_each(|name| fs::write(top.join(OsStr::from_bytes(name)), name).unwrap());
    fs::write(top.join("nothing"), "").unwrap();
    fs::set_permissions(top.join("run"), Permissions::from_mode(0o750)).unwrap();
    File::open(top.join("a")).unwrap().set_modified(SystemTime::UNIX_EPOCH - Duration::new(5, 7)).unwrap();
    symlink("../../outside", top.join("sub/link")).unwrap();
}

/// Asserts that two folders have the same names, contents, modes and times.
#[track_caller]
pub fn assert_same_tree(one: &Path, other: &Path) {
    let one = describe(one);
    let other = describe(other);
    assert_eq!(Vec::from_iter(one.keys()), Vec::from_iter(other.keys()));
    assert!(one == other, "the contents differ");
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Entry {
    path: PathBuf,
    mode: u32,
    modified: SystemTime,
}

/// All that is under `top`, with its content.
fn describe(top: &Path) -> BTreeMap<Entry, Vec<u8>> {
    let mut found = BTreeMap::new();
    let mut waiting = vec![top.to_owned()];
    while let Some(path) = waiting.pop() {
        let metadata = path.symlink_metadata().unwrap();
        let content = if metadata.is_dir() {
            waiting.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
            Vec::new()
        } else if metadata.is_symlink() {
            path.read_link().unwrap().as_os_str().as_bytes().into()
        } else {
            fs::read(&path).unwrap()
        };
        let path = path.strip_prefix(top).unwrap().into();
        found.insert(Entry { path, mode: metadata.mode(), modified: metadata.modified().unwrap() }, content);
    }
    found
}

#[test]
fn a_folder_comes_back_as_it_was_put_even_after_a_kill() {
    let sandbox = Sandbox::new();
    let node = start(&sandbox, "node", "");
    make_tree(&sandbox);
    let put = sandbox.json("drive put tree");
    assert_eq!((&put["path"], &put["files"], &put["safe"]), (&json!("/tree"), &json!(11), &json!(false)));
    drop(node);
    let _node = start(&sandbox, "node", "");

    sandbox.run("drive get tree -o back");
    assert_same_tree(&sandbox.path("tree"), &sandbox.path("back"));
    assert_mentions(&sandbox.error("drive get tree -o back"), &["new or empty"]);
    assert_mentions(&sandbox.error("drive get tree"), &["is a folder", "-o DIR"]);
    assert_mentions(&sandbox.error("drive get tree/sub/link"), &["symbolic link"]);
    assert_eq!(sandbox.run("drive get tree/sub/data --range 5-9").stdout, sandbox.read("tree/sub/data")[5..10]);
    assert_mentions(&sandbox.error("drive get tree/sub/data --range 300000-"), &["300000 bytes"]);

    assert_eq!(text(&sandbox.run("drive ls /tree/sub/").stdout), "data\nempty/\nlink\n");
    let listing = text(&sandbox.run("drive ls -lR").stdout);
    assert_mentions(&listing, &["-rwxr-x---", "tree/sub/link -> ../../outside", r"tree/\xff\xfe", r"tree/\u{1b}[2J\n"]);
    assert_eq!(sandbox.json("drive ls tree/sub/data")["entries"][0]["size"], 300_000);
}

#[test]
fn files_are_moved_deleted_and_restored() {
    let sandbox = Sandbox::new();
    let _node = start(&sandbox, "node", "");
    let content = |path: &str| text(&sandbox.run(&format!("drive get {path}")).stdout);
    assert_mentions(&text(&sandbox.run_with_input("drive put - note", b"one").stdout), &["not yet safe", "pair"]);
    sandbox.run("drive mkdir a/b");
    assert_eq!(sandbox.json("drive mv note a/b")["path"], "/a/b/note");
    sandbox.run_with_input("drive put - a/b/note", b"two");
    let first = sandbox.json("drive trash a")["versions"][0].clone();
    assert_eq!((&first["path"], &first["author"]), (&json!("/a/b/note"), &json!("node")));

    assert_mentions(&sandbox.error("drive rm a"), &["/a is a folder", "-r"]);
    sandbox.run("drive rm -r a");
    assert_mentions(&sandbox.error("drive get a/b/note"), &["not on the drive", "trash"]);
    assert_eq!((sandbox.json("drive restore a")["restored"].as_u64(), &*content("a/b/note")), (Some(1), "two"));
    sandbox.run(&format!("drive restore a/b/note --version {}", first["version"].as_str().unwrap()));
    assert_eq!(content("a/b/note"), "one");
    sandbox.run("drive trash --empty");
    assert_eq!(sandbox.json("drive trash")["versions"], json!([]));

    for (command, phrase) in [
        ("restore a/b/note", "no such old version"),
        ("put - a", "has no name"),
        ("put missing", "cannot open"),
        ("mv a a/b", "into itself"),
        ("rm -r /", "top folder"),
        ("ls a/../a", "`..`"),
        ("keep a --off", "not kept"),
        ("set --tolerate 4", "0 to 3"),
        ("set --share stranger=1/2", "stranger"),
        ("status --wait", "this device only"),
        ("unmount", "not mounted"),
    ] {
        assert_mentions(&sandbox.error(&format!("drive {command}")), &[phrase]);
    }
    let status = sandbox.json("drive set --keep-old 2h --tolerate 2 --share node=100%");
    assert_eq!((&status["keep_old_secs"], &status["tolerate"]), (&json!(7200), &json!(2)));
    assert_eq!(status["devices"][0]["share_is_fixed"], true);
}

#[test]
fn a_put_that_does_not_fit_leaves_the_old_content() {
    let sandbox = Sandbox::new();
    let _node = start(&sandbox, "node", "--capacity 8MB");
    sandbox.run_with_input("drive put - file", b"old");
    sandbox.file("file", 20_000_000, 1);
    assert_mentions(&sandbox.error("drive put file"), &["/file", "no room", "--capacity"]);
    assert_eq!(sandbox.run("drive get file").stdout, b"old");
}

#[test]
fn three_devices_survive_one_loss_and_name_what_they_need_after_two() {
    let sandbox = Sandbox::new();
    let [a, b, _c] = start_paired(&sandbox, ["a", "b", "c"]);
    fs::create_dir(sandbox.path("in")).unwrap();
    let names = ["read", "kept", "lost"];
    let data: Vec<_> =
        (0..).zip(names).map(|(seed, name)| sandbox.file(&format!("in/{name}"), 600_000, seed)).collect();
    assert_eq!(sandbox.json("drive put in --wait --data-dir a")["safe"], true);
    let settled = sandbox.json("drive status --wait --data-dir c");
    assert_eq!((&settled["survives_devices"], &settled["files"]), (&json!(1), &json!(3)));
    let stored = settled["devices"][0]["stored_bytes"].as_u64().unwrap();
    assert!((900_000..1_100_000).contains(&stored), "{stored}");
    assert_eq!(sandbox.json("drive keep in/kept --wait --data-dir c")["missing_bytes"], 0);

    drop(a);
    assert!(sandbox.run("drive get in/read --data-dir c").stdout == data[0]);
    drop(b);
    wait_until("both are missed", || status(&sandbox, "c")["needed_devices"].as_array().unwrap().len() == 2);
    assert_mentions(&sandbox.error("drive get in/lost -o lost --data-dir c"), &["/in/lost", "start or reconnect"]);
    assert!(!sandbox.path("lost").exists());
    assert_mentions(&sandbox.error("drive get in -o out --data-dir c"), &["left out", "/in/lost"]);
    assert!(sandbox.read("out/kept") == data[1] && !sandbox.path("out/lost").exists());
    assert_mentions(
        &text(&sandbox.run("drive status --data-dir c").stdout),
        &["offline", "Cannot be read", "/in/lost"],
    );
}

#[test]
fn shares_that_are_fixed_too_small_are_named_as_the_cause() {
    let sandbox = Sandbox::new();
    let _nodes = start_paired(&sandbox, ["a", "b"]);
    sandbox.file("file", 600_000, 1);
    assert_eq!(sandbox.json("drive put file --wait --data-dir a")["safe"], true);
    let said = |command| text(&sandbox.run(&format!("drive {command} --data-dir a")).stdout);
    assert_mentions(&said("set --share a=2/3 --share b=2/3"), &["fixed shares are too small"]);
    wait_until("the shares have shrunk", || status(&sandbox, "a")["safe"] == false);
    assert_mentions(&said("status"), &["not yet safe", "fixed shares are too small"]);
    said("set --share a=auto --share b=auto");
    assert_mentions(&said("status --wait"), &["The drive is safe"]);
}
