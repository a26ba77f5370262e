//! The other followers of one ledger: reaching them, and learning what each has.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use skep_coding::Overlay;
use skep_host::channel::{CallError, Channel};
use skep_host::members::Members;
use skep_proto::ledger::{Greeting, answer, ask};
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use crate::LedgerId;
use crate::holdings::Holdings;
use crate::providers::Follower;
use crate::serve::ask;
use crate::state::Ledger;

const MOST_CONTACTS: usize = 1024;
pub(crate) const GREETINGS_AT_ONCE: usize = 64;
/// A follower that takes longer to say what it has is not counted on.
const GREETING_DEADLINE: Duration = Duration::from_secs(5);
/// One that has been silent for this long is forgotten, until it announces itself again.
const MEMORY: Duration = Duration::from_secs(3600);
/// A signed announcement is used again for this long, so that those who check it can remember the answer.
const ANNOUNCEMENT_LIFE: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub(crate) struct Contact {
    pub follower: Follower,
    /// What it last said that it has. `None` if it has not answered since.
    pub holdings: Option<Holdings>,
    heard: Instant,
    /// Several groups are drawn at once, and must not each dial.
    dialling: Arc<tokio::sync::Mutex<()>>,
}

impl Contact {
    pub fn new(follower: Follower) -> Contact {
        Contact { follower, holdings: None, heard: Instant::now(), dialling: Arc::default() }
    }

    pub fn channel(&self, members: &Arc<dyn Members>) -> Option<Arc<Channel>> {
        members.channel_to(&self.follower.overlay)
    }

    /// Has it asked last for a while.
    pub fn suspect(&self, members: &Arc<dyn Members>) {
        self.channel(members).inspect(|channel| channel.suspect());
    }

    async fn reach(&self, members: &Arc<dyn Members>) -> Result<Arc<Channel>, CallError> {
        let _turn = self.dialling.lock().await;
        if let Some(channel) = self.channel(members) {
            return Ok(channel);
        }
        let underlays = self.follower.record.underlays.iter().map(|underlay| underlay.to_vec()).collect();
        let linked = members.clone().connect(self.follower.key, underlays).await;
        linked.filter(|it| it.overlay == self.follower.overlay).map(|it| it.channel).ok_or(CallError::Lost)
    }

    pub async fn ask(
        &self,
        members: &Arc<dyn Members>,
        ledger: LedgerId,
        body: ask::Body,
    ) -> Result<answer::Body, CallError> {
        match ask(&*self.reach(members).await?, ledger, body.clone()).await {
            // The overlay closes links that its table does not need.
            Err(CallError::Lost) => ask(&*self.reach(members).await?, ledger, body).await,
            outcome => outcome,
        }
    }

    pub async fn greet(&self, members: &Arc<dyn Members>, ledger: LedgerId, greeting: Greeting) -> Option<Greeting> {
        let patience = self.channel(members).map_or(Duration::ZERO, |channel| channel.patience());
        match timeout(GREETING_DEADLINE + patience, self.ask(members, ledger, ask::Body::Greeting(greeting))).await {
            Ok(Ok(answer::Body::Greeting(theirs))) => Some(theirs),
            _ => None,
        }
    }
}

#[derive(Default)]
pub(crate) struct Circle {
    contacts: BTreeMap<Overlay, Contact>,
    announcement: Option<(Follower, Instant)>,
    /// The least time that the next announcement may bear, whatever the clock says. Others go by the highest.
    announcement_floor: u64,
    censuses_begun: u64,
    censuses_ended: u64,
    is_another_wanted: bool,
}

impl Circle {
    pub fn learn(&mut self, follower: Follower) -> Option<&mut Contact> {
        if self.contacts.len() >= MOST_CONTACTS && !self.contacts.contains_key(&follower.overlay) {
            let silent = self.contacts.values().filter(|contact| contact.holdings.is_none());
            let oldest = silent.min_by_key(|contact| contact.heard)?.follower.overlay;
            self.contacts.remove(&oldest);
        }
        let contact = self.contacts.entry(follower.overlay).or_insert_with(|| Contact::new(follower.clone()));
        // The time in a record may have been years ahead, so it cannot protect an address at which nobody answers.
        if contact.holdings.is_none() || follower.record.unix_secs >= contact.follower.record.unix_secs {
            contact.follower = follower;
        }
        Some(contact)
    }
}

