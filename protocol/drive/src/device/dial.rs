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
use super::{Core, DeviceError, Trouble};

/// The head start of each address over the next.
const STAGGER: Duration = Duration::from_millis(100);
const LEAST_PAUSE: Duration = Duration::from_millis(50);
const FIRST_BACK_OFF: Duration = Duration::from_millis(250);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(15);

impl State {
    /// Where `key` may be, the likeliest first.
    fn underlays(&self, key: &PublicKey) -> Vec<Underlay> {
        let sighted = self.sightings.get(key).into_iter().flat_map(|(sighting, _)| sighting.underlays.clone());
        let remembered = self.book.routes.get(key).into_iter().flatten().cloned();
        let told = self.book.register.get(key).into_iter().flat_map(|entry| &entry.about.underlays);
        let mut all = Vec::new();
        for underlay in sighted.chain(remembered).chain(told.map(|underlay| underlay.to_vec())) {
            if !all.contains(&underlay) {
                all.push(underlay);
            }
        }
        all
    }

    /// Changes whenever there is a reason to dial `key` again at once.
    fn leads(&self, key: &PublicKey) -> (Vec<Underlay>, Option<Instant>, Option<Instant>) {
        (self.underlays(key), self.sightings.get(key).map(|(_, when)| *when), self.last_pairing)
    }
}

impl Core {
    pub(super) async fn keep_channels(self: Arc<Self>) {
        let (mut rolls, mut diallers) = (self.roll.subscribe(), BTreeMap::new());
        loop {
            let roll = rolls.borrow_and_update().clone();
            diallers.retain(|key, _| roll.others.contains_key(key));
            for key in roll.others.keys() {
                diallers.entry(*key).or_insert_with(|| self.host.spawn_owned(self.clone().keep_channel(*key)));
            }
            let _ = rolls.changed().await;
        }
    }

    async fn keep_channel(self: Arc<Self>, key: PublicKey) {
        let mut back_off = FIRST_BACK_OFF;
        loop {
            self.until(|state| (!state.channels.contains_key(&key)).then_some(())).await;
            let leads = self.state.lock().leads(&key);
            // An address that is silent must not hold up one that has just become known.
            let overtaken = self
                .until(|state| (state.channels.contains_key(&key) || state.underlays(&key) != leads.0).then_some(()));
            let reached = tokio::select! {
                biased;
                () = overtaken => None,
                reached = self.reach(&key) => reached.ok(),
            };
            if let Some((link, underlay)) = reached {
                let is_relayed = link.gauge().is_some_and(|gauge| gauge.relay.is_some());
                self.greet(link).await;
                // A relay is the last resort, and must not be tried first the next time.
                if !is_relayed {
                    self.update(|state| state.book.routes.insert(key, vec![underlay]));
                }
            }
            let news =
                self.until(|state| (state.channels.contains_key(&key) || state.leads(&key) != leads).then_some(()));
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
        let (mut cause, mut is_usurped) = ("it has no address".to_owned(), false);
        while let Some(outcome) = dials.next().await {
            match outcome {
                Ok((link, underlay)) if link.remote_key() == *key => return Ok((link, underlay)),
                Ok((link, _)) => {
                    link.close();
                    is_usurped |= !self.state.lock().book.register.is_member(&link.remote_key());
                    cause = "another key answers at its address".to_owned();
                }
                Err(error) => cause = error.to_string(),
            }
        }
        self.update(|state| {
            if is_usurped {
                state.troubles.insert(*key, Trouble::ChangedKey);
            } else if state.troubles.get(key) != Some(&Trouble::LoweredVersion) {
                state.troubles.remove(key);
            }
        });
        Err(DeviceError::Unreachable(cause))
    }
}
