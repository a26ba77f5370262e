//! Why the lab could not do what was asked.

use std::io;

/// Why the lab could not do what was asked. The text names the cause and the next step.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message describes its variant")]
pub enum LabError {
    #[error("a lab needs {}", .0.join("; and "))]
    Lacks(Vec<String>),
    #[error("{0}")]
    Invalid(String),
    #[error("`{tool}` failed in the lab, perhaps for want of a kernel module: {cause}")]
    Tool { tool: &'static str, cause: String },
    #[error("the lab cannot {action}: {cause}")]
    Io { action: &'static str, cause: io::Error },
    #[error("the lab is not running: start it with `skep testnet up`")]
    NotRunning,
    #[error("{0}")]
    Keeper(String),
}

impl LabError {
    pub(crate) fn to(action: &'static str) -> impl FnOnce(io::Error) -> LabError {
        move |cause| LabError::Io { action, cause }
    }
}
