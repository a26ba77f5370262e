//! What `skep put --resume` adds to a put. The node keeps all the state.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use skep_client::{Client, ClientError};
use skep_coding::keccak256;
use skep_protocol::{Resume, UploadOptions};

use super::Content;
use crate::output;

/// Says how to go on when dropped, which Ctrl-C does too.
pub struct ResumeHint {
    pub is_due: bool,
}

impl Drop for ResumeHint {
    fn drop(&mut self) {
        if self.is_due {
            output::note("What has been stored so far is kept. Run the same command again to continue.");
        }
    }
}

/// Before it is opened, since opening a pipe waits for its writer.
pub fn refuse_stream(path: &Path) -> Result<()> {
    let is_stream = path.as_os_str() == "-" || path.metadata().is_ok_and(|it| !it.is_file() && !it.is_dir());
    ensure!(
        !is_stream,
        "--resume needs a file or a folder, because standard input, a pipe or a device cannot be read again: save \
         the data to a file, or leave out --resume"
    );
    Ok(())
}

pub async fn refuse_old_node(client: &Client) -> Result<()> {
    match client.suspended_uploads().await {
        Ok(None) => bail!("the node runs an older release, which cannot resume: upgrade it, or leave out --resume"),
        // Only a node that has the route asks for its token, and an upload may need none.
        Ok(Some(_)) | Err(ClientError::Token) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// The id is of the path alone, so that a run with other options still frees what the last one stored.
pub fn identify(path: &Path, content: &Content, options: &UploadOptions) -> Result<Resume> {
    let whole_path = path.canonicalize().with_context(|| format!("cannot find {path:?}"))?;
    let id = keccak256(&[b"skep-put-", whole_path.as_os_str().as_encoded_bytes()]);
    let mut version = keccak256(&[&[options.level.number(), options.encrypt.into()]]);
    let mut add = |path: &[u8], size: u64, changed: [i64; 2]| {
        version = keccak256(&[&version, &size.to_be_bytes(), changed.map(i64::to_be_bytes).as_flattened(), path]);
    };
    match content {
        Content::File { input, .. } => {
            let metadata = input.file.metadata().with_context(|| format!("cannot read {path:?}"))?;
            add(b"", metadata.len(), [metadata.ctime(), metadata.ctime_nsec()]);
        }
        Content::Folder(folder, _) => folder.members.iter().for_each(|file| add(&file.path, file.size, file.changed)),
    }
    Ok(Resume::new(id.into(), version.into()))
}
