//! A node's log, on standard error.

use std::io::{self, IsTerminal};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use skep_node::LogFormat;
use tracing_subscriber::EnvFilter;

use crate::environment;
use crate::log_writer::LogWriter;

pub fn start(format: LogFormat) -> Result<()> {
    let filter = EnvFilter::try_new(environment::value(environment::LOG).as_deref().unwrap_or("warn,skep=info"))
        .map_err(|error| anyhow!("SKEP_LOG is not a log filter ({error}): try `debug` or `warn,skep=debug`"))?;
    let writer = Arc::new(LogWriter::to_stderr().context("cannot start the log")?);
    // Its own errors would be reported with `eprintln!`, which panics on a closed pipe.
    let logger = tracing_subscriber::fmt().with_env_filter(filter).with_writer(writer).log_internal_errors(false);
    match format {
        LogFormat::Json => logger.json().flatten_event(true).init(),
        _ => logger.with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none()).init(),
    }
    Ok(())
}
