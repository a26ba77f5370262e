//! A node on a disk that is full or read-only, and with small files that cannot be read.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use rustix::process::Signal;

use crate::support::{LOOPBACK, Process, Sandbox, skip, wait_until};

/// A tmpfs in the mount namespace of a shell, on which the sandbox's data directory lies.
struct Disk {
    shell: Process,
    path: PathBuf,
}

impl Disk {
    /// `None`, after saying so, where there can be none.
    fn mount(sandbox: &Sandbox) -> Option<Disk> {
        fs::create_dir(sandbox.path("disk")).unwrap();
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--mount", "sh"]).current_dir(sandbox.path(""));
        let shell = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().ok();
        let mut disk =
            shell.map(|shell| Disk { path: format!("/proc/{}/cwd/disk", shell.id()).into(), shell: Process(shell) });
        if !disk.as_mut().is_some_and(|disk| disk.run("mount -t tmpfs -o size=24m,nr_inodes=200 tmpfs disk")) {
            skip("no tmpfs in a user namespace");
            return None;
        }
        let disk = disk?;
        fs::create_dir(disk.path.join("node")).unwrap();
        symlink(disk.path.join("node"), sandbox.path("node")).unwrap();
        Some(disk)
    }

    fn run(&mut self, command: &str) -> bool {
        let mut line = String::new();
        let _ = writeln!(self.shell.0.stdin.as_mut().unwrap(), "{command}; echo $?");
        BufReader::new(self.shell.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        line == "0\n"
    }

    /// Takes every free byte and inode.
    fn fill(&self) {
        let mut junk = File::options().create(true).append(true).open(self.path.join("junk")).unwrap();
        while junk.write_all(&[1; 4096]).is_ok() {}
        (0..200).for_each(|number| drop(File::create(self.path.join(format!("junk-{number}")))));
    }

    fn free_bytes(&self) -> u64 {
        let stats = rustix::fs::statvfs(&self.path).unwrap();
        stats.f_bavail * stats.f_frsize
    }
}

fn stop(mut node: Process, signal: Signal) {
    node.signal(signal);
    node.wait();
}

fn uploads(sandbox: &Sandbox) -> usize {
    sandbox.json("ls")["uploads"].as_array().unwrap().len()
}

#[test]
fn a_node_starts_reads_and_removes_on_a_disk_that_is_full_again_and_again() {
    // A release leaves no reserve and no copies.
    for as_released in [false, true] {
        let sandbox = Sandbox::new();
        let Some(disk) = Disk::mount(&sandbox) else { return };
        let (mut node, _) = sandbox.start(LOOPBACK);
        let put = |seed| (sandbox.file("file", 300_000, seed), sandbox.line("put file"));
        let files: Vec<_> = (0..4).map(put).collect();
        for (number, (data, reference)) in files.iter().enumerate() {
            stop(node, if number % 2 == 0 { Signal::TERM } else { Signal::KILL });
            for folder in ["node", "node/chunks"].into_iter().filter(|_| as_released) {
                let is_new = |name: &String| name.starts_with("reserve.") || name.ends_with(".copy");
                for name in sandbox.list(folder).into_iter().filter(is_new) {
                    fs::remove_file(sandbox.path(folder).join(name)).unwrap();
                }
            }
            disk.fill();
            assert_eq!(disk.free_bytes(), 0);
            node = sandbox.start(LOOPBACK).0;
            disk.fill();
            assert!(sandbox.run(&format!("get {reference}")).stdout == *data);
            assert_eq!(uploads(&sandbox), files.len() - number);
            sandbox.run(&format!("rm {reference}"));
            wait_until("the room comes back", || disk.free_bytes() > 100_000);
        }
        assert_eq!(uploads(&sandbox), 0);
        stop(node, Signal::TERM);
    }
}

#[test]
fn a_node_starts_and_serves_on_a_read_only_disk_and_writes_once_it_can() {
    for signal in [Signal::TERM, Signal::KILL] {
        let sandbox = Sandbox::new();
        let Some(mut disk) = Disk::mount(&sandbox) else { return };
        let (node, _) = sandbox.start(LOOPBACK);
        let data = sandbox.file("file", 100_000, 1);
        let reference = sandbox.line("put file");
        stop(node, signal);
        assert!(disk.run("mount --options-mode ignore -o remount,ro disk"));

        let (node, _) = sandbox.start(LOOPBACK);
        assert!(sandbox.run(&format!("get {reference}")).stdout == data);
        assert_eq!(uploads(&sandbox), 1);
        sandbox.file("later", 1000, 2);
        sandbox.error("put later");
        assert!(disk.run("mount --options-mode ignore -o remount,rw disk"));
        wait_until("an upload works", || sandbox.command("put later").output().unwrap().status.success());
        stop(node, Signal::TERM);
        let _node = sandbox.start(LOOPBACK);
        assert_eq!(uploads(&sandbox), 2);
    }
}

#[test]
fn small_files_that_cannot_be_read_are_healed_from_their_copies() {
    let sandbox = Sandbox::new();
    let (node, _) = sandbox.start(LOOPBACK);
    let overlay = sandbox.json("status")["overlay"].clone();
    stop(node, Signal::TERM);
    let paths = ["version", "identity.json", "network.json", "role.json"].map(|name| format!("node/{name}"));
    let before = paths.each_ref().map(|path| sandbox.read(path));
    for path in paths.iter().map(String::as_str).chain(["node/ports.json"]) {
        fs::remove_file(sandbox.path(path)).unwrap();
        // Reading this from its start fails as a bad sector does.
        symlink("/proc/self/mem", sandbox.path(path)).unwrap();
    }
    let _node = sandbox.start(LOOPBACK);
    assert!(overlay.is_string() && sandbox.json("status")["overlay"] == overlay);
    assert_eq!(paths.each_ref().map(|path| sandbox.read(path)), before);
    assert!(sandbox.list("node").contains(&"identity.json.damaged".into()));
}
