//! `put`, `hash`, `get` and `ls` of folders.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixListener;
use std::path::Path;

use serde_json::{Value, json};
use skep_coding::Reference;
use skep_coding::manifest::Builder;

use crate::support::{LOOPBACK, Sandbox, assert_mentions, on, text};

type Tree = BTreeMap<Vec<u8>, Vec<u8>>;

fn tree<const N: usize>(files: [(&str, &str); N]) -> Tree {
    files.into_iter().map(|(path, content)| (path.into(), content.into())).collect()
}

fn write<'a>(dir: &Path, files: impl IntoIterator<Item = (&'a Vec<u8>, &'a Vec<u8>)>) {
    for (path, content) in files {
        let path = dir.join(OsStr::from_bytes(path));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }
}

/// Links are left out.
fn read(dir: &Path) -> Tree {
    let mut files = Tree::new();
    for entry in fs::read_dir(dir).unwrap().map(Result::unwrap) {
        let name = entry.file_name().as_bytes().to_vec();
        let kind = entry.file_type().unwrap();
        if kind.is_dir() {
            let inside = read(&entry.path());
            assert!(!inside.is_empty(), "{:?} is left empty", entry.path());
            files.extend(inside.into_iter().map(|(path, data)| ([&name[..], b"/", &path].concat(), data)));
        } else if kind.is_file() {
            files.insert(name, fs::read(entry.path()).unwrap());
        }
    }
    files
}

fn awkward() -> Tree {
    let mut files = tree([("index.html", "<p>"), ("a/b.CSS", "b"), ("a.js", ""), ("ab/c", "c"), ("a/d/e.png", "e")]);
    let deep = format!("{}end", "directory/".repeat(60));
    let names = ["a b %41 #?.txt", "🐝/é", "\u{1b}[2J\nx", "back\\slash", " edge ", "...", &deep];
    files.extend(names.map(|name| (name.into(), name.into())));
    files.extend([100, 101, 255].map(|length| (vec![b'n'; length], vec![1; length + 411])));
    files.insert(b"long.bin".into(), (0..700_000u32).map(|index| (index % 251) as u8).collect());
    if cfg!(target_os = "linux") {
        files.insert(b"latin-\xe9".into(), b"not UTF-8".into());
        files.insert(vec![0xe9; 101], b"long, and not UTF-8 from its first byte".into());
    }
    files
}

/// Stores a manifest that `put` would never make.
fn forge(sandbox: &Sandbox, entries: &[(&str, Reference)]) -> Reference {
    let mut builder = Builder::default();
    for (path, reference) in entries {
        builder.insert(path.as_bytes(), Some(*reference), &[]).unwrap();
    }
    let mut saving = builder.save();
    loop {
        let reference = put(sandbox, &saving.next_node([0; 32]).unwrap());
        if saving.stored(reference) {
            return reference;
        }
    }
}

fn put(sandbox: &Sandbox, data: &[u8]) -> Reference {
    text(&sandbox.run_with_input("put -", data).stdout).trim().parse().unwrap()
}

fn paths(list: &Value) -> Vec<&str> {
    list.as_array().unwrap().iter().map(|item| item["path"].as_str().unwrap()).collect()
}

#[test]
fn the_same_files_give_one_reference_with_or_without_a_node() {
    let sandbox = Sandbox::new();
    let files = awkward();
    let _node = sandbox.start(LOOPBACK);
    write(&sandbox.path("one"), &files);
    write(&sandbox.path("two"), files.iter().rev());
    fs::set_permissions(sandbox.path("two/a.js"), Permissions::from_mode(0o700)).unwrap();
    let options = ["", " --no-index", " --index c", " --error 🐝/é", " --level none", " --no-index --error a.js"];
    let mut references = options.map(|options| {
        let reference = sandbox.line(&format!("put one{options}"));
        assert_eq!(sandbox.line(&format!("hash two/{options}")), reference, "{options}");
        reference
    });
    assert_eq!(sandbox.line("put two --index index.html"), references[0]);
    assert_mentions(&text(&sandbox.run("ls").stdout), &["one/"]);
    assert_mentions(&text(&sandbox.run(&format!("check {}", references[0])).stdout), &["healthy", "folder"]);
    references.sort();
    assert!(references.windows(2).all(|pair| pair[0] != pair[1]));
    assert_mentions(&sandbox.error("put one --index missing.html"), &["missing.html", "no file"]);
    assert_mentions(&sandbox.error("put one --index a/b.CSS"), &["no folder"]);
    assert_mentions(&sandbox.error("put one --error b.CSS"), &["b.CSS", "no file"]);
    assert_mentions(&sandbox.error("put one/a.js --no-index"), &["only to a folder"]);
}

