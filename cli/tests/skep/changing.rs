//! A file that changes while a command reads it.

use std::fs::{self, File};
use std::io::Write;

use rustix::process::Signal;

use crate::support::{LOOPBACK, Sandbox, assert_mentions, skip, wait_until};

/// More than the buffers between a command and a paused node can hold.
const SIZE: usize = 14_000_000;

/// How far the process has read in a file of that name.
fn offset(pid: u32, name: &str) -> Option<u64> {
    let mut descriptors = fs::read_dir(format!("/proc/{pid}/fd")).ok()?.flatten();
    let descriptor = descriptors.find(|it| fs::read_link(it.path()).is_ok_and(|path| path.ends_with(name)))?;
    let info = fs::read_to_string(format!("/proc/{pid}/fdinfo/{}", descriptor.file_name().display())).ok()?;
    info.split_whitespace().nth(1)?.parse().ok()
}

#[test]
fn every_command_that_stores_a_file_fails_by_name_if_it_changes() {
    if !cfg!(target_os = "linux") {
        return skip("it needs /proc");
    }
    let sandbox = Sandbox::new();
    let (node, _) = sandbox.start(LOOPBACK);
    fs::create_dir(sandbox.path("folder")).unwrap();
    let ledger = sandbox.line("ledger create");
    let append = format!("ledger append {ledger} folder/data");
    let path = sandbox.path("folder/data");
    let commands = ["put folder/data", "put folder", "feed publish t folder/data", "drive put folder/data", &append];
    for (command, is_replaced) in commands.into_iter().flat_map(|command| [(command, false), (command, true)]) {
        sandbox.file("folder/data", SIZE, 1);
        fs::copy(&path, sandbox.path("other")).unwrap();
        let modified = path.metadata().unwrap().modified().unwrap();
        let mut process = sandbox.spawn(command);
        // The node runs in short turns, so that the command is held somewhere in the file.
        wait_until("the command reads", || {
            node.signal(Signal::STOP);
            let is_reading = offset(process.0.id(), "folder/data").is_some_and(|offset| offset > 0);
            if !is_reading {
                node.signal(Signal::CONT);
            }
            is_reading
        });
        if is_replaced {
            fs::rename(sandbox.path("other"), &path).unwrap();
        } else {
            File::options().write(true).open(&path).unwrap().write_all(b"other bytes").unwrap();
        }
        File::options().write(true).open(&path).unwrap().set_modified(modified).unwrap();
        node.signal(Signal::CONT);
        assert!(!process.wait().success(), "{command}");
        let message = std::io::read_to_string(process.0.stderr.take().unwrap()).unwrap();
        assert_mentions(&message, &["data", "changed while it was being read"]);
    }
    assert_eq!(sandbox.json("ls")["uploads"], serde_json::json!([]));
    sandbox.error("drive get data");
    sandbox.error(&format!("ledger get {ledger} 0"));
}
