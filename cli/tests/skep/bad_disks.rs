//! The lab's bad disks and clocks, and the runs of random faults on them.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{SystemTime, UNIX_EPOCH};

use rustix::io::Errno;
use rustix::process::Signal;
use serde_json::Value;

use crate::support::{Sandbox, assert_mentions, on, processes_in, skip, text, wait_until};

const SECTOR: usize = 512;
const PAGE: usize = 4096;

fn has_bad_disks() -> bool {
    skep_testnet::disk::check().inspect_err(|lack| skip(&lack.to_string())).is_ok()
}

fn fault(sandbox: &Sandbox, arguments: &str) -> Value {
    sandbox.json(&format!("testnet fault {arguments} --dir net"))
}

fn sync(path: &Path) {
    File::open(path).unwrap().sync_all().unwrap();
}

/// A synced file of two pages, full of ones. Its name is synced too.
fn synced_file(path: &Path) -> File {
    fs::write(path, [1; 2 * PAGE]).unwrap();
    sync(path);
    sync(path.parent().unwrap());
    File::options().read(true).write(true).open(path).unwrap()
}

fn errno<T>(outcome: std::io::Result<T>) -> Option<Errno> {
    Errno::from_io_error(&outcome.err()?)
}

/// The disk of a testnet's only node, which is killed so that it uses up no fault.
fn idle_disk(sandbox: &Sandbox) -> PathBuf {
    sandbox.run("testnet kill 0 --dir net");
    sandbox.path("net/node-0")
}

#[test]
fn a_power_cut_keeps_what_was_synced_and_tears_the_rest() {
    if !has_bad_disks() {
        return;
    }
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 1 --bad-disks");
    let disk = idle_disk(&sandbox);
    let numbered = |name: &str| (0..40).map(|number| disk.join(format!("{name}-{number}"))).collect::<Vec<_>>();
    numbered("folder").iter().for_each(|folder| fs::create_dir(folder).unwrap());
    fs::write(disk.join("by-syncfs"), "kept").unwrap();
    rustix::fs::syncfs(File::open(&disk).unwrap()).unwrap();
    for path in numbered("overwritten") {
        synced_file(&path).write_all_at(&[2; 2 * PAGE], 0).unwrap();
    }
    for folder in numbered("folder") {
        fs::write(folder.join("unnamed"), "synced").unwrap();
        sync(&folder.join("unnamed"));
    }
    // Another file's sync covers none of that.
    drop(synced_file(&disk.join("synced")));

    fault(&sandbox, "power-cut 0");
    assert_eq!(fs::read(disk.join("synced")).unwrap(), [1; 2 * PAGE]);
    assert_eq!(fs::read(disk.join("by-syncfs")).unwrap(), b"kept");
    let new_sectors = |path: &PathBuf| {
        let bytes = fs::read(path).unwrap();
        assert_eq!(bytes.len(), 2 * PAGE);
        assert!(bytes.chunks(SECTOR).all(|sector| sector == [1; SECTOR] || sector == [2; SECTOR]));
        bytes.chunks(SECTOR).filter(|sector| sector[0] == 2).count()
    };
    let counts: Vec<usize> = numbered("overwritten").iter().map(new_sectors).collect();
    assert!(counts.contains(&0) && counts.contains(&16) && counts.iter().any(|count| count % 8 != 0), "{counts:?}");
    let named: Vec<_> = numbered("folder").iter().filter_map(|folder| fs::read(folder.join("unnamed")).ok()).collect();
    assert!((1..40).contains(&named.len()) && named.iter().all(|bytes| bytes == b"synced"));
    assert!(net.run("restart 0")[0].running);
}

