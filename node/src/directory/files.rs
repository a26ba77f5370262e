//! Small files, read and written whole.
//!
//! Those that nothing could rebuild have a copy, for when their sector goes bad. It is written last and removed first,
//! so it is never older than the file, and where the two are equal the file is known to be durable.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use crate::store::{Need, Reserve, is_full, is_unreadable};

/// Far more than any of the node's records needs.
const MAX_BYTES: u64 = 64 << 10;
const WITH_COPIES: [&str; 4] = ["version", "identity.json", "network.json", "role.json"];

/// The start of a file, or `None` if there is no such file.
pub(super) fn read_small(path: &Path) -> io::Result<Option<Vec<u8>>> {
    match read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) if is_unreadable(&error) => read(&path.with_extension("copy")).map(Some).map_err(|_| error),
        outcome => outcome.map(Some),
    }
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Puts `bytes` under `name` atomically and durably, for this user's eyes only.
pub(super) fn replace(dir: &Path, name: &str, bytes: &[u8]) -> io::Result<()> {
    let path = dir.join(name);
    let copy = WITH_COPIES.contains(&name).then(|| path.with_extension("copy"));
    let mut retried = false;
    // Each try begins with a new draft, so it owes nothing to a sync that failed.
    while let Err(error) = replace_once(dir, &path, bytes, copy.as_deref()) {
        if is_unreadable(&error) && !retried {
            retried = true;
        } else if !(is_full(&error) && Reserve::in_dir(dir).spend(Need::Other)) {
            return Err(error);
        }
    }
    if let Some(copy) = copy {
        // The next start tries again.
        let _ = replace_once(dir, &copy, bytes, None);
    }
    Ok(())
}

fn replace_once(dir: &Path, path: &Path, bytes: &[u8], old_copy: Option<&Path>) -> io::Result<()> {
    let draft = path.with_added_extension("new");
    // A leftover draft would keep its old mode. If it cannot go, `create_new` says why.
    let _ = fs::remove_file(&draft);
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
    file.write_all(bytes).and_then(|()| file.sync_all()).inspect_err(|_| drop(fs::remove_file(&draft)))?;
    let _ = old_copy.map(fs::remove_file);
    fs::rename(&draft, path)?;
    sync_dir(dir)
}

/// Writes those files again that are unreadable, or whose copies are. Only once the files have proved to make sense.
pub(super) fn repair(dir: &Path) {
    for name in WITH_COPIES {
        let path = dir.join(name);
        let repaired = match (read(&path), read(&path.with_extension("copy"))) {
            (Ok(bytes), Ok(copy)) if bytes == copy => continue,
            // Whoever made a link keeps the file elsewhere on purpose.
            (Ok(bytes), _) if !path.is_symlink() => replace(dir, name, &bytes),
            (Err(error), Ok(copy)) if is_unreadable(&error) => {
                let aside = path.with_added_extension("damaged");
                tracing::warn!(%error, ?path, ?aside, "a file is unreadable, and its copy takes its place; check the disk");
                let _ = fs::hard_link(&path, aside);
                replace(dir, name, &copy)
            }
            _ => continue,
        };
        if let Err(error) = repaired {
            tracing::warn!(%error, ?path, "cannot write a file and its copy again");
        }
    }
}

pub(super) fn sync_dir(dir: &Path) -> io::Result<()> {
    File::open(dir)?.sync_all()
}
