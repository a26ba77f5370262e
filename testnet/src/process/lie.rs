//! Makes nodes lie about a ledger by rewriting their files, so that a node needs no such mode.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;

use skep_protocol::ledger::{Keep, LedgerId, Shape};

use super::{Testnet, TestnetError};
use crate::client::Client;
use crate::falsify_fragments;

impl Testnet {
    /// Alters every fragment of a ledger that these running nodes have so far. They then sign and serve the wrong ones.
    pub async fn lie(&self, indices: &[usize], ledger: LedgerId) -> Result<(), TestnetError> {
        let (members, mut files) = (self.status()?, Vec::new());
        for &index in indices {
            let member = members.get(index).ok_or(TestnetError::NoSuchNode { index, count: members.len() })?;
            let followed = Client::find(&member.data_dir).map_err(TestnetError::Client)?.ledgers().await?;
            let kept = followed.iter().find(|status| status.id == ledger).and_then(|status| match status.keep? {
                Keep::Fragments(rows) => Some((rows, Shape::new(status.k, status.group_bytes).ok()?)),
                Keep::Full => None,
            });
            let folder = member.data_dir.join(format!("files/ledgers/{ledger}"));
            let lane = |row| folder.join(format!("fragment-{row}"));
            let (rows, shape) = kept.filter(|_| lane(0).exists()).ok_or(TestnetError::NoFragments { index })?;
            files.extend((0..rows).map(|row| (lane(row), row as u8, shape.fragment_bytes())));
        }
        files.iter().try_for_each(|(path, row, size)| falsify(path, *row, *size).map_err(TestnetError::at(path)))
    }
}

/// In place, since the node may have the file open, or be adding to it.
fn falsify(path: &Path, row: u8, fragment_bytes: usize) -> io::Result<()> {
    let (mut file, mut bytes) = (File::options().read(true).write(true).open(path)?, Vec::new());
    file.read_to_end(&mut bytes)?;
    falsify_fragments(&mut bytes, row, fragment_bytes);
    file.write_all_at(&bytes, 0)
}