#[test]
fn a_disk_fails_as_on_linux() {
    if !has_bad_disks() {
        return;
    }
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 1 --bad-disks");
    let disk = idle_disk(&sandbox);
    fs::create_dir_all(disk.join("files/ledgers")).unwrap();
    let path = disk.join("files/ledgers/probe");
    let file = synced_file(&path);

    fault(&sandbox, "fsync-fails 0");
    file.write_all_at(&[2; PAGE], 0).unwrap();
    assert_eq!(errno(file.sync_data()), Some(Errno::IO));
    file.sync_data().unwrap();
    assert_eq!(fs::read(&path).unwrap()[0], 2);
    fault(&sandbox, "evict 0");
    assert_eq!(fs::read(&path).unwrap(), [1; 2 * PAGE]);

    let bad = &fault(&sandbox, "bad-sector 0 --part ledger")["bad_sectors"][0];
    assert_eq!(bad["file"], "files/ledgers/probe");
    let page = bad["offset"].as_u64().unwrap() / PAGE as u64 * PAGE as u64;
    assert_eq!(errno(file.read_exact_at(&mut [0], page)), Some(Errno::IO));
    file.read_exact_at(&mut [0; PAGE], PAGE as u64 - page).unwrap();
    assert_eq!(errno(file.write_all_at(&[1; SECTOR], page)), Some(Errno::IO));
    file.write_all_at(&[1; PAGE], page).unwrap();
    assert_eq!(fs::read(&path).unwrap(), [1; 2 * PAGE]);

    fault(&sandbox, "disk-full 0");
    assert_eq!(rustix::fs::statvfs(&disk).unwrap().f_bavail, 0);
    assert_eq!(errno(fs::write(disk.join("more"), "x")), Some(Errno::NOSPC));
    file.write_all_at(&[3], 0).unwrap();
    file.set_len(PAGE as u64).unwrap();
    fs::write(disk.join("more"), "x").unwrap();

    fault(&sandbox, "read-only 0");
    assert_eq!(errno(file.write_all_at(&[4], 0)), Some(Errno::ROFS));
    assert_eq!(errno(fs::remove_file(&path)), Some(Errno::ROFS));
    assert_eq!(fs::read(&path).unwrap()[0], 3);
    net.run("heal");

    fault(&sandbox, "disk-hangs 0");
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| file.write_all_at(&[5], 0));
        net.run("status");
        assert!(!writer.is_finished());
        net.run("heal");
        writer.join().unwrap().unwrap();
    });
    assert_eq!(fs::read(&path).unwrap()[0], 5);
}

#[test]
fn a_node_is_rolled_back_and_its_disk_outlasts_down() {
    if !has_bad_disks() {
        return;
    }
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 1 --bad-disks");
    assert_mentions(&sandbox.error("testnet fault roll-back 0 --dir net"), &["no copy"]);
    let data = sandbox.file("early", 50_000, 1);
    let early = sandbox.line(&format!("put early {}", on(0)));
    fault(&sandbox, "copy 0");
    sandbox.file("late", 50_000, 2);
    let late = sandbox.line(&format!("put late {}", on(0)));
    fault(&sandbox, "roll-back 0");
    sandbox.error(&format!("get {late} {}", on(0)));

    for flags in ["up --detach --bad-disks", "up --detach"] {
        net.run("down");
        assert!(!sandbox.path("net/node-0").is_symlink());
        net.run(flags);
        assert!(sandbox.run(&format!("get {early} {}", on(0))).stdout == data);
    }
    assert_mentions(&sandbox.error("testnet fault disk-full 0 --dir net"), &["--bad-disks"]);
}

#[test]
fn a_killed_testnet_leaves_nothing_even_with_a_hung_disk() {
    if !has_bad_disks() {
        return;
    }
    let sandbox = Sandbox::new();
    let mut up = sandbox.spawn("testnet up --nodes 2 --bad-disks --dir net --json");
    up.json_line();
    let device = rustix::fs::stat(sandbox.path("net/node-0")).unwrap().st_dev;
    let sequence = || fs::read_to_string(format!("/sys/block/loop{}/diskseq", rustix::fs::minor(device))).ok();
    let attached = sequence().unwrap();
    fault(&sandbox, "disk-hangs 0 1");
    let mut waiter = Command::new("mkdir").arg(sandbox.path("net/node-0/new")).stderr(Stdio::null()).spawn().unwrap();
    sandbox.run("testnet kill 1 --dir net");
    assert!(waiter.try_wait().unwrap().is_none());

    up.signal(Signal::KILL);
    assert!(!waiter.wait().unwrap().success());
    wait_until("no process is left", || processes_in(&sandbox.path("net")) == 0);
    // The number changes when the device is detached, even if another test takes it at once.
    wait_until("the loop device is free", || sequence().as_ref() != Some(&attached));
    assert_eq!(fs::read_dir(sandbox.path("net/node-0")).unwrap_err().kind(), ErrorKind::NotFound);
}

