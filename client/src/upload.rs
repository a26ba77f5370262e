//! Sending a file or a folder.

use std::io;
use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt};
use parking_lot::Mutex;
use reqwest::header::CONTENT_TYPE;
use reqwest::{Body, Method, RequestBuilder, Response};
use skep_protocol::{SuspendedUpload, UploadOptions, Uploaded};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::api::{self, percent};
use crate::client::optional;
use crate::{Client, ClientError};

type Data = BoxStream<'static, io::Result<Bytes>>;

/// What a folder serves as a web site.
#[derive(Clone, Debug, Default)]
pub struct Documents {
    /// The name of the file that stands for its folder.
    pub index: Option<String>,
    /// The path of the file that stands for a missing one.
    pub error: Option<String>,
}

/// How far the body has got. reqwest's own read deadline runs from the start of a request, and would end a long upload.
struct Progress {
    /// When the node last took data; `None` while the wait is for the input, which may take as long as it likes, and
    /// after its end.
    taken_at: Option<Instant>,
    input_error: Option<String>,
}

impl Client {
    /// Uploads `data`, and returns once the network has stored it. The node always checks what it survives.
    pub async fn upload<S>(&self, options: &UploadOptions, data: S) -> Result<Uploaded, ClientError>
    where
        S: Stream<Item = io::Result<Bytes>> + Send + Unpin + 'static,
    {
        let request = self.request(Method::POST, "/bytes").header(CONTENT_TYPE, "application/octet-stream");
        self.send_upload(with_resumable_options(request, options), data.boxed()).await
    }

    /// As [`Client::upload`], for the files of a tar and a manifest of them.
    pub async fn upload_folder<S>(
        &self,
        options: &UploadOptions,
        documents: &Documents,
        tar: S,
    ) -> Result<Uploaded, ClientError>
    where
        S: Stream<Item = io::Result<Bytes>> + Send + Unpin + 'static,
    {
        let mut request = self
            .request(Method::POST, "/bzz")
            .header(CONTENT_TYPE, "application/x-tar")
            .header(api::SWARM_COLLECTION, "true");
        let Documents { index, error } = documents;
        for (header, name) in [(api::SWARM_INDEX_DOCUMENT, index), (api::SWARM_ERROR_DOCUMENT, error)] {
            if let Some(name) = name {
                request = request.header(header, name.as_bytes());
            }
        }
        self.send_upload(with_resumable_options(request, options), tar.boxed()).await
    }

    /// The resumable uploads that have not finished, or `None` if the node's release cannot resume. Such a node ignores
    /// [`UploadOptions::resume`].
    pub async fn suspended_uploads(&self) -> Result<Option<Vec<SuspendedUpload>>, ClientError> {
        optional(self.quick_get("/skep/suspended").await)
    }

    async fn send_upload(&self, request: RequestBuilder, data: Data) -> Result<Uploaded, ClientError> {
        self.successful_json(self.send_body(request.header(api::SKEP_REPORT, "true"), data).await?).await
    }

    /// Sends a body of any length, so long as the node keeps taking it or shows signs of life.
    pub(crate) async fn send_body(&self, request: RequestBuilder, mut data: Data) -> Result<Response, ClientError> {
        let progress = Arc::new(Mutex::new(Progress { taken_at: Some(Instant::now()), input_error: None }));
        let ended = CancellationToken::new();
        let body_progress = progress.clone();
        let body_ended = ended.clone();
        let body = futures::stream::poll_fn(move |context| {
            let poll = data.poll_next_unpin(context);
            let mut progress = body_progress.lock();
            progress.taken_at = matches!(poll, Poll::Ready(Some(_))).then(Instant::now);
            if matches!(poll, Poll::Ready(None)) {
                body_ended.cancel();
            }
            if let Poll::Ready(Some(Err(error))) = &poll {
                progress.input_error = Some(error.to_string());
            }
            poll
        });
        // The check of a large file takes long, and moves nothing over this connection.
        let gone_while_checking = async {
            ended.cancelled().await;
            self.until_node_is_gone().await
        };
        let sent = tokio::select! {
            error = gone_while_checking => return Err(error),
            sent = request.body(Body::wrap_stream(body)).send() => sent,
            error = self.until_stalled(|| progress.lock().taken_at) => return Err(error),
        };
        let input_error = progress.lock().input_error.take();
        if let Some(cause) = input_error {
            return Err(ClientError::Input(cause));
        }
        sent.map_err(|error| self.http_error(&error))
    }
}

/// The options of a file or a folder, which unlike a feed's update can be resumed.
fn with_resumable_options(mut request: RequestBuilder, options: &UploadOptions) -> RequestBuilder {
    if let Some(resume) = options.resume {
        request = request.header(api::SKEP_RESUME, resume.id.to_string());
        request = request.header(api::SKEP_RESUME_VERSION, resume.version.to_string());
    }
    with_options(request, options)
}

pub(crate) fn with_options(request: RequestBuilder, options: &UploadOptions) -> RequestBuilder {
    let request = request
        .header(api::SWARM_DEFERRED_UPLOAD, "false")
        .header(api::SWARM_REDUNDANCY_LEVEL, options.level.number().to_string())
        .header(api::SWARM_ENCRYPT, options.encrypt.to_string());
    if options.name.is_empty() {
        request
    } else {
        request.header(api::SKEP_NAME, percent::encode(options.name.as_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_break_out_of_its_header() {
        assert_eq!(percent::encode("é 5%\r\nX: y.txt".as_bytes()), "%C3%A9%205%25%0D%0AX%3A%20y.txt");
    }
}
