//! Listing a manifest.

use percent_encoding::percent_decode_str;
use reqwest::Method;
use skep_coding::Reference;
use skep_protocol::ReadOptions;

use crate::api::{self, Listed};
use crate::download::{bzz_path, with_options};
use crate::lines::Lines;
use crate::{Client, ClientError};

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
pub struct Listing(Lines);

impl Client {
    /// Starts to list the files whose paths begin with `prefix`.
    pub async fn list(
        &self,
        manifest: Reference,
        prefix: &[u8],
        options: &ReadOptions,
    ) -> Result<Listing, ClientError> {
        let request = self.request(Method::GET, &bzz_path(manifest, prefix)?).header(api::SKEP_LIST, "true");
        Ok(Listing(Lines::start(self, with_options(request, options)).await?))
    }
}

impl Listing {
    /// The next file, or the node's account of a part that it cannot read. After `None`, do not ask again.
    pub async fn next(&mut self) -> Result<Option<Result<Entry, String>>, ClientError> {
        Ok(match self.0.next().await? {
            Listed::File { path, reference, size, content_type } => {
                Some(Ok(Entry { path: percent_decode_str(&path).collect(), reference, size, content_type }))
            }
            Listed::Error { message } => Some(Err(message)),
            Listed::End => None,
        })
    }
}
