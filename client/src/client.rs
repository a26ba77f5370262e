//! The connection to one node, and what all requests share.

use std::path::Path;
use std::pin::pin;
use std::time::Duration;

use reqwest::header::{ACCEPT_ENCODING, HeaderMap};
use reqwest::{Method, RequestBuilder, Response, StatusCode, Url};
use serde::de::{DeserializeOwned, IgnoredAny};
use tokio::time::timeout;

use crate::api::ErrorBody;
use crate::{ClientError, Contact};

/// Room for a TLS handshake, and several lost packets, on a link that other transfers fill.
const CONNECT_DEADLINE: Duration = Duration::from_secs(30);
/// For routes that a node answers from what it already knows.
const QUICK_DEADLINE: Duration = Duration::from_secs(20);
/// A node that stops closes its listener before its last replies are out.
const LAST_REPLY_DEADLINE: Duration = Duration::from_secs(2);
/// Less than the 30 s after which a node closes an idle connection, so that no request is sent on one just then.
const IDLE_DEADLINE: Duration = Duration::from_secs(20);
/// At reqwest's interval of 15 s, a connection outlives two minutes with no link.
const KEEPALIVE_PROBES: u32 = 8;
/// Bounds the memory that a server which is no node can make a client take.
const MAX_JSON_BYTES: usize = 16 << 20;

/// Talks to one node.
#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    api: String,
    token: Option<String>,
}

impl Client {
    /// A client for the node at `api`, which is `HOST:PORT`, or an `http` or `https` URL that may have a path.
    pub fn new(api: &str, token: Option<String>) -> Result<Client, ClientError> {
        let url = if api.contains("://") { Url::parse(api) } else { Url::parse(&format!("http://{api}")) };
        let url = url.ok().filter(|url| url.query().is_none() && url.fragment().is_none());
        let url = url.filter(|url| matches!(url.scheme(), "http" | "https"));
        let api = url.ok_or_else(|| ClientError::Url(api.into()))?.as_str().trim_end_matches('/').to_owned();
        if token.as_ref().is_some_and(|token| !token.bytes().all(|byte| byte.is_ascii_graphic())) {
            return Err(ClientError::Token);
        }
        let http = http_client(&api)?;
        Ok(Client { http, api, token })
    }

    /// A client for the node that runs in `data_dir`.
    pub fn find(data_dir: &Path) -> Result<Client, ClientError> {
        let contact = Contact::read(data_dir)?;
        Client::new(&contact.api, Some(contact.token))
    }

    /// The node's URL, without a final slash.
    pub fn api(&self) -> &str {
        &self.api
    }

    /// Sends a request as it is given, with the token, and returns whatever comes back.
    #[doc(hidden)]
    pub async fn forward(
        &self,
        method: Method,
        path: &str,
        headers: HeaderMap,
        body: Option<reqwest::Body>,
    ) -> Result<Response, ClientError> {
        let mut request = self.request(method, path).headers(headers);
        if let Some(body) = body {
            request = request.body(body);
        }
        tokio::select! {
            sent = request.send() => sent.map_err(|error| self.http_error(&error)),
            error = self.until_node_is_gone() => Err(error),
        }
    }

    pub(crate) fn request(&self, method: Method, path: &str) -> RequestBuilder {
        // A length or a range counts the file's own bytes, so no proxy may compress them.
        let request = self.http.request(method, format!("{}{path}", self.api)).header(ACCEPT_ENCODING, "identity");
        match &self.token {
            Some(token) => request.bearer_auth(token),
            None => request,
        }
    }

    /// Sends a request that the node answers from what it already knows, and returns whatever comes back.
    pub(crate) async fn send_quick(&self, method: Method, path: &str) -> Result<Response, ClientError> {
        let sent = timeout(QUICK_DEADLINE, self.request(method, path).send()).await;
        sent.map_err(|_| self.stalled(QUICK_DEADLINE))?.map_err(|error| self.http_error(&error))
    }

    /// The JSON of a route that the node answers from what it already knows.
    pub(crate) async fn quick_get<T: DeserializeOwned>(&self, path: &str) -> Result<T, ClientError> {
        self.successful_json(self.send_quick(Method::GET, path).await?).await
    }

    /// The head of a successful reply, which the node may need the network for. The caller reads the body.
    pub(crate) async fn start_transfer(&self, request: RequestBuilder) -> Result<Response, ClientError> {
        self.successful(self.transfer_step(request.send()).await?).await
    }

    /// The JSON of a request that may take any time, so long as the node shows signs of life.
    pub(crate) async fn long_request<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, ClientError> {
        let mut request = pin!(request.send());
        let sent = tokio::select! {
            sent = &mut request => sent,
            error = self.until_node_is_gone() => timeout(LAST_REPLY_DEADLINE, request).await.map_err(|_| error)?,
        };
        self.successful_json(sent.map_err(|error| self.http_error(&error))?).await
    }

