//! Why a request to a node failed.

use std::error::Error;
use std::ops::Range;
use std::time::Duration;

use skep_node::ContactError;
use skep_protocol::Report;

/// Why a request failed. The text names the cause and the next step, and may quote the node, so escape it for display.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// The text given is not the URL of an API.
    #[error("{0:?} is not the URL of a node's API: write it like http://127.0.0.1:1633")]
    Url(String),
    /// The data directory leads to no running node.
    #[error(transparent)]
    Contact(#[from] ContactError),
    /// The token is missing or wrong.
    #[error("the node's token is missing or wrong: name the node with --data-dir, or pass its token with --token")]
    Token,
    /// Nothing accepted the connection.
    #[error("no node is running at {api} ({cause}): start one with `skep start`, or check the URL")]
    Unreachable {
        /// The URL tried.
        api: String,
        /// What the system said.
        cause: String,
    },
    /// The connection ended early.
    #[error("the connection to the node at {api} broke ({cause}): check that it still runs, and try again")]
    Broken {
        /// The node's URL.
        api: String,
        /// What the system said.
        cause: String,
    },
    /// The node neither took nor gave anything for too long.
    #[error("the node at {api} has been silent for {} s: look at its log, and try again", waited.as_secs())]
    Stalled {
        /// The node's URL.
        api: String,
        /// The deadline that passed.
        waited: Duration,
    },
    /// The answer is not one that a node gives.
    #[error("{api} does not answer like a Skep node of this version ({cause}): check the URL")]
    Foreign {
        /// The URL tried.
        api: String,
        /// What was wrong with the answer.
        cause: String,
    },
    /// The node answered with an error.
    #[error("{message}")]
    Refused {
        /// The HTTP status.
        status: u16,
        /// The node's explanation.
        message: String,
    },
    /// The data to upload could not be read.
    #[error("cannot read the data to upload: {0}")]
    Input(String),
    /// The path is `.` or `..`, which no URL can carry.
    #[error("`.` and `..` are not paths in a folder")]
    DotPath,
    /// Work on a ledger failed after it had begun.
    #[error("{0}")]
    Ledger(String),
    /// A download stopped early.
    #[error("{message}")]
    Incomplete {
        /// The node's explanation.
        message: String,
        /// The bytes of the file that could not be had, if that was the cause.
        lost: Option<Range<u64>>,
        /// The work done until then.
        report: Report,
    },
}

impl ClientError {
    pub(super) fn from_http(api: &str, error: &reqwest::Error) -> ClientError {
        // The outer errors only repeat the URL.
        let mut innermost: &dyn Error = error;
        while let Some(source) = innermost.source() {
            innermost = source;
        }
        let (api, cause) = (api.to_owned(), innermost.to_string());
        if error.is_connect() { ClientError::Unreachable { api, cause } } else { ClientError::Broken { api, cause } }
    }

    /// Whether an upload lost a holder midway, so that sending the same data again is likely to work.
    pub fn is_interrupted_upload(&self) -> bool {
        matches!(self, ClientError::Refused { status: 502, .. })
    }

    /// Whether a download failed for want of the file's root, without which no byte can be read.
    pub fn is_missing_root(&self) -> bool {
        matches!(self, ClientError::Refused { status: 404 | 504, .. })
    }
}
