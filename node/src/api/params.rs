//! A request's parameters, spelled as Bee spells them. Of a repeated header the first counts, and an empty one is absent.

use std::collections::HashSet;
use std::error::Error;
use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use axum::extract::rejection::PathRejection;
use axum::extract::{Path, Query};
use axum::http::{HeaderMap, Uri};
use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;
use skep_client::api::*;
use skep_coding::{Address, Level};
use skep_protocol::{ReadOptions, Resume, Strategy, UploadOptions};

use super::reply::ApiError;
use crate::parse_duration;

const MAX_NAME_BYTES: usize = 1024;
/// Every wait has a deadline, whatever a client asks for.
const MAX_CHUNK_TIMEOUT: Duration = Duration::from_secs(60 * 60);

/// A route's one path parameter, before it is checked.
pub(super) type Segment = Result<Path<String>, PathRejection>;
/// A route's two path parameters, before they are checked.
pub(super) type TwoSegments = Result<Path<[String; 2]>, PathRejection>;

pub(super) fn path<T: FromStr<Err: Display>>(field: &str, segment: Segment) -> Result<T, ApiError> {
    let Path(text) = segment.map_err(|_| ApiError::invalid("path", field, "not UTF-8 text"))?;
    parse("path", field, &text)
}

/// The texts of both. If either is not UTF-8, the error names `field`.
pub(super) fn two_segments(field: &str, segments: TwoSegments) -> Result<[String; 2], ApiError> {
    segments.map(|Path(texts)| texts).map_err(|_| ApiError::invalid("path", field, "not UTF-8 text"))
}

/// A value from some `part` of the request. A Swarm CID may stand for the hex digits of a reference.
pub(super) fn parse<T: FromStr<Err: Display>>(part: &str, field: &str, text: &str) -> Result<T, ApiError> {
    cid(text).as_deref().unwrap_or(text).parse().map_err(|error| ApiError::invalid(part, field, error))
}

/// The digits in a CID: version 1, the codec of a Swarm namespace, manifest or feed, and a Keccak-256 multihash.
fn cid(text: &str) -> Option<String> {
    let base32 = text.strip_prefix(['b', 'B'])?.to_ascii_uppercase();
    match &data_encoding::BASE32_NOPAD.decode(base32.as_bytes()).ok()?[..] {
        [1, 0xe4 | 0xfa | 0xfb, 1, 0x1b, 32, address @ ..] if address.len() == 32 => Some(hex::encode(address)),
        _ => None,
    }
}

/// A value in the query of one of Bee's routes, where unknown names are ignored and an empty value is absent.
pub(super) fn query<T: FromStr<Err: Display>>(uri: &Uri, field: &str) -> Result<Option<T>, ApiError> {
    let pairs = Query::<Vec<(String, String)>>::try_from_uri(uri);
    let pairs = pairs.map_err(|error| ApiError::invalid("query", field, error))?.0;
    let value = pairs.into_iter().find(|(name, _)| name == field).filter(|(_, text)| !text.is_empty());
    value.map(|(_, text)| text.parse().map_err(|error| ApiError::invalid("query", field, error))).transpose()
}

/// The query of one of Skep's own routes, as one of the structs in [`requests`].
pub(super) fn typed_query<T: DeserializeOwned>(uri: &Uri) -> Result<T, ApiError> {
    // Serde alone would refuse a repeated name, and take the sign of `limit=+5` for a space.
    let mut names = HashSet::new();
    let name = |pair: &str| Vec::from_iter(percent_decode_str(pair.split('=').next().unwrap_or_default()));
    let pairs = uri.query().unwrap_or_default().split('&').filter(|pair| names.insert(name(pair)));
    let query = Vec::from_iter(pairs).join("&").replace("=+", "=%2B");
    let uri = format!("/?{query}").parse::<Uri>().map_err(|error| ApiError::invalid("query", "query", error))?;
    let Query(typed) = Query::try_from_uri(&uri).map_err(|rejection| {
        // axum gives the name only within its text: "NAME: why", or else "missing field `NAME`".
        let text = rejection.source().map(ToString::to_string).unwrap_or_default();
        match text.split_once(": ") {
            Some((field, cause)) => ApiError::invalid("query", field, cause),
            None => ApiError::invalid("query", text.split('`').nth(1).unwrap_or("query"), &text),
        }
    })?;
    Ok(typed)
}

/// A duration in the query of one of Skep's own routes.
pub(super) fn query_duration(field: &str, text: &str) -> Result<Duration, ApiError> {
    parse_duration(text).ok_or_else(|| ApiError::invalid("query", field, "want a duration such as 30d"))
}

pub(super) fn upload_options(headers: &HeaderMap) -> Result<UploadOptions, ApiError> {
    let mut options = UploadOptions::default();
    options.level = level(headers)?.unwrap_or(Level::Medium);
    options.encrypt = is_set(headers, SWARM_ENCRYPT)?;
    if is_set(headers, SKEP_REPORT)? {
        options.check = true;
        options.name = upload_name(headers)?;
    }
    Ok(options)
}

