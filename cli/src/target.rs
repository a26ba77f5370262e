//! Where `get` writes. A regular file appears under its name only when it is complete.

use std::fs::Permissions;
use std::io::{self, ErrorKind, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use bytes::Bytes;
use indicatif::ProgressBar;
use tempfile::TempPath;
use tokio::fs::File;
use tokio::io::{AsyncWriteExt, BufWriter};

use crate::{output, units};

const BUFFER_BYTES: usize = 256 << 10;
/// Linux's own limit.
const MAX_LINKS: usize = 40;

pub struct Target {
    file: BufWriter<File>,
    draft: Option<Draft>,
}

/// A temporary name, removed when dropped.
struct Draft {
    temporary: TempPath,
    destination: PathBuf,
    replaces: bool,
}

/// Where a regular file is to appear.
pub struct OutputFile {
    pub destination: PathBuf,
    /// Of the file that is there now.
    pub permissions: Option<Permissions>,
}

impl OutputFile {
    /// `None` for a device or a pipe, which renaming would replace with a regular file.
    pub fn find(path: &Path) -> io::Result<Option<OutputFile>> {
        let existing = match path.metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            metadata => Some(metadata?),
        };
        if existing.as_ref().is_some_and(|it| it.is_dir()) || path.as_os_str().as_encoded_bytes().ends_with(b"/") {
            return Err(io::Error::other("that names a directory, so name a file inside it"));
        }
        if existing.as_ref().is_some_and(|it| !it.is_file()) {
            return Ok(None);
        }
        let permissions = existing.map(|it| Permissions::from_mode(it.permissions().mode() & 0o777));
        Ok(Some(OutputFile { destination: follow_links(std::path::absolute(path)?), permissions }))
    }

    /// For a draft, which nobody may read who cannot read the file that it replaces.
    pub fn mode(&self) -> u32 {
        self.permissions.as_ref().map_or(0o666, Permissions::mode)
    }
}

/// The file that `-o` names. `None` is standard output, here and below.
pub fn named_file(output: Option<&Path>) -> Option<&Path> {
    output.filter(|path| ![Path::new("-"), Path::new("/dev/stdout")].contains(path))
}

pub fn cannot_write(path: Option<&Path>) -> String {
    format!("cannot write to {}", path.map_or("standard output".into(), |it| format!("{it:?}")))
}

/// A bar, unless it would be drawn among the bytes.
pub fn progress(path: Option<&Path>, size: u64) -> ProgressBar {
    let shares_terminal = path.is_none() && io::stdout().is_terminal();
    if shares_terminal { ProgressBar::hidden() } else { output::progress("Reading", Some(size)) }
}

/// Fails at once for what could only fill the disk. A few chunks that repeat can spell out terabytes.
pub fn check_room(dir: &Path, bytes: u64) -> io::Result<()> {
    let stats = dir.ancestors().find_map(|dir| rustix::fs::statvfs(dir).ok()).filter(|stats| stats.f_blocks > 0);
    // The whole disk and not what is free of it, since some compress and some free space as they are written to.
    match stats.map(|stats| stats.f_blocks.saturating_mul(stats.f_frsize)) {
        Some(disk) if disk < bytes => {
            Err(io::Error::other(format!("it has {}, and the disk only {}", units::size(bytes), units::size(disk))))
        }
        _ => Ok(()),
    }
}

/// Writes the `size` bytes that `next` gives, with a progress bar.
pub async fn save(
    path: Option<&Path>,
    size: u64,
    mut next: impl AsyncFnMut() -> anyhow::Result<Option<Bytes>>,
) -> anyhow::Result<()> {
    let mut target = Target::open(path).await.with_context(|| cannot_write(path))?;
    let bar = progress(path, size);
    while let Some(data) = next().await? {
        target.write(&data).await.with_context(|| cannot_write(path))?;
        bar.inc(data.len() as u64);
    }
    target.finish().await.with_context(|| cannot_write(path))
}

impl Target {
    pub async fn open(path: Option<&Path>) -> io::Result<Target> {
        let Some(path) = path else {
            // `io::Stdout` would scan the bytes for line ends.
            return Ok(Target::new(std::fs::File::from(io::stdout().as_fd().try_clone_to_owned()?).into(), None));
        };

        let Some(output) = OutputFile::find(path)? else {
            return Ok(Target::new(File::options().write(true).open(path).await?, None));
        };
        let dir = output.destination.parent().ok_or(ErrorKind::InvalidFilename)?;
        let (file, temporary) = tempfile::Builder::new()
            .prefix(".skep-")
            .suffix(".part")
            .permissions(Permissions::from_mode(output.mode()))
            .tempfile_in(dir)
            // The full error names the temporary file, which means nothing to the user.
            .map_err(|error| match error.kind() {
                ErrorKind::NotFound => io::Error::new(ErrorKind::NotFound, "its directory does not exist"),
                kind => kind.into(),
            })?
            .into_parts();
        let replaces = output.permissions.is_some();
        if let Some(permissions) = output.permissions {
            // Undoes the umask, where the file system has permissions at all.
            let _ = file.set_permissions(permissions);
        }
        Ok(Target::new(file.into(), Some(Draft { temporary, destination: output.destination, replaces })))
    }

    pub fn check_room(&self, bytes: u64) -> io::Result<()> {
        self.draft.as_ref().map_or(Ok(()), |draft| check_room(&draft.temporary, bytes))
    }

    pub async fn write(&mut self, data: &[u8]) -> io::Result<()> {
        self.file.write_all(data).await
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        self.file.flush().await
    }

    /// Gives the file its name.
    pub async fn finish(mut self) -> io::Result<()> {
        self.flush().await?;
        let Some(draft) = self.draft else { return Ok(()) };
        if draft.replaces {
            // Or a power cut could leave neither the old file nor the new.
            self.file.get_ref().sync_data().await?;
        }
        draft.temporary.persist(draft.destination).map_err(|error| error.error)
    }

    fn new(file: File, draft: Option<Draft>) -> Target {
        Target { file: BufWriter::with_capacity(BUFFER_BYTES, file), draft }
    }
}

/// The file that writing to `path` would reach, whether or not it exists.
fn follow_links(mut path: PathBuf) -> PathBuf {
    for _ in 0..MAX_LINKS {
        let Ok(next) = path.read_link() else { break };
        path.pop();
        path.push(next);
    }
    path
}
