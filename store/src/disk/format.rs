//! The file that names the version of a directory.

use std::io;
use std::path::Path;

use super::file::folder_of;
use super::{DiskFile, Fault, Result, Sectors, is_zero, sync_name};

/// More than any version needs. It bounds what a foreign file can put into an error.
const MAX_BYTES: u64 = 64;

pub struct Format {
    pub sectors: Sectors,
    version: &'static str,
    is_written: bool,
}

impl Format {
    /// Refuses any version but `version`. A file that a power cut or a bad sector left blank is taken for this one.
    pub fn check(path: &Path, version: &'static str) -> Result<Format> {
        let sectors = Sectors::new(DiskFile::open(path)?);
        let mut found = vec![0; sectors.file.length()?.min(MAX_BYTES) as usize];
        sectors.read(0, &mut found)?;
        let is_written = !is_zero(&found);
        if is_written && found.trim_ascii() != version.as_bytes() {
            let found = found.trim_ascii().escape_ascii();
            return Err(Fault::Io(format!(
                "its format is \"{found}\", and this Skep reads only \"{version}\"; run the version that wrote it"
            )));
        }
        Ok(Format { sectors, version, is_written })
    }

    /// Makes the file, the other names in its directory, and the directory's own name durable.
    pub fn make_durable(&self) -> io::Result<()> {
        if !self.is_written {
            self.sectors.write(0, format!("{}\n", self.version).as_bytes())?;
            self.sectors.sync()?;
        }
        sync_name(self.sectors.file.path())?;
        sync_name(folder_of(self.sectors.file.path()))
    }
}