    /// A [`Client::long_request`] with nothing but a method and a path.
    pub(crate) async fn long_call<T: DeserializeOwned>(&self, method: Method, path: &str) -> Result<T, ClientError> {
        self.long_request(self.request(method, path)).await
    }

    /// A [`Client::long_request`] whose reply has nothing to say.
    pub(crate) async fn long_command(&self, request: RequestBuilder) -> Result<(), ClientError> {
        self.long_request::<IgnoredAny>(request).await.map(drop)
    }

    pub(crate) async fn successful_json<T: DeserializeOwned>(&self, response: Response) -> Result<T, ClientError> {
        self.json(self.successful(response).await?).await
    }

    /// Turns a reply with any status but a success into its error.
    pub(crate) async fn successful(&self, response: Response) -> Result<Response, ClientError> {
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let ErrorBody { mut message, .. } = self.json(response).await?;
        if status == StatusCode::UNAUTHORIZED {
            return Err(ClientError::Token);
        }
        // These bare words are what a node says of a route that it does not have.
        if status == StatusCode::NOT_FOUND && message == "Not Found" {
            message +=
                " (if that is unexpected, the node may run an older release, or a proxy may pass on a wrong path)";
        }
        Err(ClientError::Refused { status: status.as_u16(), message })
    }

    /// A node's errors are JSON, so any other is a proxy's or a stranger's.
    pub(crate) async fn json<T: DeserializeOwned>(&self, response: Response) -> Result<T, ClientError> {
        let failure = ClientError::from_head(&self.api, &response);
        let body = self.body(response, MAX_JSON_BYTES).await;
        let parsed =
            body.and_then(|body| serde_json::from_slice(&body).map_err(|error| self.foreign(error.to_string())));
        parsed.map_err(|error| failure.unwrap_or(error))
    }

    pub(crate) async fn body(&self, mut response: Response, max_bytes: usize) -> Result<Vec<u8>, ClientError> {
        let mut body = Vec::new();
        while let Some(piece) = self.transfer_step(response.chunk()).await? {
            if body.len() + piece.len() > max_bytes {
                return Err(self.foreign("its answer is too long"));
            }
            body.extend_from_slice(&piece);
        }
        Ok(body)
    }

    pub(crate) fn http_error(&self, error: &reqwest::Error) -> ClientError {
        ClientError::from_http(&self.api, error)
    }

    pub(crate) fn stalled(&self, waited: Duration) -> ClientError {
        ClientError::Stalled { api: self.api.clone(), waited }
    }

    /// A reply that ended in good order but too soon, which is how a proxy may pass on a broken connection.
    pub(crate) fn cut_short(&self, what: &str) -> ClientError {
        ClientError::Broken { api: self.api.clone(), cause: format!("{what} stops short") }
    }

    /// A reply that no node would give.
    pub(crate) fn foreign(&self, cause: impl Into<String>) -> ClientError {
        ClientError::Foreign { api: self.api.clone(), cause: cause.into() }
    }
}

/// `None` if the node answered 404.
pub(crate) fn optional<T>(result: Result<T, ClientError>) -> Result<Option<T>, ClientError> {
    match result {
        Err(ClientError::Refused { status: 404, .. }) => Ok(None),
        found => found.map(Some),
    }
}

fn http_client(api: &str) -> Result<reqwest::Client, ClientError> {
    // A forward proxy or a redirect would show the token and the files to someone else.
    let builder = reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
    let builder = builder.connect_timeout(CONNECT_DEADLINE).pool_idle_timeout(IDLE_DEADLINE);
    let builder = builder.tcp_keepalive_retries(KEEPALIVE_PROBES);
    // By default the system would end an upload of which a healthy node takes nothing for 30 s.
    #[cfg(target_os = "linux")]
    let builder = builder.tcp_user_timeout(None);
    if api.starts_with("https:") {
        builder.build().map_err(|error| ClientError::no_authorities(api, &error))
    } else {
        // The system's certificates take time to load, and a machine may have none.
        builder.tls_certs_only([]).build().map_err(|error| ClientError::from_http(api, &error))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_api_is_named_by_an_http_url_or_an_address() {
        for api in ["127.0.0.1:9", "http://127.0.0.1:9", "http://127.0.0.1:9/"] {
            assert_eq!(Client::new(api, None).unwrap().api(), "http://127.0.0.1:9");
        }
        assert_eq!(Client::new("http://127.0.0.1:9/a/b/", None).unwrap().api(), "http://127.0.0.1:9/a/b");
        for api in ["", "ftp://127.0.0.1", "127.0.0.1:99999", "http://127.0.0.1/?a"] {
            assert!(matches!(Client::new(api, None), Err(ClientError::Url(_))), "{api}");
        }
    }
}
