//! A folder as a GNU tar that holds nothing but its files' paths and bytes.

use std::io::{self, BufWriter, ErrorKind, Write};
use std::sync::Arc;

use bytes::Bytes;
use futures::Stream;
use indicatif::{ProgressBar, WeakProgressBar};
use tokio::sync::mpsc;

use super::Folder;

const BLOCK_BYTES: usize = 512;
const NAME_BYTES: usize = 100;
const PIECE_BYTES: usize = 256 << 10;
const PIECES_AHEAD: usize = 4;

/// The archive, made by a thread that ends when the stream is dropped. `bar` counts the files' bytes.
pub fn stream(folder: Arc<Folder>, bar: &ProgressBar) -> impl Stream<Item = io::Result<Bytes>> + Unpin + use<> {
    let (sender, mut receiver) = mpsc::channel(PIECES_AHEAD);
    // The thread may outlive a failed request, and must not keep the bar on the screen.
    let bar = bar.downgrade();
    tokio::task::spawn_blocking(move || {
        let mut out = BufWriter::with_capacity(PIECE_BYTES, Pieces(sender.clone()));
        if let Err(error) = write(&folder, &mut out, &bar) {
            let _ = sender.blocking_send(Err(error));
        }
    });
    futures::stream::poll_fn(move |context| receiver.poll_recv(context))
}

struct Pieces(mpsc::Sender<io::Result<Bytes>>);

impl Write for Pieces {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0.blocking_send(Ok(Bytes::copy_from_slice(data))).map_err(|_| ErrorKind::BrokenPipe)?;
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write(folder: &Folder, out: &mut impl Write, bar: &WeakProgressBar) -> io::Result<()> {
    let mut buffer = vec![0; PIECE_BYTES];
    for member in &folder.members {
        if member.path.len() > NAME_BYTES {
            let length = member.path.len() as u64 + 1;
            out.write_all(&header(b"././@LongLink", length, b'L'))?;
            out.write_all(&[&member.path[..], &[0], padding(length)].concat())?;
        }
        out.write_all(&header(&member.path, member.size, b'0'))?;
        folder.read(member, |content| {
            while let length @ 1.. = content.read(&mut buffer)? {
                out.write_all(&buffer[..length])?;
                bar.upgrade().inspect(|bar| bar.inc(length as u64));
            }
            Ok(())
        })?;
        out.write_all(padding(member.size))?;
    }
    out.write_all(&[0; 2 * BLOCK_BYTES])?;
    out.flush()
}

fn padding(size: u64) -> &'static [u8] {
    &[0; BLOCK_BYTES][..(size.wrapping_neg() % BLOCK_BYTES as u64) as usize]
}

fn header(path: &[u8], size: u64, kind: u8) -> [u8; BLOCK_BYTES] {
    let mut block = [0; BLOCK_BYTES];
    let mut set = |offset: usize, bytes: &[u8]| block[offset..][..bytes.len()].copy_from_slice(bytes);
    set(0, &path[..path.len().min(NAME_BYTES)]);
    // The mode, the user and the group.
    set(100, &[*b"0000644\0", *b"0000000\0", *b"0000000\0"].concat());
    if size < 1 << 33 {
        set(124, format!("{size:011o}").as_bytes());
    } else {
        // Too large for eleven octal digits, so in binary.
        set(124, &[&[0x80, 0, 0, 0][..], &size.to_be_bytes()].concat());
    }
    // The time, and the checksum as it is counted.
    set(136, b"00000000000\0        ");
    set(156, &[kind]);
    set(257, b"ustar  \0");
    let checksum: u32 = block.iter().copied().map(u32::from).sum();
    block[148..155].copy_from_slice(format!("{checksum:06o}\0").as_bytes());
    block
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_of_8_gib_or_more_is_written_in_binary() {
        assert_eq!(&header(b"a", (1 << 33) - 1, b'0')[124..136], b"77777777777\0");
        assert_eq!(header(b"a", (1 << 33) + 5, b'0')[124..136], [0x80, 0, 0, 0, 0, 0, 0, 2, 0, 0, 0, 5]);
    }
}