/// Waits for word of more followers, for as long as there can be any.
pub(crate) struct Inquiry<'a> {
    ledger: &'a Arc<Ledger>,
    circle: watch::Receiver<Circle>,
    censuses_before: u64,
    is_over: bool,
}

impl Inquiry<'_> {
    /// Returns when something may have changed, or false if a census that is newer than this inquiry has been seen to end.
    pub async fn news(&mut self) -> bool {
        let (begun, ended) = {
            let circle = self.circle.borrow();
            (circle.censuses_begun, circle.censuses_ended)
        };
        if ended > self.censuses_before {
            return !std::mem::replace(&mut self.is_over, true);
        }
        if begun == self.censuses_before && !self.circle.has_changed().unwrap_or(false) {
            self.ledger.start_census();
        }
        tokio::select! {
            biased;
            () = self.ledger.host.stopped() => false,
            changed = self.circle.changed() => changed.is_ok(),
        }
    }
}

impl Ledger {
    pub fn inquiry(self: &Arc<Self>) -> Inquiry<'_> {
        let circle = self.circle.subscribe();
        let censuses_before = circle.borrow().censuses_begun;
        Inquiry { ledger: self, circle, censuses_before, is_over: false }
    }

    /// Greets every follower that can be found, and returns when all have answered or failed.
    pub async fn census(self: &Arc<Self>) {
        let mut inquiry = self.inquiry();
        while inquiry.news().await {}
    }

    /// Returns once there has been a census since the node started.
    pub async fn first_census(self: &Arc<Self>) {
        let mut inquiry = self.inquiry();
        while self.circle.borrow().censuses_ended == 0 && inquiry.news().await {}
    }

    /// Starts a census now, or after the one under way.
    pub fn start_census(self: &Arc<Self>) {
        if !self.circle.send_if_modified(|circle| {
            circle.is_another_wanted = circle.censuses_begun > circle.censuses_ended;
            circle.censuses_begun += u64::from(!circle.is_another_wanted);
            !circle.is_another_wanted
        }) {
            return;
        }
        let ledger = self.clone();
        self.host.spawn(async move {
            // Those that are known need not wait for the search.
            let known = ledger.contacts();
            let greet_new = async {
                ledger.search().await;
                let is_new = |contact: &Contact| {
                    known.iter().all(|old| {
                        old.follower.record != contact.follower.record
                            || old.follower.overlay != contact.follower.overlay
                    })
                };
                let fresh =
                    ledger.contacts().into_iter().filter(|contact| is_new(contact) && contact.holdings.is_none());
                ledger.greet_all(fresh.collect()).await;
            };
            tokio::join!(biased; ledger.greet_all(known.clone()), greet_new);
            ledger.review_witnesses();
            let mut again = false;
            ledger.circle.send_modify(|circle| {
                circle.contacts.retain(|_, contact| contact.holdings.is_some() || contact.heard.elapsed() < MEMORY);
                circle.censuses_ended += 1;
                again = circle.is_another_wanted;
            });
            if again {
                ledger.start_census();
            }
        });
    }

    /// Looks the followers up, and announces this node if it is one.
    pub async fn search(&self) {
        let announced = self.holdings().map(|_| self.announcement().record);
        let found = self.providers.search(self.charter.id, announced).await;
        self.learn(found);
    }

    pub fn learn(&self, followers: Vec<Follower>) {
        self.circle.send_modify(|circle| {
            for follower in followers {
                if follower.overlay != self.host.overlay {
                    circle.learn(follower);
                } else if follower.record.unix_secs >= circle.announcement_floor {
                    // It is from an earlier run, whose clock was ahead of this one's.
                    circle.announcement_floor = follower.record.unix_secs.saturating_add(1);
                    circle.announcement = None;
                }
            }
        });
    }

    pub fn announcement(&self) -> Follower {
        let kept = self.circle.borrow().announcement.clone().filter(|(_, made)| made.elapsed() < ANNOUNCEMENT_LIFE);
        kept.map(|(follower, _)| follower).unwrap_or_else(|| {
            let unix_secs = self.host.unix_secs().max(self.circle.borrow().announcement_floor);
            let follower = Follower::own(&self.host, &self.charter.id, unix_secs);
            self.circle.send_if_modified(|circle| {
                circle.announcement_floor = unix_secs.saturating_add(1);
                circle.announcement = Some((follower.clone(), Instant::now()));
                false
            });
            follower
        })
    }

    pub fn greeting(&self) -> Greeting {
        let state = self.state.borrow().clone();
        state.offered().map_or_else(Greeting::default, |holdings| Greeting {
            follower: Some(self.announcement().record),
            charter: self.charter.encode().into(),
            holdings: Some(holdings.encode(&state.horizon)),
        })
    }

    pub async fn greet_all(self: &Arc<Self>, contacts: Vec<Contact>) {
        let greetings = stream::iter(contacts).for_each_concurrent(GREETINGS_AT_ONCE, |contact| {
            let ledger = self.clone();
            async move {
                let theirs = contact.greet(&ledger.members, ledger.charter.id, ledger.greeting()).await;
                if theirs.as_ref().is_some_and(|theirs| theirs.holdings.is_none()) {
                    ledger.dismiss_witness(contact.follower.overlay);
                }
                ledger.take_greeting(contact.follower.overlay, &theirs.unwrap_or_default()).await;
            }
        });
        greetings.await;
    }

    pub async fn take_greeting(self: &Arc<Self>, from: Overlay, greeting: &Greeting) {
        let follower =
            greeting.follower.as_ref().and_then(|record| Follower::verify(&self.host, &self.charter.id, record));
        let told = greeting.holdings.as_ref().and_then(|told| Holdings::decode(&self.charter, self.compute(), told));
        let (Some(follower), Some((holdings, horizon))) = (follower.filter(|follower| follower.overlay == from), told)
        else {
            return self.write_off(&from);
        };
        let heads = [holdings.reached, Some(horizon.latest), horizon.rival];
        self.circle.send_modify(|circle| {
            if let Some(contact) = circle.learn(follower.clone()) {
                // Its own word on this link is newer than any record, whatever their times.
                contact.follower = follower.clone();
                (contact.holdings, contact.heard) = (Some(holdings), Instant::now());
            }
        });
        for head in heads.into_iter().flatten() {
            self.hear(head).await;
        }
        self.note_witness(follower);
    }

    /// Stops counting on a follower until it is next heard from.
    pub fn write_off(&self, overlay: &Overlay) {
        self.circle.send_if_modified(|circle| {
            circle.contacts.get_mut(overlay).and_then(|contact| contact.holdings.take()).is_some()
        });
    }

    /// Every known follower that is not a liar, in an order that differs each time, so that they share the load.
    pub fn contacts(&self) -> Vec<Contact> {
        let mut contacts: Vec<_> = self.circle.borrow().contacts.values().cloned().collect();
        contacts.retain(|contact| !self.liars.lock().shuns(&contact.follower.key));
        contacts.sort_by_cached_key(|_| self.host.random::<4>());
        contacts
    }

    /// Those of [`Ledger::contacts`] that have said what they have, the ones that were lately slow last.
    pub fn sources(&self) -> Vec<(Contact, Holdings)> {
        let mut sources: Vec<_> = self
            .contacts()
            .into_iter()
            .filter_map(|mut contact| Some((contact.holdings.take()?, contact)))
            .map(|(holdings, contact)| (contact, holdings))
            .collect();
        sources.sort_by_cached_key(|(contact, _)| {
            contact.channel(&self.members).is_some_and(|channel| channel.is_suspect())
        });
        sources
    }
}
