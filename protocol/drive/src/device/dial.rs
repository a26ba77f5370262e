//! Keeps a channel to every paired device.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use skep_coding::PublicKey;
use skep_host::world::{Link, Underlay};
use tokio::time::{Instant, sleep, timeout};

use super::state::State;
use super::{DeviceError, DeviceManager, Trouble};

/// The head start of each address over the next.
const STAGGER: Duration = Duration::from_millis(100);
/// Between two attempts, however much news there is.
const LEAST_PAUSE: Duration = Duration::from_millis(50);
const FIRST_BACK_OFF: Duration = Duration::from_millis(250);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(15);

/// A change in any of these is a reason to dial a device again at once.
#[derive(PartialEq)]
struct Hints {
    underlays: Vec<Underlay>,
    sighted_at: Option<Instant>,
    last_pairing: Option<Instant>,
}

impl State {
    /// Where `key` may be, the likeliest first.
    fn underlays(&self, key: &PublicKey) -> Vec<Underlay> {
        let sighted = self.sightings.get(key).into_iter().flat_map(|(sighting, _)| sighting.underlays.clone());
        let remembered = self.saved.routes.get(key).into_iter().flatten().cloned();
        let told = self.saved.register.get(key).into_iter().flat_map(|entry| &entry.about.underlays);
        let mut all = Vec::new();
        for underlay in sighted.chain(remembered).chain(told.map(|underlay| underlay.to_vec())) {
            if !all.contains(&underlay) {
                all.push(underlay);
            }
        }
        all
    }

    fn hints(&self, key: &PublicKey) -> Hints {
        let sighted_at = self.sightings.get(key).map(|(_, when)| *when);
        Hints { underlays: self.underlays(key), sighted_at, last_pairing: self.last_pairing }
    }
}

impl DeviceManager {
    pub(super) async fn keep_channels(self: Arc<Self>) {
        let mut changes = self.paired.subscribe();
        let mut diallers = BTreeMap::new();
        loop {
            let paired = changes.borrow_and_update().clone();
            diallers.retain(|key, _| paired.others.contains_key(key));
            for key in paired.others.keys() {
                diallers.entry(*key).or_insert_with(|| self.host.spawn_owned(self.clone().keep_channel(*key)));
            }
            let _ = changes.changed().await;
        }
    }

    async fn keep_channel(self: Arc<Self>, key: PublicKey) {
        let is_linked = |state: &State| state.channels.contains_key(&key);
        let mut back_off = FIRST_BACK_OFF;
        loop {
            self.until(|state| (!is_linked(state)).then_some(())).await;
            let hints = self.state.lock().hints(&key);
            // An address that is silent must not hold up one that has just become known.
            let overtaken =
                self.until(|state| (is_linked(state) || state.underlays(&key) != hints.underlays).then_some(()));
            let reached = tokio::select! {
                biased;
                () = overtaken => None,
                reached = self.reach(&key) => reached.ok(),
            };
            if let Some((link, underlay)) = reached {
                let is_relayed = link.gauge().is_some_and(|gauge| gauge.relay.is_some());
                self.say_hello(link).await;
                // A relay is the last resort, and must not be tried first the next time.
                if !is_relayed {
                    self.update(|state| state.saved.routes.insert(key, vec![underlay]));
                }
            }
            let news = self.until(|state| (is_linked(state) || state.hints(&key) != hints).then_some(()));
            back_off = match timeout(back_off, news).await {
                Ok(()) => FIRST_BACK_OFF,
                Err(_) => LONGEST_BACK_OFF.min(back_off * 2),
            };
            sleep(LEAST_PAUSE).await;
        }
    }

    pub(super) async fn reach(&self, key: &PublicKey) -> Result<(Link, Underlay), DeviceError> {
        let underlays = self.state.lock().underlays(key);
        self.members.clone().with_relays(&underlays, self.dial_each(key, &underlays)).await
    }

    /// Dials each address by itself, to learn whether another key now answers where `key` did.
    async fn dial_each(&self, key: &PublicKey, underlays: &[Underlay]) -> Result<(Link, Underlay), DeviceError> {
        let dial = async |(place, underlay): (u32, Underlay)| {
            sleep(STAGGER * place).await;
            self.host.transport.dial_device(vec![underlay.clone()]).await.map(|link| (link, underlay))
        };
        let mut dials: FuturesUnordered<_> = (0..).zip(underlays.to_vec()).map(dial).collect();
        let mut cause = "it has no address".to_owned();
        let mut has_other_key = false;
        while let Some(outcome) = dials.next().await {
            match outcome {
                Ok((link, underlay)) if link.remote_key() == *key => return Ok((link, underlay)),
                Ok((link, _)) => {
                    link.close();
                    has_other_key |= !self.state.lock().saved.register.is_member(&link.remote_key());
                    cause = "another key answers at its address".to_owned();
                }
                Err(error) => cause = error.to_string(),
            }
        }
        self.update(|state| {
            if has_other_key {
                state.troubles.insert(*key, Trouble::ChangedKey);
            } else if state.troubles.get(key) != Some(&Trouble::LoweredVersion) {
                state.troubles.remove(key);
            }
        });
        Err(DeviceError::Unreachable(cause))
    }
}
