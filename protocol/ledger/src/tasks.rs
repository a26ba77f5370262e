//! Two ways to make work independent of how its caller polls it.

use skep_host::Host;

use crate::{LedgerError, Result};

/// Runs `work` to its end even if the caller stops waiting.
pub(crate) async fn run_to_end<T: Send + 'static>(
    host: &Host,
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    let (sender, receiver) = tokio::sync::oneshot::channel();
    host.spawn(async move { drop(sender.send(work.await)) });
    receiver.await.unwrap_or(Err(LedgerError::Stopped))
}

/// Runs `work` whether or not the caller is looking, and until it is dropped. Work that is merely left unpolled may be
/// holding a lock or a permit that others wait for.
pub(crate) fn run_ahead<T: Send + 'static, F>(host: &Host, work: F) -> impl Future<Output = Result<T>> + use<T, F>
where
    F: Future<Output = Result<T>> + Send + 'static,
{
    let task = host.spawn_owned(work);
    async { task.await.ok().flatten().unwrap_or(Err(LedgerError::Stopped)) }
}
