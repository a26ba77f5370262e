//! Requests to pair, which wait for someone at this device. Until then the asker is told nothing, not even a name.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use skep_coding::PublicKey;
use skep_host::refusal::{malformed, refuse};
use skep_host::world::Link;
use skep_proto::device::{Offer, Stop, step};
use skep_proto::wire::{Refusal, refusal::Reason};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};

use super::steps::StepChannel;
use super::{DeviceManager, clean_name};

/// Just under the time that the transport gives a link that is not admitted.
pub(super) const REQUEST_LIFE: Duration = Duration::from_secs(28);
/// Anyone can ask, so few requests may wait at once, and few that nobody takes may come within a window.
const MOST_WAITING: usize = 4;
const MOST_PER_WINDOW: usize = 12;
const WINDOW: Duration = Duration::from_secs(60);
pub(super) const MOST_VERSIONS: usize = 32;

pub(super) struct Request {
    pub key: PublicKey,
    pub name: String,
    pub offer: Offer,
    pub steps: StepChannel,
}

#[derive(Default)]
pub(super) struct Requests {
    /// The oldest first.
    waiting: Vec<Request>,
    /// When those came that nobody took.
    untaken: VecDeque<Instant>,
    /// By link, for every pairing under way.
    inboxes: BTreeMap<u64, mpsc::Sender<step::Body>>,
}

impl Requests {
    pub fn waiting(&self) -> impl Iterator<Item = &Request> {
        self.waiting.iter()
    }

    pub fn open(&mut self, manager: &Arc<DeviceManager>, link: Link, dialled_here: bool) -> StepChannel {
        let (steps, inbox) = StepChannel::new(manager, link, dialled_here);
        self.inboxes.retain(|_, inbox| !inbox.is_closed());
        self.inboxes.insert(steps.channel.link.id(), inbox);
        steps
    }

    /// The oldest request from `key`, or from anyone.
    pub fn take(&mut self, key: Option<PublicKey>) -> Option<Request> {
        let place = self.waiting.iter().position(|request| key.is_none_or(|key| key == request.key))?;
        self.untaken.pop_back();
        Some(self.waiting.remove(place))
    }

    fn drop_link(&mut self, link: u64, why: Stop) {
        let ended = self.waiting.extract_if(.., |request| request.steps.channel.link.id() == link);
        ended.for_each(|request| request.steps.stop(why));
    }
}

impl DeviceManager {
    pub(super) fn hear_step(self: &Arc<Self>, link: Link, step: step::Body) -> Result<(), Refusal> {
        let id = link.id();
        let key = link.remote_key();
        let mut state = self.state.lock();
        let requests = &mut state.requests;
        if let Some(inbox) = requests.inboxes.get(&id).cloned() {
            // An asker has nothing to say before it is answered, except that it gives up.
            requests.drop_link(id, Stop::Refused);
            // A pairing that has ended here says why by itself.
            let _ = inbox.try_send(step);
            return Ok(());
        }
        let step::Body::Offer(offer) = step else { return Err(malformed("step")) };
        if key == self.key || offer.versions.len() > MOST_VERSIONS {
            return Err(malformed("offer"));
        }
        requests.untaken.retain(|came| came.elapsed() < WINDOW);
        requests.waiting.retain(|request| request.key != key);
        if requests.waiting.len() >= MOST_WAITING || requests.untaken.len() >= MOST_PER_WINDOW {
            return Err(refuse(Reason::Other, "it has too many requests to pair; try again in a minute"));
        }
        requests.untaken.push_back(Instant::now());
        let steps = requests.open(self, link.clone(), false);
        drop(state);
        self.update(|state| state.requests.waiting.push(Request { key, name: clean_name(&offer.name), offer, steps }));
        // A request holds the manager, so it must go even when the peer stops.
        let expiry = Expiry { manager: self.clone(), link: id };
        self.host.spawn(async move {
            let _expiry = expiry;
            let _ = timeout(REQUEST_LIFE, link.closed()).await;
        });
        Ok(())
    }
}

/// Ends the request on a link, if it is still waiting.
struct Expiry {
    manager: Arc<DeviceManager>,
    link: u64,
}

impl Drop for Expiry {
    fn drop(&mut self) {
        self.manager.state.lock().requests.drop_link(self.link, Stop::NotTaken);
    }
}
