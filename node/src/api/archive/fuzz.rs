//! Any bytes as a collection.

use axum::body::Bytes;
use futures::{StreamExt, TryStreamExt, stream};

use super::{Archive, Input, Member, Multipart, Tar};

async fn read(bytes: &[u8], is_tar: bool, piece_bytes: usize) -> Option<Vec<(Member, Vec<u8>)>> {
    let pieces: Vec<_> = bytes.chunks(piece_bytes).map(|piece| Ok(Bytes::copy_from_slice(piece))).collect();
    let input = Input::new(stream::iter(pieces).boxed());
    let mut archive = match is_tar {
        true => Archive::Tar(Tar::new(input)),
        false => Archive::Multipart(Multipart::new(input, b"multipart/form-data; boundary=b").ok()?),
    };
    let mut members = Vec::new();
    while let Some(member) = archive.next_member().await.ok()? {
        members.push((member, archive.content().try_collect::<Vec<_>>().await.ok()?.concat()));
    }
    Some(members)
}

/// The files must not depend on how the bytes arrive.
pub async fn members(bytes: &[u8], is_tar: bool, piece_bytes: usize) {
    assert_eq!(read(bytes, is_tar, piece_bytes).await, read(bytes, is_tar, usize::MAX).await);
}
