//! Writes the log from a thread of its own, because it may lie on the very disk that hangs, or in a pipe that nobody reads.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Duration;

/// Any more are dropped.
const WAITING_LINES: usize = 4096;
/// A line is waited for this long, so that a crash right after it does not lose it.
const WRITE_WAIT: Duration = Duration::from_millis(200);

struct Line {
    bytes: Vec<u8>,
    written: SyncSender<()>,
}

pub struct LogWriter {
    lines: SyncSender<Line>,
    /// Nobody waits until the next line has gone out.
    is_stuck: Arc<AtomicBool>,
}

impl LogWriter {
    pub fn to_stderr() -> io::Result<LogWriter> {
        // A descriptor of its own, so that a stuck write holds no lock on standard error.
        LogWriter::start(File::from(io::stderr().as_fd().try_clone_to_owned()?))
    }

    fn start(mut output: impl Write + Send + 'static) -> io::Result<LogWriter> {
        let (lines, waiting) = sync_channel::<Line>(WAITING_LINES);
        let is_stuck = Arc::new(AtomicBool::new(false));
        let writer = LogWriter { lines, is_stuck: is_stuck.clone() };
        std::thread::Builder::new().name("log".into()).spawn(move || {
            for line in waiting {
                // There is nowhere to report it.
                let _ = output.write_all(&line.bytes);
                is_stuck.store(false, Ordering::Relaxed);
                let _ = line.written.send(());
            }
        })?;
        Ok(writer)
    }
}

impl Write for &LogWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (written, done) = sync_channel(1);
        if self.lines.try_send(Line { bytes: bytes.into(), written }).is_ok()
            && !self.is_stuck.load(Ordering::Relaxed)
            && done.recv_timeout(WRITE_WAIT).is_err()
        {
            self.is_stuck.store(true, Ordering::Relaxed);
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn a_log_that_nobody_reads_holds_nothing_up_and_keeps_its_first_lines_whole() {
        let (mut reader, pipe) = io::pipe().unwrap();
        let log = LogWriter::start(pipe).unwrap();
        let line = [&[b'x'; 999][..], b"\n"].concat();
        for _ in 0..3 * WAITING_LINES {
            (&log).write_all(&line).unwrap();
        }
        drop(log);
        let mut read = Vec::new();
        reader.read_to_end(&mut read).unwrap();
        assert!(read.chunks(line.len()).all(|chunk| chunk == line));
        assert!((WAITING_LINES..2 * WAITING_LINES).contains(&(read.len() / line.len())));
    }
}
