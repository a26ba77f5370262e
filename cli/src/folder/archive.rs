//! A folder as a GNU tar that holds nothing but its files' paths and bytes.
//!
//! Names go into the headers as bytes. `tar::Builder::append_data` cuts a long name back to its valid UTF-8, and refuses
//! the file if that leaves nothing.

use std::io::{self, BufReader, BufWriter, ErrorKind, Read, Write};
use std::sync::Arc;

use bytes::Bytes;
use futures::Stream;
use indicatif::ProgressBar;
use tar::{Builder, EntryType, Header};
use tokio::sync::mpsc;

use super::Folder;
use crate::output;

/// The room in a header. A longer name goes into an entry of its own, before the file's.
const NAME_BYTES: usize = 100;
const PIECE_BYTES: usize = 256 << 10;
const PIECES_AHEAD: usize = 4;

/// The archive, made by a thread that ends when the stream is dropped. `bar` counts the files' bytes.
pub fn stream(folder: Arc<Folder>, bar: &ProgressBar) -> impl Stream<Item = io::Result<Bytes>> + Unpin + use<> {
    let (sender, mut receiver) = mpsc::channel(PIECES_AHEAD);
    let advance = output::advancer(bar);
    tokio::task::spawn_blocking(move || {
        let mut archive = Builder::new(BufWriter::with_capacity(PIECE_BYTES, ChannelWriter(sender.clone())));
        // Dropping a builder ends its archive as if that were whole, so the error must be sent first.
        if let Err(error) = write(&folder, &mut archive, &advance) {
            let _ = sender.blocking_send(Err(error));
        }
    });
    futures::stream::poll_fn(move |context| receiver.poll_recv(context))
}

struct ChannelWriter(mpsc::Sender<io::Result<Bytes>>);

impl Write for ChannelWriter {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0.blocking_send(Ok(Bytes::copy_from_slice(data))).map_err(|_| ErrorKind::BrokenPipe)?;
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Tells `advance` of the bytes that are read.
struct Counted<'a> {
    content: &'a mut dyn Read,
    advance: &'a dyn Fn(u64),
}

impl Read for Counted<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.content.read(buffer).inspect(|length| (self.advance)(*length as u64))
    }
}

fn write(folder: &Folder, archive: &mut Builder<impl Write>, advance: &dyn Fn(u64)) -> io::Result<()> {
    for member in &folder.members {
        if member.path.len() > NAME_BYTES {
            let name = [&member.path[..], &[0]].concat();
            archive.append(&header(b"././@LongLink", name.len() as u64, EntryType::GNULongName), &name[..])?;
        }
        // The builder never compares the content with the size in its header. `Folder::read` does.
        folder.read(member, |content| {
            // The builder alone would read 8 KiB at a time.
            let content =
                BufReader::with_capacity(member.size.min(PIECE_BYTES as u64) as usize, Counted { content, advance });
            archive.append(&header(&member.path, member.size, EntryType::Regular), content)
        })?;
    }
    archive.finish()?;
    archive.get_mut().flush()
}

fn header(path: &[u8], size: u64, kind: EntryType) -> Header {
    let mut header = Header::new_gnu();
    let name = &path[..path.len().min(NAME_BYTES)];
    header.as_old_mut().name[..name.len()].copy_from_slice(name);
    header.set_mode(0o644);
    header.set_uid(0);
    header.set_gid(0);
    header.set_size(size);
    header.set_entry_type(kind);
    header.set_cksum();
    header
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    use futures::StreamExt;

    use super::*;

    async fn scan(dir: &Path) -> Arc<Folder> {
        Arc::new(Folder::at(dir, true).await.unwrap().unwrap())
    }

    // Other systems refuse such names.
    #[cfg(target_os = "linux")]
    #[tokio::test]
    async fn names_keep_their_bytes_at_any_length() {
        use std::os::unix::ffi::OsStrExt;

        let dir = tempfile::tempdir().unwrap();
        let names = [99, 100, 101, 255].map(|length| vec![0xe9; length]);
        for name in &names {
            fs::write(dir.path().join(std::ffi::OsStr::from_bytes(name)), name).unwrap();
        }
        let bar = ProgressBar::hidden();
        let pieces: Vec<Bytes> = stream(scan(dir.path()).await, &bar).map(Result::unwrap).collect().await;
        let mut archive = tar::Archive::new(io::Cursor::new(pieces.concat()));
        let mut found = Vec::new();
        for mut entry in archive.entries().unwrap().map(Result::unwrap) {
            let mut content = Vec::new();
            entry.read_to_end(&mut content).unwrap();
            assert_eq!(entry.path_bytes(), content);
            found.push(content);
        }
        assert_eq!(found, names);
        assert_eq!(bar.position(), 99 + 100 + 101 + 255);
    }

    #[tokio::test]
    async fn a_file_of_8_gib_has_its_size_in_binary_and_is_not_read_ahead() {
        let dir = tempfile::tempdir().unwrap();
        fs::File::create(dir.path().join("sparse")).unwrap().set_len((1 << 33) + 5).unwrap();
        let bar = ProgressBar::hidden();
        let first = stream(scan(dir.path()).await, &bar).next().await.unwrap().unwrap();
        assert_eq!(first[124..136], [0x80, 0, 0, 0, 0, 0, 0, 2, 0, 0, 0, 5]);
        assert!(bar.position() <= ((PIECES_AHEAD + 4) * PIECE_BYTES) as u64);
        assert_eq!(&header(b"a", (1 << 33) - 1, EntryType::Regular).as_bytes()[124..136], b"77777777777\0");
    }

    #[tokio::test]
    async fn a_file_that_changes_size_fails_the_stream_before_the_archive_ends() {
        for content in ["longer", "cut"] {
            let dir = tempfile::tempdir().unwrap();
            fs::write(dir.path().join("log"), "four").unwrap();
            let folder = scan(dir.path()).await;
            fs::write(dir.path().join("log"), content).unwrap();
            let first = stream(folder, &ProgressBar::hidden()).next().await.unwrap();
            assert!(first.unwrap_err().to_string().starts_with("log: its size changed"));
        }
    }
}