#[test]
fn a_folder_comes_back_whole_or_in_part_with_only_a_url() {
    let sandbox = Sandbox::new();
    let files = awkward();
    let (_node, api) = sandbox.start(&format!("{LOOPBACK} --data-dir elsewhere"));
    write(&sandbox.path("in"), &files);
    for (name, options) in [("plain", ""), ("secret", " --encrypt")] {
        let reference = sandbox.line(&format!("put in --api {api}{options}"));
        let get = |rest: &str| format!("get --api {api} {reference}{rest}");
        assert_eq!(sandbox.json(&get(&format!(" -o {name}")))["files"], files.len());
        assert!(read(&sandbox.path(name)) == files);
        sandbox.run(&get(&format!("/a -o {name}-a")));
        assert_eq!(read(&sandbox.path(&format!("{name}-a"))), tree([("b.CSS", "b"), ("d/e.png", "e")]));
        assert_eq!(sandbox.run(&get("/🐝/é")).stdout, "🐝/é".as_bytes());
        assert_eq!(sandbox.run(&get("/long.bin --range 251-253")).stdout, [0, 1, 2]);
        assert_mentions(&sandbox.error(&get("")), &["folder of", "-o DIR", "skep ls"]);
        assert_mentions(&sandbox.error(&get(" --range 0-1")), &["--range", "folder"]);
        assert_mentions(&sandbox.error(&get("/index")), &["nothing at index"]);
        assert_mentions(&sandbox.error(&get("/../../skep/status")), &["nothing at ../../skep/status"]);

        let listing = sandbox.json(&format!("ls {reference}/a --api {api}"));
        assert_eq!(paths(&listing["files"]), ["a/b.CSS", "a/d/e.png"]);
        assert_eq!(listing["files"][1]["content_type"], "image/png");
        let table = text(&sandbox.run(&format!("ls {reference} --api {api}")).stdout);
        assert_eq!(table.lines().count(), 1 + files.len());
        assert_mentions(&table, &[r"\u{1b}[2J\nx", "700.0 kB"]);
    }
}

#[test]
fn a_folder_of_one_file_gives_that_file_unless_it_is_saved() {
    let sandbox = Sandbox::new();
    let files = tree([("only.txt", "content")]);
    let _node = sandbox.start(LOOPBACK);
    write(&sandbox.path("in"), &files);
    let reference = sandbox.line("put in");
    assert_eq!(sandbox.run(&format!("get {reference}")).stdout, b"content");
    assert_eq!(sandbox.run(&format!("get {reference} --range 1-2")).stdout, b"on");
    let raw = sandbox.run(&format!("get {reference} --raw")).stdout;
    assert_eq!(put(&sandbox, &raw).to_string(), reference);
    sandbox.run(&format!("get {reference} -o out"));
    assert_eq!(read(&sandbox.path("out")), files);
    assert_mentions(&sandbox.error(&format!("ls {}", put(&sandbox, b"plain"))), &["not a folder"]);
}

#[test]
fn what_is_skipped_is_reported_and_what_is_unreadable_fails() {
    let sandbox = Sandbox::new();
    let _node = sandbox.start(LOOPBACK);
    write(&sandbox.path("in"), &tree([("a", "a"), ("z", "z")]));
    let bare = sandbox.line("hash in");
    symlink("a", sandbox.path("in/link")).unwrap();
    symlink(".", sandbox.path("in/loop")).unwrap();
    fs::create_dir(sandbox.path("in/empty")).unwrap();
    let _socket = UnixListener::bind(sandbox.path("in/socket")).unwrap();

    fs::set_permissions(sandbox.path("in/z"), Permissions::from_mode(0o000)).unwrap();
    if fs::read(sandbox.path("in/z")).is_err() {
        assert_mentions(&sandbox.error("put in"), &["z: Permission denied"]);
        assert_eq!(sandbox.json("ls")["uploads"], json!([]));
    } else {
        // The superuser reads everything, until it gives that up.
        let mut hash = std::process::Command::new("setpriv");
        hash.args(["--bounding-set=-dac_override,-dac_read_search", env!("CARGO_BIN_EXE_skep"), "hash"]);
        assert_mentions(&text(&hash.arg(sandbox.path("in")).output().unwrap().stderr), &["z: Permission denied"]);
    }
    fs::set_permissions(sandbox.path("in/z"), Permissions::from_mode(0o600)).unwrap();
    for command in ["put in", "hash in"] {
        let result = sandbox.json(command);
        assert_eq!((&result["reference"], &result["files"]), (&json!(bare), &json!(2)));
        assert_eq!(paths(&result["skipped"]), ["empty/", "link", "loop", "socket"]);
        assert_mentions(&text(&sandbox.run(command).stderr), &["skipped link: it is a symbolic link"]);
    }
}

