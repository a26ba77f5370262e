//! The connection to one node, and what all requests share.

use std::path::Path;
use std::time::Duration;

use reqwest::header::{ACCEPT_ENCODING, HeaderMap};
use reqwest::{Method, RequestBuilder, Response, StatusCode, Url};
use serde::de::DeserializeOwned;
use skep_coding::Overlay;
use tokio::time::timeout;

use crate::api::{ErrorBody, Invite, NodeStatus, PeerList};
use crate::{ClientError, Contact};

/// Room for a TLS handshake, and several lost packets, on a link that other transfers fill.
const CONNECT_DEADLINE: Duration = Duration::from_secs(30);
/// For routes that a node answers from what it already knows.
pub(crate) const ANSWER_DEADLINE: Duration = Duration::from_secs(20);
/// Less than the 30 s after which a node closes an idle connection, so that no request is sent on one just then.
const IDLE_DEADLINE: Duration = Duration::from_secs(20);
/// At reqwest's interval of 15 s, a connection outlives two minutes with no link.
const KEEPALIVE_PROBES: u32 = 8;
const MAX_JSON_BYTES: usize = 16 << 20;

/// Talks to one node.
#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    pub(crate) api: String,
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

    /// How the node is doing.
    pub async fn status(&self) -> Result<NodeStatus, ClientError> {
        self.json(self.call(Method::GET, "/skep/status").await?).await
    }

    /// The members that the node knows.
    pub async fn peers(&self) -> Result<PeerList, ClientError> {
        self.json(self.call(Method::GET, "/skep/peers").await?).await
    }

    /// A ticket to the node's network.
    pub async fn invite(&self) -> Result<Invite, ClientError> {
        self.json(self.call(Method::GET, "/skep/invite").await?).await
    }

    /// Writes off a dead member.
    pub async fn forget(&self, overlay: Overlay) -> Result<(), ClientError> {
        self.call(Method::POST, &format!("/skep/forget/{overlay}")).await.map(drop)
    }

    /// Asks the node to shut down, and returns before it has.
    pub async fn stop(&self) -> Result<(), ClientError> {
        self.call(Method::POST, "/skep/stop").await.map(drop)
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
        let request = self.request(method, path).headers(headers);
        let request = match body {
            Some(body) => request.body(body),
            None => request,
        };
        tokio::select! {
            sent = request.send() => sent.map_err(|error| ClientError::from_http(&self.api, &error)),
            error = self.death() => Err(error),
        }
    }

    pub(crate) fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let request = self.http.request(method, format!("{}{path}", self.api)).header(ACCEPT_ENCODING, "identity");
        match &self.token {
            Some(token) => request.bearer_auth(token),
            None => request,
        }
    }

    pub(crate) async fn call(&self, method: Method, path: &str) -> Result<Response, ClientError> {
        self.successful(self.within(ANSWER_DEADLINE, self.request(method, path).send()).await?).await
    }

    /// Sends a request that the node may need the network to answer.
    pub(crate) async fn ask(&self, request: RequestBuilder) -> Result<Response, ClientError> {
        self.successful(self.patiently(request.send()).await?).await
    }

    pub(crate) async fn within<T>(
        &self,
        deadline: Duration,
        step: impl Future<Output = reqwest::Result<T>>,
    ) -> Result<T, ClientError> {
        let result = timeout(deadline, step).await.map_err(|_| self.stalled(deadline))?;
        result.map_err(|error| ClientError::from_http(&self.api, &error))
    }

    pub(crate) async fn successful(&self, response: Response) -> Result<Response, ClientError> {
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let body: ErrorBody = self.json(response).await?;
        if status == StatusCode::UNAUTHORIZED {
            return Err(ClientError::Token);
        }
        let mut message = body.message;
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
        while let Some(piece) = self.patiently(response.chunk()).await? {
            if body.len() + piece.len() > max_bytes {
                return Err(self.foreign("its answer is too long"));
            }
            body.extend_from_slice(&piece);
        }
        Ok(body)
    }

    pub(crate) fn stalled(&self, waited: Duration) -> ClientError {
        ClientError::Stalled { api: self.api.clone(), waited }
    }

    /// A reply that ended in good order but too soon, which is how a proxy may pass on a broken connection.
    pub(crate) fn cut_short(&self, what: &str) -> ClientError {
        ClientError::Broken { api: self.api.clone(), cause: format!("{what} stops short") }
    }

    pub(crate) fn foreign(&self, cause: impl Into<String>) -> ClientError {
        ClientError::Foreign { api: self.api.clone(), cause: cause.into() }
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
