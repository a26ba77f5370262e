//! A reply that comes as lines of JSON.

use reqwest::{RequestBuilder, Response};
use serde::de::DeserializeOwned;

use crate::{Client, ClientError};

/// Room for a listing's longest path and type with every byte escaped, or for all of a ledger's liars.
const MAX_LINE_BYTES: usize = 1 << 20;

pub(crate) struct Lines {
    client: Client,
    response: Response,
    unread: Vec<u8>,
}

impl Lines {
    pub(crate) async fn start(client: &Client, request: RequestBuilder) -> Result<Lines, ClientError> {
        Ok(Lines { client: client.clone(), response: client.start_transfer(request).await?, unread: Vec::new() })
    }

    /// The last line says that it is the last, so the reply's end is an error.
    pub(crate) async fn next<T: DeserializeOwned>(&mut self) -> Result<T, ClientError> {
        loop {
            if let Some(end) = self.unread.iter().position(|byte| *byte == b'\n') {
                let line = self.unread.drain(..=end);
                return serde_json::from_slice(line.as_slice()).map_err(|error| self.client.foreign(error.to_string()));
            }
            if self.unread.len() > MAX_LINE_BYTES {
                return Err(self.client.foreign("a line of its listing is too long"));
            }
            let piece = self.client.transfer_step(self.response.chunk()).await?;
            self.unread.extend(piece.ok_or_else(|| self.client.cut_short("its answer"))?);
        }
    }
}
