//! The file that holds the key with which feed updates are signed.

use std::fs::{File, TryLockError};
use std::io::{ErrorKind, Read, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use skep_coding::SecretKey;
use tokio::time::sleep;

use crate::output;

const DEFAULT_FILE: &str = "feed.key";
/// Every directory that a node has used has this file.
const NODE_MARKER: &str = "version";
const MAX_FILE_BYTES: u64 = 4096;
const LOCK_DEADLINE: Duration = Duration::from_secs(180);
const LOCK_POLL: Duration = Duration::from_millis(20);
const FORM: &str = "A key file holds 64 hex digits and nothing else, as made by `openssl rand -hex 32`";

pub struct KeyFile {
    pub key: SecretKey,
    file: File,
}

impl KeyFile {
    /// Waits until no other process is publishing with this file. The lock lasts until this is dropped.
    pub async fn lock(&self) -> Result<()> {
        let deadline = Instant::now() + LOCK_DEADLINE;
        // Any other failure is of a file that cannot be locked, such as a pipe, and leaves it to the nodes' refusals.
        while let Err(TryLockError::WouldBlock) = self.file.try_lock() {
            ensure!(
                Instant::now() < deadline,
                "another process keeps the key file locked: try again when it has ended"
            );
            sleep(LOCK_POLL).await;
        }
        Ok(())
    }
}

pub fn read(path: &Path) -> Result<KeyFile> {
    let cannot_read = || format!("cannot read the key file {path:?}");
    let file = File::open(path).with_context(cannot_read)?;
    let mut bytes = Vec::new();
    (&file).take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).with_context(cannot_read)?;
    Ok(KeyFile { key: parse(&bytes).with_context(|| format!("{path:?} is not a key file"))?, file })
}

/// The data directory's key, which is made on first use.
pub fn default_in(data_dir: &Path, json: bool) -> Result<KeyFile> {
    let path = data_dir.join(DEFAULT_FILE);
    if !path.exists() {
        // A node refuses to start in a directory that something else has written to first.
        ensure!(
            data_dir.join(NODE_MARKER).exists(),
            "{data_dir:?} is no node's data directory, so it keeps no key: name one with --key FILE. {FORM}"
        );
        if create(data_dir, &path).with_context(|| format!("cannot make the key file {path:?}"))? && !json {
            output::note(&format!("Made the key {path:?}. Keep a copy: only it can update your feeds."));
        }
    }
    read(&path)
}

/// Returns false if another process got there first.
fn create(dir: &Path, path: &Path) -> Result<bool> {
    let mut secret = [0; 32];
    getrandom::fill(&mut secret)?;
    // A temporary file has mode 0600.
    let mut file = tempfile::Builder::new().prefix(".skep-").tempfile_in(dir)?;
    writeln!(file, "{}", hex::encode(SecretKey::from_bytes(&secret)?.to_bytes()))?;
    file.as_file().sync_all()?;
    let is_ours = match file.persist_noclobber(path) {
        Ok(_) => true,
        Err(failure) if failure.error.kind() == ErrorKind::AlreadyExists => false,
        Err(failure) => return Err(failure.error.into()),
    };
    File::open(dir)?.sync_all()?;
    Ok(is_ours)
}

/// The errors quote nothing, since a damaged key is still a secret.
fn parse(bytes: &[u8]) -> Result<SecretKey> {
    ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "it is too long. {FORM}");
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
    };
    // Some editors save text as UTF-16, with or without a byte-order mark.
    let text = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into(),
    };
    let text = text.trim_matches(|character: char| character.is_whitespace() || character == '\u{feff}');
    let digits = without_0x(text);
    let mut secret = [0; 32];
    if !digits.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        bail!("it has characters that are not hex digits. {FORM}");
    }
    ensure!(hex::decode_to_slice(digits, &mut secret).is_ok(), "it has {} digits. {FORM}", digits.len());
    Ok(SecretKey::from_bytes(&secret)?)
}

/// Ethereum's tools write keys and addresses with this prefix.
pub fn without_0x(text: &str) -> &str {
    text.strip_prefix("0x").or(text.strip_prefix("0X")).unwrap_or(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_read_however_an_editor_saved_it() {
        let digits = "a1".repeat(32);
        let windows = format!("\u{feff}{digits}\r\n");
        let forms = [
            digits.clone().into_bytes(),
            format!("\n 0x{} \n\n", digits.to_uppercase()).into_bytes(),
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            windows.into_bytes(),
        ];
        for form in forms {
            assert_eq!(parse(&form).unwrap().to_bytes(), [0xa1; 32]);
        }
    }

    #[test]
    fn a_bad_key_is_refused_without_being_quoted() {
        let digits = "a1".repeat(32);
        for text in ["", &digits[1..], &format!("{digits}\n{digits}"), &format!("key={digits}"), &"0".repeat(64)] {
            assert!(!parse(text.as_bytes()).unwrap_err().to_string().contains("a1"));
        }
    }
}
