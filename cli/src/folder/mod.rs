//! Folders on this machine: reading one to store or hash it, and writing one that was downloaded.

pub mod archive;
pub mod destination;
pub mod hash;
pub mod resume_dir;
mod scan;

use std::fmt::Write;

use anyhow::{Result, bail, ensure};
pub use scan::Folder;
use serde::Serialize;
use skep_client::Documents;

const DEFAULT_INDEX: &str = "index.html";

/// Something that was left out, and why.
#[derive(Clone, Debug, Serialize)]
pub struct Omission {
    pub path: String,
    pub reason: String,
}

impl Omission {
    pub fn new(path: &[u8], reason: impl ToString) -> Omission {
        Omission { path: shown(path), reason: reason.to_string() }
    }

    pub fn warning(&self) -> String {
        format!("warning: skipped {}: {}", self.path, self.reason)
    }
}

/// How a folder is served as a web site.
#[derive(clap::Args, Clone, Default, PartialEq)]
#[command(next_help_heading = "For a folder")]
pub struct WebsiteArgs {
    /// The file that a browser gets for a folder [default: index.html, if there is one at the top]
    #[arg(long, value_name = "NAME")]
    index: Option<String>,
    /// Name no index document
    #[arg(long, conflicts_with = "index")]
    no_index: bool,
    /// The file that a browser gets for a path that does not exist
    #[arg(long, value_name = "PATH")]
    error: Option<String>,
}

impl WebsiteArgs {
    pub fn documents(&self, folder: &Folder) -> Result<Documents> {
        for name in self.index.iter().chain(&self.error) {
            // It travels in a header, which would drop or refuse these.
            let travels = name.trim() == name && !name.contains(char::is_control);
            ensure!(travels, "{name:?} cannot be a site's document: it has a control character, or a space at one end");
        }
        let has = |path: &str| folder.members.iter().any(|member| member.path == path.as_bytes());
        let index = match &self.index {
            Some(name) if name.contains('/') => bail!("--index takes a file's name with no folder, not {name:?}"),
            Some(name) if !folder.members.iter().any(|member| member.name() == name.as_bytes()) => {
                bail!("--index names {name:?}, but the folder has no file of that name")
            }
            Some(name) => Some(name.clone()),
            None => (!self.no_index && has(DEFAULT_INDEX)).then(|| DEFAULT_INDEX.into()),
        };
        if let Some(path) = self.error.as_ref().filter(|path| !has(path)) {
            bail!("--error names {path:?}, but no file has that path from the top of the folder");
        }
        Ok(Documents { index, error: self.error.clone() })
    }

    pub fn refuse_for_file(&self) -> Result<()> {
        ensure!(*self == WebsiteArgs::default(), "--index, --no-index and --error apply only to a folder");
        Ok(())
    }
}

/// A path as text, with `\xNN` for each byte that is not UTF-8.
pub fn shown(path: &[u8]) -> String {
    let mut text = String::new();
    for piece in path.utf8_chunks() {
        text += piece.valid();
        for byte in piece.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}
