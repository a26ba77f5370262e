//! One follower of one ledger, and asking it something.

use std::sync::Arc;
use std::time::Duration;

use skep_host::channel::{CallError, Channel};
use skep_host::members::Members;
use skep_host::refusal::field;
use skep_proto::ledger::{Answer, Ask, Greeting, answer, ask};
use skep_proto::wire::{reply, request};
use tokio::time::timeout;

use super::Announcement;
use crate::LedgerId;

/// A follower that takes longer to say what it has is not counted on.
const GREETING_DEADLINE: Duration = Duration::from_secs(5);

pub(super) async fn call(channel: &Channel, ledger: LedgerId, body: ask::Body) -> Result<answer::Body, CallError> {
    let ask = Ask { ledger: field(ledger.as_bytes()), body: Some(body) };
    match channel.call(request::Body::Ledger(ask)).await? {
        reply::Body::Ledger(Answer { body: Some(body) }) => Ok(body),
        _ => Err(CallError::Garbled),
    }
}

#[derive(Clone)]
pub(crate) struct Follower {
    pub announcement: Announcement,
    members: Arc<dyn Members>,
    ledger: LedgerId,
    /// Several groups are fetched at once, and must not each dial.
    dialling: Arc<tokio::sync::Mutex<()>>,
}

impl Follower {
    /// How many followers are greeted side by side.
    pub const GREETED_AT_ONCE: usize = 64;

    pub fn new(members: &Arc<dyn Members>, ledger: LedgerId, announcement: Announcement) -> Follower {
        Follower { announcement, members: members.clone(), ledger, dialling: Arc::default() }
    }

    fn channel(&self) -> Option<Arc<Channel>> {
        self.members.channel_to(&self.announcement.overlay)
    }

    /// Has it asked last for a while.
    pub fn mark_slow(&self) {
        self.channel().inspect(|channel| channel.suspect());
    }

    pub fn is_slow(&self) -> bool {
        self.channel().is_some_and(|channel| channel.is_suspect())
    }

    async fn connect(&self) -> Result<Arc<Channel>, CallError> {
        let _turn = self.dialling.lock().await;
        if let Some(channel) = self.channel() {
            return Ok(channel);
        }
        let underlays = self.announcement.record.underlays.iter().map(|underlay| underlay.to_vec()).collect();
        let linked = self.members.clone().connect(self.announcement.key, underlays).await;
        linked.filter(|it| it.overlay == self.announcement.overlay).map(|it| it.channel).ok_or(CallError::Lost)
    }

    pub async fn ask(&self, body: ask::Body) -> Result<answer::Body, CallError> {
        match call(&*self.connect().await?, self.ledger, body.clone()).await {
            // The overlay closes links that its table does not need.
            Err(CallError::Lost) => call(&*self.connect().await?, self.ledger, body).await,
            outcome => outcome,
        }
    }

    pub async fn greet(&self, greeting: Greeting) -> Option<Greeting> {
        let patience = self.channel().map_or(Duration::ZERO, |channel| channel.patience());
        match timeout(GREETING_DEADLINE + patience, self.ask(ask::Body::Greeting(greeting))).await {
            Ok(Ok(answer::Body::Greeting(theirs))) => Some(theirs),
            _ => None,
        }
    }
}
