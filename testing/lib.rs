//! The one way in which a test is skipped: it says so on standard error, or fails if `SKEP_NO_SKIP` is 1.
//!
//! `SKEP_MAY_LACK` lists the exceptions to `SKEP_NO_SKIP`, for the two things that CI cannot install: `shared`, the
//! folder of recorded data, and `processor`, an instruction set.

use std::env;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

/// Says that the present test, or a part of it, cannot run on this machine.
#[track_caller]
pub fn skip(reason: &str) {
    report(None, reason);
}

/// As [`skip`], for want of an instruction set.
#[track_caller]
pub fn skip_on_this_processor(reason: &str) {
    report(Some("processor"), reason);
}

/// A path in the folder of recorded data, which is `SKEP_SHARED` or else `shared` beside the workspace.
///
/// Without that folder the test is skipped. A folder that lacks the path fails it.
#[track_caller]
pub fn shared(path: &str) -> Option<PathBuf> {
    let beside_workspace = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared");
    let folder = env::var_os("SKEP_SHARED").map_or_else(beside_workspace, PathBuf::from);
    let Ok(found) = folder.canonicalize() else {
        report(Some("shared"), &format!("{} is missing; set SKEP_SHARED", folder.display()));
        return None;
    };
    assert!(found.join(path).exists(), "{} has no {path}", found.display());
    Some(found.join(path))
}

#[track_caller]
fn report(lack: Option<&str>, reason: &str) {
    let variable = |name| env::var(name).unwrap_or_default();
    let is_allowed = may_skip(lack, &variable("SKEP_NO_SKIP"), &variable("SKEP_MAY_LACK"));
    assert!(is_allowed, "SKEP_NO_SKIP is set, and this test cannot run: {reason}");
    let line = format!("SKIPPED {}: {reason}\n", std::thread::current().name().unwrap_or("a test"));
    // The harness captures `eprintln!`, but not this.
    io::stderr().write_all(line.as_bytes()).expect("standard error is open");
}

fn may_skip(lack: Option<&str>, no_skip: &str, may_lack: &str) -> bool {
    no_skip != "1" || may_lack.split(',').any(|exception| Some(exception) == lack)
}

#[test]
fn only_a_named_lack_is_excepted() {
    assert!(may_skip(None, "", "") && may_skip(Some("shared"), "0", ""));
    assert!(may_skip(Some("shared"), "1", "processor,shared"));
    assert!(!may_skip(Some("shared"), "1", "processor") && !may_skip(Some("shared"), "1", ""));
    assert!(!may_skip(None, "1", "processor,shared") && !may_skip(None, "1", ""));
}
