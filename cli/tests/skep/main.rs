//! Tests of the real binary, on loopback. They share one executable because linking is slow.

mod backup;
#[cfg(target_os = "linux")]
mod bad_disks;
mod bench;
mod care;
mod changing;
mod demo;
mod devices;
mod distance;
mod drive;
mod errors;
mod feeds;
mod files;
mod folders;
mod get_resume;
mod healing;
#[cfg(target_os = "linux")]
mod lab;
mod lan;
mod ledger_imports;
mod ledgers;
mod limits;
#[cfg(target_os = "linux")]
mod links;
mod losses;
mod machines;
#[cfg(target_os = "linux")]
mod mount;
mod netns;
mod operation;
mod proxy;
mod rekey;
mod releases;
mod removal;
mod resumed_puts;
mod scenarios;
#[cfg(target_os = "linux")]
mod small_disks;
mod stub;
mod support;
mod testnet;

#[cfg(not(target_os = "linux"))]
#[test]
fn bad_disks_the_lab_and_the_mount() {
    support::skip("they need Linux");
}
