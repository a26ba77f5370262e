//! Ordinary programs on the mounted drive.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Command;

use rustix::fs::{CWD, RenameFlags, XattrFlags, renameat_with, setxattr};
use rustix::io::Errno;
use rustix::process::Signal;

use crate::drive::{assert_same_tree, make_tree, start, start_paired, status};
use crate::support::{Sandbox, assert_mentions, text, wait_until};

/// A sandbox that leaves nothing mounted on `mnt` or `other`. Its nodes go first, as they are made after it.
struct MountSandbox(Sandbox);

impl MountSandbox {
    fn new() -> Option<MountSandbox> {
        let runs = |tool: &&str| Command::new(tool).arg("--version").output().is_ok();
        let has_device = File::options().read(true).write(true).open("/dev/fuse").is_ok();
        if has_device && ["fusermount3", "rsync", "git"].iter().all(runs) {
            return Some(MountSandbox(Sandbox::new()));
        }
        crate::support::skip("it needs /dev/fuse, fusermount3, rsync and git");
        None
    }

    /// Runs a script that must succeed and warn of nothing, and returns what it prints.
    #[track_caller]
    fn sh(&self, script: &str) -> String {
        let mut shell = Command::new("sh");
        shell.args(["-ec", script]).current_dir(self.0.path("")).env_clear().env("HOME", self.0.path(""));
        let output = shell.env("PATH", std::env::var_os("PATH").unwrap()).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{script}: {}", text(&output.stderr));
        text(&output.stdout)
    }

    fn is_mounted(&self) -> bool {
        let dir = self.0.path("").canonicalize().unwrap().join("mnt");
        text(&fs::read("/proc/self/mountinfo").unwrap()).contains(dir.to_str().unwrap())
    }
}

impl Drop for MountSandbox {
    fn drop(&mut self) {
        for dir in ["mnt", "other"] {
            let _ = Command::new("fusermount3").arg("-uz").arg(self.0.path(dir)).output();
        }
    }
}

