//! A node's log, on standard error.

use std::io::{self, IsTerminal};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use skep_node::LogFormat;
use tracing_subscriber::EnvFilter;

use crate::environment;
use crate::log_writer::LogWriter;

/// A log line's target is the module that wrote it. Filters may name a module by the path that the first release gave
/// it, so each such path is listed with where its code is. Of two rows for one target, the narrower comes later and wins.
const MOVED: [(&str, &[&str]); 7] = [
    ("skep_node", &["skep_store"]),
    ("skep_node::store", &["skep_store"]),
    ("skep_protocol", &["skep_host", "skep_swarm", "skep_ledger", "skep_drive"]),
    ("skep_protocol::file", &["skep_swarm::upload", "skep_swarm::download", "skep_swarm::holder"]),
    ("skep_protocol::ledger", &["skep_ledger"]),
    ("skep_protocol::disk", &["skep_swarm::overlay::own_disk"]),
    ("skep_protocol::clock", &["skep_swarm::overlay::sleep"]),
];

pub fn start(format: LogFormat) -> Result<()> {
    let written = environment::value(environment::LOG).unwrap_or("warn,skep=info".into());
    let filter = EnvFilter::try_new(with_moved_targets(&written))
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

/// Repeats each directive for where its target's code is. The filter's own come last, and so win.
fn with_moved_targets(filter: &str) -> String {
    let mut directives = Vec::new();
    for (old, new) in MOVED {
        // What follows is a submodule, a span or a level. A longer name, such as `skep_nodes`, is another target.
        let is_whole_name = |rest: &&str| rest.is_empty() || rest.starts_with([':', '[', '=']);
        for rest in filter.split(',').filter_map(|directive| directive.trim().strip_prefix(old)).filter(is_whole_name) {
            directives.extend(new.iter().map(|target| format!("{target}{rest}")));
        }
    }
    directives.push(filter.into());
    directives.join(",")
}

#[cfg(test)]
mod tests {
    use tracing::Level;
    use tracing_subscriber::filter::Targets;

    use super::*;

    #[test]
    fn a_filter_follows_the_code_that_it_named() {
        for (filter, target, shows_debug) in [
            ("skep_protocol=debug", "skep_host::sweep", true),
            ("skep_protocol", "skep_ledger::follow", true),
            ("skep_protocol::sync=debug", "skep_swarm::sync::pull", true),
            ("skep_protocol::sync=debug", "skep_swarm::overlay", false),
            ("skep_protocol::file=debug", "skep_swarm::upload::pool", true),
            ("skep_protocol::ledger=debug", "skep_ledger::follow", true),
            ("skep_protocol::device=debug", "skep_drive::device::state", true),
            ("skep_protocol::device=debug", "skep_drive::drive::journal", false),
            ("skep_protocol::ledger=warn,skep_protocol=debug", "skep_ledger::follow", false),
            ("skep_store=warn,skep_node=debug", "skep_store::chunks", false),
            ("skep_node::store=debug,skep_node=warn", "skep_store::chunks", true),
            ("skep_node=debug", "skep_store::chunks", true),
            ("skep_nodes=debug", "skep_store::chunks", false),
        ] {
            let targets: Targets = with_moved_targets(filter).parse().unwrap();
            assert_eq!(targets.would_enable(target, &Level::DEBUG), shows_debug, "{filter} on {target}");
        }
    }
}
