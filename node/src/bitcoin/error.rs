//! Why blocks could not be read.

use std::io;
use std::path::{Path, PathBuf};

use skep_protocol::ledger::BitcoinFault;

/// Why blocks could not be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum ImportError {
    #[error("cannot open {path:?}: {cause}")]
    Open { path: PathBuf, cause: io::Error },
    #[error("cannot read {path:?} at offset {offset}: {cause}")]
    Read { path: PathBuf, offset: u64, cause: io::Error },
    #[error(
        "found no whole Bitcoin block in {path:?}; give Bitcoin Core's blocks folder, a blk*.dat file with the xor.dat \
         of its folder beside it, or a .raw block"
    )]
    NoBlocks { path: PathBuf },
    #[error("{path:?} is not a key of 8 bytes; copy it again from Bitcoin Core's blocks folder")]
    Key { path: PathBuf },
    #[error("{path:?} has a {found} block at offset {offset}, after {expected} blocks; import one network at a time")]
    MixedNetworks { path: PathBuf, offset: u64, found: String, expected: String },
    #[error("the block at offset {offset} of {path:?} is damaged: {fault}; copy the file again")]
    Damaged { path: PathBuf, offset: u64, fault: BitcoinFault },
    #[error("there is no block at index {index} of a chain of {len}")]
    PastEnd { index: usize, len: usize },
}

impl ImportError {
    pub(super) fn opening(path: &Path) -> impl Fn(io::Error) -> ImportError {
        move |cause| ImportError::Open { path: path.into(), cause }
    }
}
