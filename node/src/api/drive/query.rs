//! The query of a drive route that takes a path.
//!
//! Paths are bytes and need not be UTF-8, so these routes do not use axum's `Query`, which would put U+FFFD in place of
//! such bytes. As on Skep's other routes, unknown names are refused, and of a repeated name the first counts.

use std::fmt::Display;
use std::str::FromStr;

use axum::http::Uri;

use crate::api::reply::ApiError;
use crate::api::url;

pub(super) struct ByteQuery<'a>(&'a Uri);

impl<'a> ByteQuery<'a> {
    pub(super) fn new(uri: &'a Uri, known: &[&str]) -> Result<ByteQuery<'a>, ApiError> {
        let query = ByteQuery(uri);
        if let Some([name, _]) = query.pairs().find(|[name, _]| !known.contains(name)) {
            return Err(ApiError::invalid("query", name, format!("want only {}", known.join(" and "))));
        }
        Ok(query)
    }

    /// The `path`, which is the top folder if it is left out.
    pub(super) fn path(&self) -> Vec<u8> {
        self.bytes("path").unwrap_or_default()
    }

    pub(super) fn bytes(&self, name: &str) -> Option<Vec<u8>> {
        url::query(self.0, name)
    }

    pub(super) fn required_bytes(&self, name: &str) -> Result<Vec<u8>, ApiError> {
        self.bytes(name).ok_or_else(|| ApiError::invalid("query", name, "want a percent-encoded value"))
    }

    /// A value that needs no escaping, such as a number.
    pub(super) fn get<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, ApiError> {
        let pair = self.pairs().find(|[found, _]| *found == name);
        pair.map(|[_, text]| text.parse().map_err(|error| ApiError::invalid("query", name, error))).transpose()
    }

    pub(super) fn mode(&self) -> Result<Option<u16>, ApiError> {
        match self.get("mode")? {
            Some(0o1000..) => Err(ApiError::invalid("query", "mode", "want the nine permission bits, from 0 to 511")),
            mode => Ok(mode),
        }
    }

    /// Each name with its value, still percent-encoded.
    fn pairs(&self) -> impl Iterator<Item = [&str; 2]> {
        let pairs = self.0.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty());
        pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")).into())
    }
}
