//! Every release opens what each earlier one stored. `fixtures` has a data directory from each, which never changes.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::support::{LOOPBACK, Sandbox, assert_mentions, text};

/// Each archive has the directory in `node`, what was stored in `originals`, and the references in `names.json`.
#[test]
fn the_data_of_every_release_opens_whole() {
    let archives: Vec<_> = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").read_dir().unwrap().collect();
    assert!(!archives.is_empty());
    for archive in archives {
        let sandbox = Sandbox::new();
        assert!(
            Command::new("tar")
                .arg("-xzf")
                .arg(archive.unwrap().path())
                .current_dir(sandbox.path(""))
                .status()
                .unwrap()
                .success()
        );
        let names: Value = serde_json::from_slice(&sandbox.read("names.json")).unwrap();
        let name = |key: &str| names[key].as_str().unwrap();
        let _node = sandbox.start(LOOPBACK);
        assert_eq!(sandbox.json("status")["overlay"], name("overlay"));
        for (command, original) in [
            (format!("get {}", name("plain")), "large"),
            (format!("get {}", name("encrypted")), "large"),
            (format!("get {}/small", name("folder")), "small"),
            (format!("feed read {} news", name("owner")), "small"),
            (format!("ledger get {} 0", name("log")), "large"),
            (format!("ledger get {} 1", name("log")), "small"),
            ("drive get folder/large".into(), "large"),
            ("drive get small".into(), "small"),
        ] {
            assert!(sandbox.run(&command).stdout == sandbox.read(&format!("originals/{original}")), "{command}");
        }
        assert_eq!(sandbox.json(&format!("check {} --verify", name("plain")))["state"], "healthy");
        assert_eq!(sandbox.json(&format!("ledger verify {}", name("log")))["complete"], true);
        assert_mentions(&sandbox.error(&format!("get {}", name("removed"))), &["not found"]);
        assert_mentions(&text(&sandbox.run("device list").stdout), &["laptop", "paired"]);
        sandbox.run("drive restore deleted");
        assert_eq!(sandbox.run("drive get deleted").stdout, sandbox.read("originals/small"));
        sandbox.run(&format!("rm {}", name("plain")));
    }
}
