//! `POST /bzz`: one file or a collection, and its manifest. Whatever fails leaves nothing stored, unless it can be
//! resumed.

use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, Uri, header};
use skep_coding::Reference;
use skep_coding::manifest::{
    Builder, CONTENT_TYPE, ERROR_DOCUMENT, FILENAME, INDEX_DOCUMENT, MAX_PATH_BYTES, ROOT_PATH,
};
use skep_protocol::{Upload, UploadError};

use crate::api::archive::{Archive, Input, Multipart, Tar, last_segment, quoted};
use crate::api::reply::{ApiError, Reply};
use crate::api::upload::{UploadKind, UploadRequest};
use crate::api::{NodeState, SWARM_COLLECTION, SWARM_ERROR_DOCUMENT, SWARM_INDEX_DOCUMENT, body, media, params, url};

const TAR: &str = "application/x-tar";
const FORM: &str = "multipart/form-data";

pub(super) async fn upload(context: NodeState, uri: Uri, headers: HeaderMap, body: Body) -> Reply {
    let content_type = text(&headers, header::CONTENT_TYPE.as_str());
    let is_collection = params::is_set(&headers, SWARM_COLLECTION)? || media::is(content_type, FORM);
    let request = UploadRequest::begin(&context, &headers, UploadKind::Tree).await?;
    let mut upload = context.peer.begin_upload(request.options.clone());
    let input = Input::new(body::pieces(body));
    let manifest = if is_collection {
        add_collection(&mut upload, archive(content_type, input)?, &headers).await?
    } else {
        add_file(&mut upload, input, url::query(&uri, "name"), content_type).await?
    };
    let uploaded = upload.finish_with_manifest(manifest).await?;
    let etag = HeaderValue::try_from(format!("\"{}\"", uploaded.reference)).ok().filter(|_| !is_collection);
    let mut response = request.finish(&context, uploaded).await?;
    response.headers_mut().extend(etag.map(|etag| (header::ETAG, etag)));
    Ok(response)
}

async fn add_file(
    upload: &mut Upload,
    mut input: Input,
    name: Option<Vec<u8>>,
    content_type: &[u8],
) -> Result<Builder, ApiError> {
    if name.as_ref().is_some_and(|name| name.starts_with(b"/") || name.len() > MAX_PATH_BYTES) {
        let wanted = format!("want {MAX_PATH_BYTES} bytes at most, and no slash at the start");
        return Err(ApiError::invalid("query", "name", wanted));
    }
    let content_type = match content_type {
        b"" => media::sniff(input.peek(media::SNIFFED_BYTES).await.map_err(ApiError::bad_request)?).as_bytes(),
        given => given,
    };
    let reference = upload.add_file(input.rest()).await?;
    let name = name.unwrap_or_else(|| reference.to_string().into());
    let mut manifest = Builder::default();
    insert(&mut manifest, ROOT_PATH, None, &[(INDEX_DOCUMENT, &name)])?;
    insert(&mut manifest, &name, Some(reference), &[(CONTENT_TYPE, content_type), (FILENAME, &name)])?;
    Ok(manifest)
}

fn archive(content_type: &[u8], input: Input) -> Result<Archive, ApiError> {
    if media::is(content_type, TAR) {
        Ok(Archive::Tar(Tar::new(input)))
    } else if media::is(content_type, FORM) {
        Multipart::new(input, content_type).map(Archive::Multipart).map_err(ApiError::bad_request)
    } else {
        let wanted = format!("a collection's Content-Type is {TAR}, not compressed, or {FORM}");
        Err(ApiError::bad_request(format!("{wanted}; this is {}", quoted(content_type))))
    }
}

async fn add_collection(upload: &mut Upload, mut archive: Archive, headers: &HeaderMap) -> Result<Builder, ApiError> {
    let index = text(headers, SWARM_INDEX_DOCUMENT);
    let error = text(headers, SWARM_ERROR_DOCUMENT);
    if index.contains(&b'/') {
        return Err(ApiError::invalid("header", SWARM_INDEX_DOCUMENT, "want a file's name, without a slash"));
    }
    let mut manifest = Builder::default();
    let mut is_empty = true;
    while let Some(member) = archive.next_member().await.map_err(ApiError::bad_request)? {
        let reference = upload.add_file(archive.content()).await.map_err(|error| match error {
            UploadError::Input(cause) => {
                ApiError::bad_request(format!("cannot read {}: {cause}", quoted(&member.path)))
            }
            error => error.into(),
        })?;
        let metadata = [(CONTENT_TYPE, &member.content_type[..]), (FILENAME, last_segment(&member.path))];
        insert(&mut manifest, &member.path, Some(reference), &metadata)?;
        is_empty = false;
    }
    if is_empty {
        return Err(ApiError::bad_request("the collection has no files; folders and symbolic links do not count"));
    }
    let mut settings = vec![(INDEX_DOCUMENT, index), (ERROR_DOCUMENT, error)];
    settings.retain(|(_, value)| !value.is_empty());
    if !settings.is_empty() {
        insert(&mut manifest, ROOT_PATH, None, &settings)?;
    }
    Ok(manifest)
}

fn insert(
    manifest: &mut Builder,
    path: &[u8],
    entry: Option<Reference>,
    metadata: &[(&str, &[u8])],
) -> Result<(), ApiError> {
    manifest.insert(path, entry, metadata).map_err(|error| {
        let message = format!("cannot add {}: {error}", quoted(path));
        ApiError::from(UploadError::Manifest(error)).with_message(message)
    })
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> &'a [u8] {
    headers.get(name).map_or(b"", |value| value.as_bytes().trim_ascii())
}