#[test]
fn no_path_writes_outside_the_directory() {
    let sandbox = Sandbox::new();
    let _node = sandbox.start(LOOPBACK);
    let absolute = sandbox.path("outside/absolute").to_str().unwrap().to_owned();
    let long = "n".repeat(300);
    let mut bad =
        ["../outside/up", "a/../../outside/up", "..", &absolute, "nul\0", "a//b", "./c", "both/x", &long].to_vec();
    bad.extend(["linked/file", "pointer"]);
    let content = put(&sandbox, b"new");
    let entries: Vec<_> = bad.iter().chain(&["both", "good/file"]).map(|path| (*path, content)).collect();
    let manifest = forge(&sandbox, &entries);
    write(&sandbox.path("outside"), &tree([("file", "old")]));
    fs::create_dir(sandbox.path("out")).unwrap();
    symlink("../outside", sandbox.path("out/linked")).unwrap();
    symlink("../outside/file", sandbox.path("out/pointer")).unwrap();

    let (code, result) = sandbox.verdict(&format!("get {manifest} -o out --overwrite"));
    let mut refused = paths(&result["refused"]);
    refused.sort();
    bad.sort();
    assert_eq!((code, refused), (1, bad));
    assert_eq!(read(&sandbox.path("out")), tree([("both", "new"), ("good/file", "new")]));
    assert_eq!(read(&sandbox.path("outside")), tree([("file", "old")]));
    assert_eq!(sandbox.list("."), ["node", "out", "outside"]);
    assert_mentions(&sandbox.error(&format!("get {manifest} -o fresh")), &[r"refused nul\u{0}", "incomplete"]);
}

#[test]
fn a_lost_file_is_named_and_never_half_updates_a_directory() {
    let sandbox = Sandbox::new();
    let _node = sandbox.start(LOOPBACK);
    let kept = put(&sandbox, b"new");
    let gone = "1".repeat(64).parse().unwrap();
    let whole = forge(&sandbox, &[("a", kept)]);
    let holed = forge(&sandbox, &[("a", kept), ("dir/b", gone)]);
    let (code, result) = sandbox.verdict(&format!("get {holed} -o fresh"));
    assert_eq!((code, paths(&result["lost"])), (1, vec!["dir/b"]));
    assert_eq!(read(&sandbox.path("fresh")), tree([("a", "new")]));
    sandbox.error(&format!("get {holed}/dir -o nothing"));
    assert!(!sandbox.path("nothing").exists());
    let check = sandbox.command(&format!("check {holed}")).output().unwrap();
    assert_mentions(&text(&check.stdout), &["lost", "unreadable", "1 of them", "-o DIR"]);

    let old = tree([("a", "old"), ("mine", "mine")]);
    write(&sandbox.path("out"), &old);
    assert_mentions(&sandbox.error(&format!("get {whole} -o out")), &["not empty", "--overwrite"]);
    assert_mentions(&sandbox.error(&format!("get {holed} -o out --overwrite")), &["cannot read dir/b", "as it was"]);
    assert_eq!(read(&sandbox.path("out")), old);
    sandbox.run(&format!("get {whole} -o out --overwrite"));
    assert_eq!(read(&sandbox.path("out")), tree([("a", "new"), ("mine", "mine")]));
}

#[test]
fn a_folder_outlives_its_uploader() {
    let sandbox = Sandbox::new();
    let files = awkward();
    let net = sandbox.testnet("--nodes 4");
    write(&sandbox.path("in"), &files);
    let put = sandbox.run(&format!("put in {}", on(0)));
    assert_mentions(&text(&put.stderr), &[&format!("in {} files", files.len()), "It survives any"]);
    net.kill(&[0]);
    sandbox.run(&format!("get {} -o out {}", text(&put.stdout).trim(), on(3)));
    assert!(read(&sandbox.path("out")) == files);
}
