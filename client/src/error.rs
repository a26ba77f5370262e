//! Why a request to a node failed.

use std::error::Error;
use std::ops::Range;
use std::time::Duration;

use reqwest::{Response, header};
use skep_protocol::Report;

use crate::ContactError;

/// Why a request failed. The text names the cause and the next step, and may quote the node, so escape it for display.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// The text given is not the URL of an API.
    #[error("{0:?} is not the URL of a node's API: write it like http://127.0.0.1:1633 or https://HOST/PATH")]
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
    /// No secure connection could be made.
    #[error("cannot connect securely to {api} ({cause}): {advice}")]
    #[non_exhaustive]
    Tls {
        /// The URL tried.
        api: String,
        /// What was wrong.
        cause: String,
        /// The next step.
        advice: &'static str,
    },
    /// A proxy in front of the node answered with an error of its own.
    #[error("the proxy at {api} answered {status}: {advice}")]
    #[non_exhaustive]
    Proxy {
        /// The URL tried.
        api: String,
        /// The HTTP status.
        status: u16,
        /// The likely cause, and the next step.
        advice: &'static str,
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
    pub(crate) fn from_http(api: &str, error: &reqwest::Error) -> ClientError {
        let api = api.to_owned();
        let cause = innermost(error);
        if !error.is_connect() {
            return ClientError::Broken { api, cause };
        }
        match tls_advice(&cause) {
            Some(advice) => ClientError::Tls { api, cause, advice },
            None => ClientError::Unreachable { api, cause },
        }
    }

    pub(crate) fn no_authorities(api: &str, error: &reqwest::Error) -> ClientError {
        let advice = match std::env::var_os("SSL_CERT_FILE") {
            Some(_) => "the file that SSL_CERT_FILE names is missing, unreadable or has no PEM certificate",
            None => "install the system's CA certificates, or set SSL_CERT_FILE to a PEM file with your authority's",
        };
        ClientError::Tls { api: api.to_owned(), cause: innermost(error), advice }
    }

    /// What a failure's status means if its body is not a node's. `None` for a success.
    pub(crate) fn from_head(api: &str, response: &Response) -> Option<ClientError> {
        let api = api.to_owned();
        let status = response.status();
        if let Some(advice) = proxy_advice(status.as_u16()) {
            return Some(ClientError::Proxy { api, status: status.as_u16(), advice });
        }
        let hint = match (status.as_u16(), response.headers().get(header::LOCATION)) {
            (200..=299, _) => return None,
            (300..=399, Some(place)) => format!(", and a redirect to {place:?} is not followed"),
            (400, _) if api.starts_with("http:") => ", as a server that wants https:// does".into(),
            (404, _) => ", as a proxy does that has the node under another path".into(),
            _ => String::new(),
        };
        Some(ClientError::Foreign { api, cause: format!("it answered {status}{hint}") })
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

/// The outer errors only repeat the URL.
fn innermost(mut error: &dyn Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

/// By rustls's words, since reqwest does not export its errors.
fn tls_advice(cause: &str) -> Option<&'static str> {
    let advice = [
        ("UnknownIssuer", "if a private authority signed its certificate, set SSL_CERT_FILE to that authority's"),
        ("CaUsedAsEndEntity", "its certificate is an authority's; make one with basicConstraints=CA:FALSE"),
        ("not valid for name", "use a name that its certificate lists as a subjectAltName, or add this one"),
        ("expired", "renew its certificate, or correct this machine's clock"),
        ("not valid yet", "correct this machine's clock, or the server's"),
        ("certificate", "check the server's certificate, and the authorities in SSL_CERT_FILE if that is set"),
        ("corrupt message", "it does not speak TLS, and a node itself never does; try http://"),
        ("fatal alert", "check that the server offers TLS 1.2 or 1.3 under this name, and wants no client certificate"),
    ];
    advice.into_iter().find(|(words, _)| cause.contains(words)).map(|(_, advice)| advice)
}

fn proxy_advice(status: u16) -> Option<&'static str> {
    Some(match status {
        401 | 403 | 407 => "it does not let this request through; check its access rules",
        408 => "it gave up waiting for the upload; raise its timeout (in nginx, client_body_timeout)",
        411 => "it takes no upload of unknown length; have it accept chunked requests",
        413 => "the upload is too large for it; lift its limit (in nginx, `client_max_body_size 0`)",
        429 => "it limits how often it may be asked; raise that limit, or try again later",
        502 | 503 => "it cannot reach the node; check that the node is running, and see the proxy's error log",
        504 => {
            "it timed out waiting for the node; check that the node is running, and raise the timeouts (in nginx, \
             proxy_read_timeout and proxy_send_timeout)"
        }
        _ => return None,
    })
}
