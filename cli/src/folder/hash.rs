//! The references that a node would give, worked out here.

use std::io::{self, Read};

use anyhow::Result;

use skep_client::Documents;
use skep_coding::manifest::{self, Builder};
use skep_coding::{Level, Reference, Splitter};
use skep_node::api::media_type;

use super::Folder;

/// A file under this size has one group at most, so sharing it out among threads would only cost.
const SMALL_BYTES: u64 = 128 << 10;

/// A stream's reference and size. `advance` is told of the bytes as they are read.
pub fn file(
    content: &mut (dyn Read + Send),
    level: Level,
    advance: &(impl Fn(u64) + Sync),
) -> io::Result<(Reference, u64)> {
    let mut failure = None;
    let hashed = Splitter::reference_of(level, |buffer| {
        let length = fill(content, buffer).map_err(|error| failure = Some(error)).unwrap_or(0);
        advance(length as u64);
        length
    });
    failure.map_or(hashed.map_err(io::Error::other), Err)
}

pub fn folder(
    folder: &Folder,
    documents: &Documents,
    level: Level,
    advance: &(impl Fn(u64) + Sync),
) -> Result<Reference> {
    let mut builder = Builder::default();
    for member in &folder.members {
        let reference = folder.read(member, |content| {
            if member.size >= SMALL_BYTES {
                return file(content, level, advance).map(|(reference, _)| reference);
            }
            let mut data = Vec::with_capacity(member.size as usize);
            content.read_to_end(&mut data)?;
            advance(member.size);
            bytes(&data, level)
        })?;
        let metadata =
            [(manifest::CONTENT_TYPE, media_type(&member.path).as_bytes()), (manifest::FILENAME, member.name())];
        builder.insert(&member.path, Some(reference), &metadata)?;
    }
    let named = [(manifest::ERROR_DOCUMENT, &documents.error), (manifest::INDEX_DOCUMENT, &documents.index)];
    let metadata: Vec<_> = named.iter().filter_map(|(key, name)| Some((*key, name.as_ref()?.as_bytes()))).collect();
    if !metadata.is_empty() {
        builder.insert(manifest::ROOT_PATH, None, &metadata)?;
    }
    plain_manifest(builder, level)
}

pub fn plain_manifest(builder: Builder, level: Level) -> Result<Reference> {
    let mut saving = builder.save();
    loop {
        let reference = bytes(&saving.next_node([0; 32])?, level)?;
        if saving.stored(reference) {
            return Ok(reference);
        }
    }
}

fn bytes(data: &[u8], level: Level) -> io::Result<Reference> {
    let mut splitter = Splitter::new(level, None);
    splitter.write(data).map_err(io::Error::other)?;
    Ok(splitter.finish().map_err(io::Error::other)?.reference)
}

/// Fills the buffer, or less of it at the end of the file.
fn fill(file: &mut dyn Read, buffer: &mut [u8]) -> io::Result<usize> {
    let mut length = 0;
    while length < buffer.len() {
        match file.read(&mut buffer[length..]) {
            Ok(0) => break,
            Ok(count) => length += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(length)
}
