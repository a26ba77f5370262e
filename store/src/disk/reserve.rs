//! Room put aside for a disk that something else has filled, because starting and removing need a little.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use super::{OpenedDir, available_bytes, open_private};

/// Several files, since whatever filled the disk may take the rest of one. Each also keeps an inode.
const PIECES: usize = 8;
/// About twice what a removal writes to the notebook.
const PIECE_BYTES: usize = 64 << 10;
/// A piece is put aside only while the disk has this much room.
const ROOM_BYTES: u64 = 2 << 20;

/// What room is wanted for.
#[derive(Clone, Copy)]
pub enum Need {
    /// It may take all.
    Removal,
    /// It leaves most for removals.
    Other,
}

/// The files `reserve.0` and up in a directory.
#[derive(Clone)]
pub struct Reserve(OpenedDir);

impl Reserve {
    /// Touches no file yet.
    pub fn in_dir(dir: &Path) -> Reserve {
        Reserve(OpenedDir::at(dir))
    }

    /// Puts aside what is missing, as far as there is room.
    pub fn fill(&self) {
        let is_whole = |piece| self.path(piece).metadata().is_ok_and(|found| found.len() == PIECE_BYTES as u64);
        // Pieces are made from the first on, and spent from the last.
        if is_whole(PIECES - 1) || self.0.check().is_err() {
            return;
        }
        // Random, or a file system that compresses would put nothing aside.
        let mut bytes = vec![0; PIECE_BYTES];
        let _ = getrandom::fill(&mut bytes);
        for piece in (0..PIECES).filter(|piece| !is_whole(*piece)) {
            if available_bytes(rustix::fs::statvfs(self.0.path()).ok()) < ROOM_BYTES
                || open_private(&self.path(piece)).and_then(|mut file| file.write_all(&bytes)).is_err()
            {
                return;
            }
        }
    }

    /// Frees one piece, and says whether there was one to free.
    pub fn spend(&self, need: Need) -> bool {
        let kept = match need {
            Need::Removal => 0,
            Need::Other => PIECES * 3 / 4,
        };
        (kept..PIECES).rev().any(|piece| fs::remove_file(self.path(piece)).is_ok())
    }

    fn path(&self, piece: usize) -> PathBuf {
        self.0.path().join(format!("reserve.{piece}"))
    }
}
