//! Listing a manifest.

use percent_encoding::percent_decode_str;
use reqwest::{Method, Response};
use skep_coding::Reference;
use skep_node::api::{self, Listed};
use skep_protocol::ReadOptions;

use super::download::{bzz_path, with_options};
use super::{Client, ClientError, STALL_DEADLINE};

/// Room for the longest path and the longest type, with every byte escaped.
const MAX_LINE_BYTES: usize = 1 << 20;

/// A file in a manifest.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Entry {
    /// Its whole path, which may be any bytes.
    pub path: Vec<u8>,
    /// Its content.
    pub reference: Reference,
    /// Its length, unless its root cannot be read.
    pub size: Option<u64>,
    /// Its media type, which may be empty.
    pub content_type: String,
}

/// A manifest's files on their way, in the order of their paths.
pub struct Listing {
    client: Client,
    response: Response,
    unread: Vec<u8>,
}

impl Client {
    /// Starts to list the files whose paths begin with `prefix`.
    pub async fn list(
        &self,
        manifest: Reference,
        prefix: &[u8],
        options: &ReadOptions,
    ) -> Result<Listing, ClientError> {
        let request = self.request(Method::GET, &bzz_path(manifest, prefix)?).header(api::SKEP_LIST, "true");
        let response = self.within(STALL_DEADLINE, with_options(request, options).send()).await?;
        Ok(Listing { client: self.clone(), response: self.successful(response).await?, unread: Vec::new() })
    }
}

impl Listing {
    /// The next file, or the node's account of a part that it cannot read. After `None`, do not ask again.
    pub async fn next(&mut self) -> Result<Option<Result<Entry, String>>, ClientError> {
        let line = self.line().await?;
        Ok(match serde_json::from_slice(&line).map_err(|error| self.client.foreign(error.to_string()))? {
            Listed::File { path, reference, size, content_type } => {
                Some(Ok(Entry { path: percent_decode_str(&path).collect(), reference, size, content_type }))
            }
            Listed::Error { message } => Some(Err(message)),
            Listed::End => None,
        })
    }

    async fn line(&mut self) -> Result<Vec<u8>, ClientError> {
        loop {
            if let Some(end) = self.unread.iter().position(|byte| *byte == b'\n') {
                return Ok(self.unread.drain(..=end).collect());
            }
            if self.unread.len() > MAX_LINE_BYTES {
                return Err(self.client.foreign("a line of its listing is too long"));
            }
            let piece = self.client.within(STALL_DEADLINE, self.response.chunk()).await?;
            self.unread.extend(piece.ok_or_else(|| self.client.foreign("its listing stops short"))?);
        }
    }
}
