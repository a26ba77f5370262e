//! A bad disk as a plain directory, while its testnet is down.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Read};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use super::bad_disk::PAGES;
use super::file::{self, PAGE_BYTES};
use super::folder::Folder;
use super::tree::{Body, EntryName, Tree};

/// Reads what is in `dir` into a folder.
pub(super) fn load(dir: &Path, tree: &mut Tree, folder: u64) -> io::Result<()> {
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        let metadata = entry.metadata()?;
        let body = if metadata.is_dir() {
            Body::Folder(Folder::default())
        } else if metadata.is_file() {
            Body::File(file::File::default())
        } else {
            return Err(io::Error::other(format!("{:?} is neither a file nor a folder", entry.path())));
        };
        let name = EntryName { folder, name: &entry.file_name() };
        let inode = tree.create(name, body, metadata.permissions().mode() as u16 & 0o7777).map_err(to_io)?;
        if metadata.is_dir() {
            load(&entry.path(), tree, inode)?;
        } else {
            load_file(&entry.path(), metadata.len(), tree, inode)?;
        }
    }
    Ok(())
}

fn load_file(path: &Path, length: u64, tree: &mut Tree, inode: u64) -> io::Result<()> {
    let source = File::open(path)?;
    let zeros = [0; PAGE_BYTES as usize];
    for offset in (0..length).step_by(zeros.len()) {
        let mut page = Vec::with_capacity(zeros.len());
        (&source).take(PAGE_BYTES).read_to_end(&mut page)?;
        if page != zeros {
            let room = PAGES.saturating_sub(tree.used_pages());
            tree.change_file(inode, |file| file.write(offset, &page, room)).map_err(to_io)?;
        }
    }
    tree.change_file(inode, |file| file.set_length(length)).map_err(to_io)
}

/// Writes what programs see under a folder as the new directory `dir`.
pub(super) fn save(tree: &Tree, folder: u64, dir: &Path) -> io::Result<()> {
    for (path, inode) in tree.walk(folder) {
        let item = tree.item(inode).map_err(to_io)?;
        let Body::File(file) = &item.body else {
            DirBuilder::new().mode(item.mode.into()).create(dir.join(path))?;
            continue;
        };
        let target = File::options().write(true).create_new(true).mode(item.mode.into()).open(dir.join(path))?;
        file.pages().try_for_each(|(offset, bytes)| target.write_all_at(bytes, offset))?;
        target.set_len(file.length())?;
    }
    Ok(())
}

pub(super) fn to_io(errno: fuser::Errno) -> io::Error {
    io::Error::from_raw_os_error(errno.code())
}
