//! The variables that stand in for options.

use clap::{Command, CommandFactory};

pub const API: &str = "SKEP_API";
pub const LOG: &str = "SKEP_LOG";

/// An empty variable counts as unset, as files of variables often have them.
pub fn value(name: &str) -> Option<String> {
    std::env::var_os(name).map(|value| value.to_string_lossy().into_owned()).filter(|value| !value.trim().is_empty())
}

/// Makes the same true of those that `command` reads, but for directories: a script with an empty one must not be sent to
/// the user's own node.
pub fn without_empty(command: Command) -> Command {
    let is_empty = |name: &std::ffi::OsStr| {
        !name.as_encoded_bytes().ends_with(b"_DIR") && std::env::var(name).is_ok_and(|value| value.trim().is_empty())
    };
    let command = command.mut_args(|arg| if arg.get_env().is_some_and(is_empty) { arg.env(None) } else { arg });
    command.mut_subcommands(without_empty)
}

fn names(command: &Command) -> Vec<&str> {
    let own = command.get_arguments().filter_map(|arg| arg.get_env()?.to_str());
    own.chain(command.get_subcommands().flat_map(names)).collect()
}

/// A warning for each variable that is nearly one of Skep's.
pub fn misspellings() -> Vec<String> {
    let command = crate::Cli::command();
    let known = names(&command).into_iter().chain([API, LOG, "SKEP_KERNEL"]);
    let known: Vec<_> = known.filter_map(|name| name.strip_prefix("SKEP_")).collect();
    let warning = |name: String| {
        let typed = name.strip_prefix("SKEP_").filter(|typed| !known.contains(typed))?;
        let meant = if typed == "JOIN" { "TICKET" } else { skep_node::nearest_name(typed, &known)? };
        Some(format!("the variable {name:?} means nothing; did you mean SKEP_{meant}?"))
    };
    std::env::vars_os().filter_map(|(name, _)| warning(name.into_string().ok()?)).collect()
}
