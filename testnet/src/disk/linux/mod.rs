//! The bad disks themselves. `requests` turns FUSE's requests into work for a `BadDisk`, which applies its faults and
//! keeps a `Tree` of files and folders.

mod bad_disk;
mod file;
mod folder;
pub mod keeper;
pub(super) mod mount;
mod requests;
mod saved;
mod tree;
