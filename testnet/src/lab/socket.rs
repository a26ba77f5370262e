//! How commands reach a keeper: one JSON request and one answer, on a socket in the testnet's directory.

use std::convert::Infallible;
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::exit;
use std::thread;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::{LabError, path_of};

const MAX_MESSAGE_BYTES: u64 = 16 << 20;
const CLIENT_DEADLINE: Duration = Duration::from_secs(5);
const WATCH_INTERVAL: Duration = Duration::from_secs(1);
/// Time to build the largest lab on a busy machine.
const ANSWER_DEADLINE: Duration = Duration::from_secs(120);

pub(crate) struct Socket<'a> {
    pub dir: &'a Path,
    pub name: &'static str,
}

impl Socket<'_> {
    /// Prints a line, and answers requests. The process exits once it has obeyed one that `is_last`, when the socket is
    /// removed, or when its standard input closes before a byte has come.
    pub fn serve<Q: DeserializeOwned, A: Serialize>(
        &self,
        mut handle: impl FnMut(&Q) -> Result<A, LabError>,
        is_last: fn(&Q) -> bool,
    ) -> Result<Infallible, LabError> {
        // A node takes about eight descriptors, and the usual soft limit is 1,024.
        let files = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
        let listener = self.listen().map_err(LabError::to("listen in the testnet's directory"))?;
        watch(self.dir.join(self.name)).map_err(LabError::to("watch the testnet's directory"))?;
        writeln!(io::stdout(), "ready").map_err(LabError::to("say that it is ready"))?;
        let mut answer = |mut client: UnixStream| {
            client.set_read_timeout(Some(CLIENT_DEADLINE))?;
            client.set_write_timeout(Some(CLIENT_DEADLINE))?;
            let request = serde_json::from_str(&io::read_to_string((&client).take(MAX_MESSAGE_BYTES))?)?;
            let answer = handle(&request).map_err(|error| error.to_string());
            let written = client.write_all(&serde_json::to_vec(&answer)?);
            if is_last(&request) && answer.is_ok() {
                let _ = fs::remove_file(self.dir.join(self.name));
                exit(0);
            }
            written
        };
        loop {
            match listener.accept() {
                // A client that has gone needs no answer.
                Ok((client, _)) => drop(answer(client)),
                Err(_) => thread::sleep(WATCH_INTERVAL),
            }
        }
    }

    /// Fails with [`LabError::NotRunning`] if there is no keeper.
    pub async fn ask<A: DeserializeOwned>(&self, request: impl Serialize) -> Result<A, LabError> {
        use ErrorKind::{BrokenPipe, ConnectionRefused, ConnectionReset, NotFound, TimedOut, UnexpectedEof};
        match timeout(ANSWER_DEADLINE, self.exchange(request)).await.unwrap_or(Err(TimedOut.into())) {
            Ok(answer) => answer.map_err(LabError::Keeper),
            Err(cause) => Err(match cause.kind() {
                NotFound | ConnectionRefused | ConnectionReset | BrokenPipe | UnexpectedEof => LabError::NotRunning,
                _ => LabError::Io { action: "be asked", cause },
            }),
        }
    }

    /// `None` if there is no keeper.
    pub async fn ask_if_running<A: DeserializeOwned>(&self, request: impl Serialize) -> Result<Option<A>, LabError> {
        match self.ask(request).await {
            Err(LabError::NotRunning) => Ok(None),
            answer => answer.map(Some),
        }
    }

    async fn exchange<A: DeserializeOwned>(&self, request: impl Serialize) -> io::Result<Result<A, String>> {
        let request = serde_json::to_vec(&request)?;
        let dir = File::open(self.dir)?;
        let mut keeper = tokio::net::UnixStream::connect(self.short_path(&dir)).await?;
        keeper.write_all(&request).await?;
        keeper.shutdown().await?;
        let mut answer = Vec::new();
        keeper.take(MAX_MESSAGE_BYTES).read_to_end(&mut answer).await?;
        Ok(serde_json::from_slice(&answer)?)
    }

    fn listen(&self) -> io::Result<UnixListener> {
        let dir = File::open(self.dir)?;
        let path = self.short_path(&dir);
        if UnixStream::connect(&path).is_ok() {
            return Err(ErrorKind::AddrInUse.into());
        }
        // Left by a keeper that was killed, if it is there.
        let _ = fs::remove_file(&path);
        let listener = UnixListener::bind(&path)?;
        fs::set_permissions(&path, Permissions::from_mode(0o600))?;
        Ok(listener)
    }

    /// A socket's path holds about 100 bytes, so it goes by way of the open directory.
    fn short_path(&self, dir: &File) -> PathBuf {
        path_of(dir).join(self.name)
    }
}

/// Exiting is all the cleaning up that a keeper needs.
fn watch(socket: PathBuf) -> io::Result<()> {
    let inode = fs::metadata(&socket)?.ino();
    thread::Builder::new().spawn(move || {
        while fs::metadata(&socket).is_ok_and(|metadata| metadata.ino() == inode) {
            thread::sleep(WATCH_INTERVAL);
        }
        exit(0)
    })?;
    thread::Builder::new().spawn(|| io::stdin().read_exact(&mut [0]).map_err(|_| exit(0)))?;
    Ok(())
}