#[test]
fn copying_tools_and_git_work() {
    let Some(shell @ MountSandbox(sandbox)) = &MountSandbox::new() else { return };
    let _node = start(sandbox, "node", "");
    sandbox.run("drive mount mnt");
    make_tree(sandbox);
    shell.sh("cp -a tree mnt/cp; rsync -a --modify-window=-1 tree/ mnt/rsync; mkdir mnt/tar
              tar c --format=posix --owner=1234 --warning=none -C tree . | tar x --warning=no-timestamp -C mnt/tar");
    // What the kernel has cached proves nothing.
    sandbox.run("drive unmount mnt");
    sandbox.run("drive mount mnt");
    for copy in ["mnt/cp", "mnt/rsync", "mnt/tar"] {
        assert_same_tree(&sandbox.path("tree"), &sandbox.path(copy));
    }
    assert_eq!(shell.sh("rsync -ai tree/ mnt/rsync"), "");

    let changes = shell.sh("git -C tree init -q -b main; git -C tree add .
        git -C tree -c user.name=t -c user.email=t@example.org commit -qm first
        git clone -q tree mnt/first; git clone -q mnt/first mnt/clone; cd mnt/clone; git gc -q; git fsck --full --no-progress
        echo more >> a; git status --short");
    assert_eq!(changes, " M a\n");
    shell.sh("rm -r mnt/*");
    assert!(sandbox.list("mnt").is_empty());
}

#[test]
fn files_behave_as_on_a_disk() {
    let Some(shell @ MountSandbox(sandbox)) = &MountSandbox::new() else { return };
    let _node = start(sandbox, "node", "--capacity 1GB");
    sandbox.run("drive mount mnt");
    let path = |name: &str| sandbox.path("mnt").join(name);
    let stored = |name: &str| sandbox.run(&format!("drive get {name}")).stdout;

    shell.sh(
        "cd mnt; echo one > f; echo two > f.new; mv f.new f; echo three >> f; ln f g; truncate -s 2 g; truncate -s 4 g",
    );
    assert_eq!((&*stored("f"), &*stored("g")), (&b"two\nthree\n"[..], &b"tw\0\0"[..]));
    sandbox.run("drive trash --empty");
    shell.sh("echo four > mnt/f; : > mnt/g");
    assert_eq!((&*stored("f"), &*stored("g")), (&b"four\n"[..], &b""[..]));
    assert_eq!(sandbox.json("drive trash f")["versions"][0]["size"], 10);

    // Across the end of a generation, and past the end of the file.
    let mut data = sandbox.file("mnt/video", 5_000_000, 1);
    let video = File::options().read(true).write(true).open(path("video")).unwrap();
    for (offset, piece) in [((4 << 20) - 2, b"edge"), (5_100_000, b"tail")] {
        video.write_all_at(piece, offset as u64).unwrap();
        data.resize(data.len().max(offset + 4), 0);
        data[offset..offset + 4].copy_from_slice(piece);
    }
    video.sync_all().unwrap();
    assert!(stored("video") == data);

    fs::remove_file(path("video")).unwrap();
    video.write_all_at(b"gone", 1).unwrap();
    rustix::fs::fadvise(&video, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    let mut piece = [0; 6];
    video.read_exact_at(&mut piece, 4_000_000).unwrap();
    assert_eq!(piece, data[4_000_000..][..6]);
    assert_eq!(video.metadata().map(|it| (it.len(), it.nlink())).unwrap(), (5_100_004, 0));
    drop(video);
    assert_eq!(sandbox.list("mnt"), ["f", "g"]);

    assert_eq!(renameat_with(CWD, path("f"), CWD, path("g"), RenameFlags::NOREPLACE), Err(Errno::EXIST));
    assert_eq!(renameat_with(CWD, path("f"), CWD, path("g"), RenameFlags::EXCHANGE), Err(Errno::INVAL));
    assert_eq!(setxattr(path("f"), "user.a", b"b", XattrFlags::empty()), Err(Errno::OPNOTSUPP));
    assert_eq!(rustix::fs::mkfifoat(CWD, path("pipe"), rustix::fs::Mode::RUSR), Err(Errno::PERM));
    assert_eq!(File::create(path(&"n".repeat(256))).unwrap_err().kind(), ErrorKind::InvalidFilename);
    assert_eq!(rustix::fs::statvfs(path("")).map(|it| it.f_blocks * it.f_frsize / 1_000_000), Ok(999));

    // More than one reply's worth, deleted while it is listed.
    fs::create_dir(path("many")).unwrap();
    (0..400).for_each(|number| drop(File::create(path(&format!("many/{number:0200}"))).unwrap()));
    assert_eq!(fs::remove_dir(path("many")).unwrap_err().kind(), ErrorKind::DirectoryNotEmpty);
    assert_eq!(path("many").read_dir().unwrap().map(|it| fs::remove_file(it.unwrap().path()).unwrap()).count(), 400);
    fs::remove_dir(path("many")).unwrap();
}

#[test]
fn a_full_device_fails_the_write_and_keeps_the_old_content() {
    let Some(shell @ MountSandbox(sandbox)) = &MountSandbox::new() else { return };
    let _node = start(sandbox, "node", "--capacity 8MB");
    sandbox.run("drive mount mnt");
    let old = sandbox.file("mnt/file", 100_000, 1);
    sandbox.file("large", 20_000_000, 2);
    for command in ["cp large mnt/file", "cat large > mnt/file", "cat large >> mnt/file"] {
        assert_mentions(&shell.sh(&format!("! ({command}) 2>&1")), &["No space left on device"]);
        assert!(sandbox.read("mnt/file") == old, "{command}");
    }
    // Another program's close must not commit the emptied draft.
    let bystander = File::options().append(true).open(sandbox.path("mnt/file")).unwrap();
    let mut writer = File::create(sandbox.path("mnt/file")).unwrap();
    drop(bystander);
    assert_eq!(writer.write_all(&sandbox.read("large")).unwrap_err().kind(), ErrorKind::StorageFull);
    drop(writer);
    assert!(sandbox.read("mnt/file") == old);
    assert_eq!(shell.sh("echo new > mnt/file; cat mnt/file"), "new\n");
}

#[test]
fn the_mount_outlasts_a_kill_and_a_stop_but_not_an_unmount() {
    let Some(shell @ MountSandbox(sandbox)) = &MountSandbox::new() else { return };
    let node = start(sandbox, "node", "");
    shell.sh("mkdir used; touch used/file");
    for (dir, phrase) in [
        ("used", "not empty"),
        ("used/file", "not a folder"),
        ("node/in", "data directory"),
        (".", "data directory"),
        ("no/such", "does not exist"),
    ] {
        assert_mentions(&sandbox.error(&format!("drive mount {dir}")), &[phrase]);
    }
    sandbox.run("drive mount mnt --tolerate 2");
    sandbox.run("drive mount mnt/");
    assert_mentions(&sandbox.error("drive mount other"), &["already", "unmount"]);
    assert_mentions(&sandbox.error("drive unmount other"), &["not there"]);
    let closed = sandbox.file("mnt/closed", 100_000, 1);
    drop(node);

    let mut node = start(sandbox, "node", "");
    assert!(sandbox.read("mnt/closed") == closed);
    assert_eq!(status(sandbox, "node")["tolerate"], 2);
    let open = File::open(sandbox.path("mnt/closed")).unwrap();
    assert_mentions(&sandbox.error("drive unmount"), &["in use"]);
    node.signal(Signal::TERM);
    assert!(node.wait().success() && !shell.is_mounted());
    drop(open);

    shell.sh("touch mnt/stray");
    let node = start(sandbox, "node", "");
    assert_mentions(status(sandbox, "node")["mount_error"].as_str().unwrap(), &["not empty"]);
    shell.sh("rm mnt/stray");
    sandbox.run("drive mount mnt");
    // Another test's child may hold a copy of `open` until it has started its program.
    wait_until("it is unmounted", || sandbox.command("drive unmount").output().unwrap().status.success());
    drop(node);
    let _node = start(sandbox, "node", "");
    assert!(status(sandbox, "node")["mount"].is_null() && !shell.is_mounted());
}

#[test]
fn another_devices_edit_shows_on_the_next_open_and_spares_open_handles() {
    let Some(MountSandbox(sandbox)) = &MountSandbox::new() else { return };
    let [a, _b] = start_paired(sandbox, ["a", "b"]);
    sandbox.run("drive mount mnt --data-dir a");
    sandbox.run("drive mount other --data-dir b");
    let old = sandbox.file("mnt/file", 200_000, 1);
    wait_until("it arrives", || fs::read(sandbox.path("other/file")).is_ok_and(|read| read == old));
    let mut held = File::open(sandbox.path("other/file")).unwrap();

    let new = sandbox.file("mnt/file", 100_000, 2);
    sandbox.run("drive status --wait --data-dir a");
    drop(a);
    assert!(sandbox.read("other/file") == new);
    let mut read = Vec::new();
    held.read_to_end(&mut read).unwrap();
    assert!(read == old);
}

#[test]
fn each_overwrite_can_be_restored_even_while_a_reader_has_the_file_open() {
    let Some(shell @ MountSandbox(sandbox)) = &MountSandbox::new() else { return };
    let _node = start(sandbox, "node", "");
    sandbox.run("drive mount mnt");
    shell.sh("cd mnt; echo 1 > f; exec 3< f; echo 22 > f; echo 333 > f");
    sandbox.run("drive restore f");
    assert_eq!(sandbox.run("drive get f").stdout, b"22\n");
}
