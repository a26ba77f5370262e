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

use super::talk::Talk;
use super::{Core, clean_name};

/// Just under the time that the transport gives a link that is not admitted.
pub(super) const REQUEST_LIFE: Duration = Duration::from_secs(28);
const MOST_WAITING: usize = 4;
const MOST_PER_WINDOW: usize = 12;
const WINDOW: Duration = Duration::from_secs(60);
pub(super) const MOST_VERSIONS: usize = 32;

pub(super) struct Request {
    pub key: PublicKey,
    pub name: String,
    pub offer: Offer,
    pub talk: Talk,
}

#[derive(Default)]
pub(super) struct Requests {
    /// The oldest first.
    pub waiting: Vec<Request>,
    /// When those came that nobody took.
    untaken: VecDeque<Instant>,
    /// By link, for every pairing under way.
    inboxes: BTreeMap<u64, mpsc::Sender<step::Body>>,
}

impl Requests {
    pub fn open(&mut self, core: &Arc<Core>, link: Link, dialled_here: bool) -> Talk {
        let (talk, inbox) = Talk::new(core, link, dialled_here);
        self.inboxes.retain(|_, inbox| !inbox.is_closed());
        self.inboxes.insert(talk.channel.link.id(), inbox);
        talk
    }

    /// The oldest request from `key`, or from anyone.
    pub fn take(&mut self, key: Option<PublicKey>) -> Option<Request> {
        let place = self.waiting.iter().position(|request| key.is_none_or(|key| key == request.key))?;
        self.untaken.pop_back();
        Some(self.waiting.remove(place))
    }

    fn drop_link(&mut self, link: u64, why: Stop) {
        let ended = self.waiting.extract_if(.., |request| request.talk.channel.link.id() == link);
        ended.for_each(|request| request.talk.stop(why));
    }
}

impl Core {
    pub(super) fn hear_step(self: &Arc<Self>, link: Link, step: step::Body) -> Result<(), Refusal> {
        let (id, key) = (link.id(), link.remote_key());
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
        let talk = requests.open(self, link.clone(), false);
        drop(state);
        self.update(|state| state.requests.waiting.push(Request { key, name: clean_name(&offer.name), offer, talk }));
        // A request holds the core, so it must go even when the peer stops.
        let lapse = Lapse(self.clone(), id);
        self.host.spawn(async move {
            let _lapse = lapse;
            let _ = timeout(REQUEST_LIFE, link.closed()).await;
        });
        Ok(())
    }
}

/// Ends the request on a link, if it is still waiting.
struct Lapse(Arc<Core>, u64);

impl Drop for Lapse {
    fn drop(&mut self) {
        self.0.state.lock().requests.drop_link(self.1, Stop::NotTaken);
    }
}