pub(super) fn upload_name(headers: &HeaderMap) -> Result<String, ApiError> {
    Ok(header(headers, SKEP_NAME, "percent-encoded UTF-8, 1024 bytes at most", name)?.unwrap_or_default())
}

pub(super) fn resume(headers: &HeaderMap) -> Result<Option<Resume>, ApiError> {
    let digits = |name| header(headers, name, "64 hex digits", |text| text.parse::<Address>().ok());
    let version = digits(SKEP_RESUME_VERSION)?.unwrap_or([0; 32].into());
    Ok(digits(SKEP_RESUME)?.map(|id| Resume::new(id, version)))
}

pub(super) fn read_options(headers: &HeaderMap) -> Result<ReadOptions, ApiError> {
    let strategy = |text: &str| Strategy::from_number(decimal(text)?);
    let mut options = ReadOptions::default();
    options.replicas = level(headers)?.unwrap_or(Level::Paranoid);
    options.strategy = header(headers, SWARM_REDUNDANCY_STRATEGY, "0, 1, 2 or 3", strategy)?.unwrap_or(Strategy::Data);
    options.fallback = flag(headers, SWARM_REDUNDANCY_FALLBACK_MODE)?.unwrap_or(true);
    options.cache = flag(headers, SWARM_CACHE)?.unwrap_or(true);
    let timeout = header(headers, SWARM_CHUNK_RETRIEVAL_TIMEOUT, "a duration such as 500ms or 1m30s", duration)?;
    options.chunk_timeout = timeout.filter(|timeout| !timeout.is_zero()).map(|timeout| timeout.min(MAX_CHUNK_TIMEOUT));
    Ok(options)
}

pub(super) fn header<T>(
    headers: &HeaderMap,
    name: &str,
    expected: &str,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<Option<T>, ApiError> {
    let value = headers.get(name).filter(|value| !value.is_empty());
    let parsed = value.map(|value| str::from_utf8(value.as_bytes()).ok().and_then(parse));
    parsed.map(|parsed| parsed.ok_or_else(|| ApiError::invalid("header", name, format!("want {expected}")))).transpose()
}

/// In the spellings of Go's `strconv.ParseBool`.
pub(super) fn flag(headers: &HeaderMap, name: &str) -> Result<Option<bool>, ApiError> {
    header(headers, name, "true or false", |text| match text {
        "1" | "t" | "T" | "true" | "True" | "TRUE" => Some(true),
        "0" | "f" | "F" | "false" | "False" | "FALSE" => Some(false),
        _ => None,
    })
}

/// A flag that is false unless it is given.
pub(super) fn is_set(headers: &HeaderMap, name: &str) -> Result<bool, ApiError> {
    Ok(flag(headers, name)?.unwrap_or(false))
}

fn level(headers: &HeaderMap) -> Result<Option<Level>, ApiError> {
    header(headers, SWARM_REDUNDANCY_LEVEL, "0, 1, 2, 3 or 4", |text| Level::from_number(decimal(text)?))
}

/// Digits only, where `parse` alone would take a sign.
pub(super) fn decimal<T: FromStr>(text: &str) -> Option<T> {
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().ok())?
}

/// Go's spelling, or the bare milliseconds that Bee's client libraries send.
fn duration(text: &str) -> Option<Duration> {
    decimal(text).map(Duration::from_millis).or_else(|| parse_duration(text))
}

fn name(text: &str) -> Option<String> {
    percent_decode_str(text).decode_utf8().ok().filter(|name| name.len() <= MAX_NAME_BYTES).map(String::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers(pairs: &[(&'static str, &str)]) -> HeaderMap {
        pairs.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
    }

    #[test]
    fn timeouts_are_go_durations_or_milliseconds() {
        let timeout = |text| read_options(&headers(&[(SWARM_CHUNK_RETRIEVAL_TIMEOUT, text)])).map(|o| o.chunk_timeout);
        for (text, millis) in [("500", 500), ("500ms", 500), ("1.5s", 1500), ("1m30s", 90_000), ("9999999h", 3_600_000)]
        {
            assert_eq!(timeout(text).unwrap(), Some(Duration::from_millis(millis)), "{text}");
        }
        assert_eq!(timeout("0").unwrap(), None);
        for text in ["soon", "-1s", "99999999999999999999999", "18446744073709551615s1000000000ns"] {
            assert!(timeout(text).is_err(), "{text}");
        }
    }

    #[test]
    fn each_header_sets_its_option() {
        let read = read_options(&headers(&[
            (SWARM_REDUNDANCY_LEVEL, "2"),
            (SWARM_REDUNDANCY_LEVEL, "junk"),
            (SWARM_REDUNDANCY_STRATEGY, "3"),
            (SWARM_REDUNDANCY_FALLBACK_MODE, "F"),
            (SWARM_CACHE, "0"),
        ]))
        .unwrap();
        assert_eq!(
            (read.replicas, read.strategy.number(), read.fallback, read.cache),
            (Level::Strong, 3, false, false)
        );
        let upload = upload_options(&headers(&[(SKEP_REPORT, "t"), (SKEP_NAME, "caf%C3%A9%20+")])).unwrap();
        assert_eq!((upload.level, upload.encrypt, &*upload.name), (Level::Medium, false, "café +"));
    }
}
