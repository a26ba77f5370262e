//! Admits each request from a peer, and hands it to the product that has registered for its kind.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use futures::future::{BoxFuture, FutureExt, join_all};
use parking_lot::Mutex;
use prost::Message;
use skep_coding::Overlay;
use skep_proto::wire::{Refusal, Reply, refusal::Reason, reply, request};

use crate::budget::Budget;
use crate::refusal::{refuse, unsupported};
use crate::world::{Incoming, Link, Responder, Transport};

/// Memory for all requests being answered. Past it, peers are told to try again.
const BUDGET_BYTES: usize = 64 << 20;
/// What a request costs before its own bytes: a task and its state.
const OVERHEAD_BYTES: usize = 4096;

/// The last reply, if there is one that has not been sent.
pub type Answered = Result<Option<reply::Body>, Refusal>;

/// What a product answers.
#[async_trait]
pub trait Service: Send + Sync {
    /// `None` if the request is not for this service. Otherwise the most that its answer holds in memory.
    fn answer_bytes(&self, request: &request::Body) -> Option<usize>;

    /// Anyone may be on `link`, so the service must first find out who.
    async fn answer(self: Arc<Self>, link: Link, request: request::Body, responder: &dyn Responder) -> Answered;

    /// Whether the peer has proved who it is. It then has a budget of its own, and does not share the strangers'.
    fn knows(&self, _link: &Link) -> bool {
        false
    }

    /// Those of the `leaving` members without which the product would lose data.
    async fn relies_on(&self, _leaving: &BTreeSet<Overlay>) -> Vec<Overlay> {
        Vec::new()
    }
}

#[derive(Default)]
pub struct Services(Mutex<Vec<Weak<dyn Service>>>);

impl Services {
    pub(crate) fn add(&self, service: &Arc<dyn Service>) {
        self.0.lock().push(Arc::downgrade(service));
    }

    fn running(&self) -> Vec<Arc<dyn Service>> {
        self.0.lock().iter().filter_map(Weak::upgrade).collect()
    }

    /// [`Service::relies_on`], of all.
    pub async fn rely_on(&self, leaving: &BTreeSet<Overlay>) -> Vec<Overlay> {
        let all = self.running();
        join_all(all.iter().map(|service| service.relies_on(leaving))).await.concat()
    }

    /// The transport bounds the requests of each link, and so the number of tasks.
    pub(crate) async fn serve(&self, transport: &dyn Transport, spawn: impl Fn(BoxFuture<'static, ()>)) {
        let budget = Budget::new(BUDGET_BYTES);
        while let Some(Incoming { link, request, responder }) = transport.accept().await {
            let all = self.running();
            let chosen = all.iter().find_map(|it| Some((it.clone(), it.answer_bytes(request.body.as_ref()?)?)));
            let (service, answer_bytes) = chosen.unzip();
            let asker = all.iter().any(|service| service.knows(&link)).then(|| link.remote_key());
            let grant = budget.take(asker, OVERHEAD_BYTES + request.encoded_len() + answer_bytes.unwrap_or(0));
            let answering = async move {
                let work = async {
                    let _grant = grant.ok_or_else(|| refuse(Reason::Busy, "too many requests at once"))?;
                    let (service, body) = service.zip(request.body).ok_or_else(unsupported)?;
                    service.answer(link, body, &*responder).await
                };
                let outcome = tokio::select! {
                    biased;
                    outcome = work => outcome,
                    () = responder.cancelled() => return,
                };
                if let Some(body) = outcome.unwrap_or_else(|refusal| Some(reply::Body::Refusal(refusal))) {
                    let _ = responder.send(Reply { body: Some(body) }).await;
                }
            };
            spawn(answering.boxed());
        }
    }
}