#[test]
fn a_clock_jumps_for_one_node_alone() {
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 2 --bad-clocks");
    // In whole hours, from what the node says of the time.
    let ahead = |index: usize| {
        let api = net.run("status")[index].api.replace("http://", "");
        let mut connection = std::net::TcpStream::connect(&api).unwrap();
        write!(connection, "GET /status HTTP/1.1\r\nHost: {api}\r\nConnection: close\r\n\r\n").unwrap();
        let mut reply = String::new();
        connection.read_to_string(&mut reply).unwrap();
        let date = reply.lines().find_map(|line| line.strip_prefix("date: ")).unwrap();
        let secs = text(&Command::new("date").args(["+%s", "-d", date]).output().unwrap().stdout);
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs_f64();
        ((secs.trim().parse::<f64>().unwrap() - now) / 3600.0).round() as i64
    };
    fault(&sandbox, "clock-jump 1 --by -2days");
    net.run("restart 1");
    assert_eq!([ahead(0), ahead(1)], [0, -48]);
    fault(&sandbox, "clock-jump 1 --by 50h");
    wait_until("the steps add up", || ahead(1) == 2);
    net.run("heal");
    net.run("restart 1");
    assert_eq!(ahead(1), 0);
}

#[test]
fn a_scenario_of_every_fault_of_disks_loses_no_file() {
    if !has_bad_disks() {
        return;
    }
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("disks.toml"), include_str!("../../../testnet/scenarios/bad-disks.toml")).unwrap();
    assert_eq!(sandbox.json("testnet run disks.toml")["passed"], true);
}

/// The report of a run that must pass.
fn chaos(arguments: &str) -> Value {
    let output = Sandbox::new().command(&format!("chaos --json {arguments}")).output().unwrap();
    assert!(output.status.success(), "{}{}", text(&output.stdout), text(&output.stderr));
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    for kind in ["uploads", "blocks", "drive_files"] {
        assert!(report["acknowledged"][kind].as_u64() > Some(0), "{report}");
    }
    report
}

#[test]
fn power_cuts_of_all_nodes_lose_nothing() {
    if has_bad_disks() {
        assert_eq!(chaos("--power-cuts 5")["faults"]["blackout"], 5);
    }
}

#[test]
fn random_faults_on_real_processes_lose_nothing() {
    if has_bad_disks() {
        assert_eq!(chaos("--real --rounds 4")["rounds"], 4);
    }
}

/// The node is the real one, but its syncs of the chunks' file never reach the disk.
#[test]
fn power_cuts_catch_a_missing_sync() {
    const NO_SYNC: &str = r#"
        #define _GNU_SOURCE
        #include <stdio.h>
        #include <string.h>
        #include <sys/syscall.h>
        #include <unistd.h>
        int fdatasync(int file) {
            char link[64], path[4096] = "";
            sprintf(link, "/proc/self/fd/%d", file);
            if (readlink(link, path, sizeof path - 1) > 0 && strstr(path, "chunks.slots")) return 0;
            return syscall(SYS_fdatasync, file);
        }"#;
    if !has_bad_disks() {
        return;
    }
    let sandbox = Sandbox::new();
    let library = sandbox.path("no-sync.so");
    fs::write(sandbox.path("no-sync.c"), NO_SYNC).unwrap();
    let built =
        Command::new("cc").args(["-shared", "-fPIC", "-o"]).arg(&library).arg(sandbox.path("no-sync.c")).status();
    assert!(built.unwrap().success());

    let mut command = sandbox.command("chaos --json --power-cuts 20 --patience 10s");
    let output = command.env("LD_PRELOAD", library).env("TMPDIR", sandbox.path("")).output().unwrap();
    assert_eq!(output.status.code(), Some(3), "{}", text(&output.stderr));
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_mentions(&report["failures"].to_string(), &["upload ", "in round"]);
    assert!(Path::new(report["kept_dir"].as_str().unwrap()).join("node-0/notebook.redb").is_file());
}
