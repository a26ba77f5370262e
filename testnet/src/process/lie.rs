//! Makes nodes lie about a ledger by rewriting their files, so that a node needs no such mode.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use skep_protocol::ledger::{Keep, LedgerId, Shape};

use super::{Testnet, TestnetError};

use crate::falsify_fragments;

/// The file with one row of fragments of every group.
struct RowFile {
    path: PathBuf,
    row: u8,
    shape: Shape,
}

impl Testnet {
    /// Alters every fragment of a ledger that these running nodes have so far. They then sign and serve the wrong ones.
    pub async fn lie(&self, indices: &[usize], ledger: LedgerId) -> Result<(), TestnetError> {
        let members = self.status()?;
        // Nothing is altered unless every node has fragments.
        let mut files = Vec::new();
        for &index in indices {
            let member = members.get(index).ok_or(TestnetError::NoSuchNode { index, count: members.len() })?;
            let followed = self.client(index)?.ledgers().await?;
            let kept = followed.iter().find(|status| status.id == ledger).and_then(|status| match status.keep? {
                Keep::Fragments(rows) => Some((rows, Shape::new(status.k, status.group_bytes).ok()?)),
                Keep::Full => None,
            });
            let folder = member.data_dir.join(format!("files/ledgers/{ledger}"));
            let row_file = |row| folder.join(format!("fragment-{row}"));
            let (rows, shape) = kept.filter(|_| row_file(0).exists()).ok_or(TestnetError::NoFragments { index })?;
            files.extend((0..rows).map(|row| RowFile { path: row_file(row), row: row as u8, shape }));
        }
        files.iter().try_for_each(|file| falsify(file).map_err(TestnetError::at(&file.path)))
    }
}

/// In place, since the node may have the file open, or be adding to it.
fn falsify(RowFile { path, row, shape }: &RowFile) -> io::Result<()> {
    let mut file = File::options().read(true).write(true).open(path)?;
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    falsify_fragments(&mut bytes, *row, shape.fragment_bytes());
    file.write_all_at(&bytes, 0)
}
