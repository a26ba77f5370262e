//! The exchange that ends in six digits, and what follows two yeses.
//!
//! Each side commits to a random part before it sees the other's, so a relay cannot steer the digits. A part is
//! revealed only when someone at that device asks to pair, so every guess that a relay makes shows on a screen.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use prost::Message;
use sha2::{Digest, Sha256};
use skep_coding::PublicKey;
use skep_host::refusal::field;
use skep_host::world::{Link, Underlay};
use skep_proto::device::step::Body;
use skep_proto::device::{Company, Offer};
use tokio::time::{Instant, timeout, timeout_at};

use super::register::clean_about;
use super::requests::{REQUEST_LIFE, Request};
use super::state::State;
use super::steps::StepChannel;
use super::{DeviceError, DeviceManager, MOST_DEVICES, clean_name};

const WAIT_FOR_REQUEST: Duration = Duration::from_secs(120);
const WAIT_FOR_YES: Duration = Duration::from_secs(30);
/// For a step that needs no person.
const WAIT_FOR_STEP: Duration = Duration::from_secs(10);
/// How long the asker waits for the other side's hello, if the link was lost at the last step.
const PROMISE_LIFE: Duration = Duration::from_secs(600);

/// Whom to pair with.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Target {
    /// The first device that asks.
    Anyone,
    /// A device in the [list](super::Devices::list).
    Name(String),
    /// Whichever device listens there.
    Address(Vec<Underlay>),
}

/// A pairing whose digits are waiting to be compared. Dropping it is a refusal.
pub struct Pairing {
    steps: StepChannel,
    terms: Terms,
    name: String,
    digits: String,
    deadline: Instant,
}

#[derive(Clone)]
struct Terms {
    key: PublicKey,
    version: u32,
    versions: Vec<u32>,
    route: Vec<Underlay>,
}

/// The asker's side of a pairing that both have agreed to. The other side decides: its hello, on any link, seals it.
pub(super) struct Promise {
    terms: Terms,
    company: Company,
    made: Instant,
}

fn commitment(key: &PublicKey, part: &[u8]) -> [u8; 32] {
    Sha256::new_with_prefix(b"skep-pair-part").chain_update(key.compressed()).chain_update(part).finalize().into()
}

/// What one device has brought to a pairing.
#[derive(Clone, Copy)]
struct Side<'a> {
    key: PublicKey,
    offer: &'a Offer,
    part: &'a [u8],
}

fn digits(mut sides: [Side; 2]) -> String {
    sides.sort_by_key(|side| side.key);
    let mut hash = Sha256::new_with_prefix(b"skep-pair-digits");
    for Side { key, offer, part } in sides {
        hash.update([&key.compressed()[..], &offer.encode_length_delimited_to_vec(), part].concat());
    }
    format!("{:06}", u64::from_be_bytes(hash.finalize().as_chunks().0[0]) % 1_000_000)
}

impl DeviceManager {
    pub(super) async fn pair(self: &Arc<Self>, target: Target) -> Result<Pairing, DeviceError> {
        let part: [u8; 32] = self.host.random();
        let commitment = field(&commitment(&self.key, &part));
        let ours = Offer { name: self.name.clone(), versions: self.versions.clone(), commitment };
        let (request, route) = match target {
            Target::Anyone => {
                let request = timeout(WAIT_FOR_REQUEST, self.until(|state| state.requests.take(None))).await;
                (request.map_err(|_| DeviceError::NobodyAsked)?, Vec::new())
            }
            Target::Name(name) => {
                let key = self.find_to_pair(&name)?;
                let waiting = self.state.lock().requests.take(Some(key));
                match waiting {
                    Some(request) => (request, Vec::new()),
                    None => {
                        let (link, underlay) = self.reach(&key).await?;
                        (self.ask(link, &ours).await?, vec![underlay])
                    }
                }
            }
            Target::Address(underlays) => {
                let dial = self.host.transport.dial_device(underlays.clone());
                let link = self.members.clone().with_relays(&underlays, dial).await;
                let link = link.map_err(|error| DeviceError::Unreachable(error.to_string()))?;
                (self.ask(link, &ours).await?, underlays)
            }
        };
        let Request { key, name, offer: theirs, mut steps } = request;
        steps.channel.link.admit();
        let exchange = async {
            let version = self.common_version(&theirs.versions).ok_or(DeviceError::NoCommonVersion)?;
            if !steps.channel.dialled_here {
                steps.send(Body::Offer(ours.clone())).await?;
            }
            steps.send(Body::Part(field(&part))).await?;
            let Body::Part(other) = steps.receive().await? else { return Err(DeviceError::Garbled) };
            if other.len() != part.len() || theirs.commitment[..] != self::commitment(&key, &other) {
                return Err(DeviceError::Garbled);
            }
            let here = Side { key: self.key, offer: &ours, part: &part };
            Ok((version, digits([here, Side { key, offer: &theirs, part: &other }])))
        };
        let exchanged = timeout(WAIT_FOR_STEP, exchange).await.unwrap_or(Err(DeviceError::Lost));
        let (version, digits) = steps.note_failure(exchanged)?;
        let terms = Terms { key, version, versions: theirs.versions, route };
        Ok(Pairing { steps, terms, name, digits, deadline: Instant::now() + WAIT_FOR_YES })
    }

    /// Gets the offer of the device on `link`. If both ask at once, the request of the lower key stands.
    async fn ask(self: &Arc<Self>, link: Link, ours: &Offer) -> Result<Request, DeviceError> {
        let key = link.remote_key();
        let mut steps = self.state.lock().requests.open(self, link, true);
        if key == self.key {
            return Err(DeviceError::Itself);
        }
        if let Some(request) = self.state.lock().requests.take(Some(key)) {
            return Ok(request);
        }
        steps.send(Body::Offer(ours.clone())).await?;
        let answer = tokio::select! {
            biased;
            request = self.until(|state| state.requests.take(Some(key))), if key < self.key => return Ok(request),
            answer = timeout(REQUEST_LIFE + WAIT_FOR_STEP, steps.receive()) => answer,
        };
        match answer.map_err(|_| DeviceError::NotTaken)?? {
            Body::Offer(offer) => Ok(Request { key, name: clean_name(&offer.name), offer, steps }),
            _ => Err(DeviceError::Garbled),
        }
    }

    /// This device, and all that it is paired with.
    fn company(&self) -> Company {
        let register = &self.state.lock().saved.register;
        let keys = register.members().map(|(key, _)| field(&key.compressed())).collect();
        Company { about: register.get(&self.key).map(|entry| entry.about.clone()), keys }
    }

    fn check_room(&self, state: &State, key: PublicKey, company: &Company) -> Result<(), DeviceError> {
        let register = &state.saved.register;
        let new = keys(company).filter(|key| register.get(key).is_none());
        let all: BTreeSet<PublicKey> = register.members().map(|(key, _)| *key).chain(new).chain([key]).collect();
        if all.len() > MOST_DEVICES { Err(DeviceError::TooMany) } else { Ok(()) }
    }

    fn enrol(&self, state: &mut State, terms: &Terms, company: &Company) -> Result<(), DeviceError> {
        self.check_room(state, terms.key, company)?;
        let saved = &mut state.saved;
        saved.register.entry(self.key).agree(terms.version, &self.versions);
        let entry = saved.register.entry(terms.key);
        entry.lift_bans();
        entry.agree(terms.version, &terms.versions);
        entry.about = clean_about(company.about.as_ref());
        if !terms.route.is_empty() {
            saved.routes.insert(terms.key, terms.route.clone());
        }
        keys(company).for_each(|key| _ = saved.left.remove(&key));
        saved.shut_out_by = None;
        state.last_pairing = Some(Instant::now());
        Ok(())
    }

    /// Seals the pairing that was promised to `key`, if there is one.
    pub(super) fn keep_promise(&self, state: &mut State, key: &PublicKey) {
        if let Some(promise) = state.promises.remove(key).filter(|promise| promise.made.elapsed() < PROMISE_LIFE) {
            let _ = self.enrol(state, &promise.terms, &promise.company);
        }
    }
}

fn keys(company: &Company) -> impl Iterator<Item = PublicKey> {
    company.keys.iter().take(MOST_DEVICES).filter_map(|key| PublicKey::from_compressed(key).ok())
}

impl Pairing {
    /// What the other device calls itself.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The key at the other end of the link.
    pub fn key(&self) -> PublicKey {
        self.terms.key
    }

    /// The six digits that the other screen must show too.
    pub fn digits(&self) -> &str {
        &self.digits
    }

    /// Pairs the two if `answer` and the other device both say yes in time. A refusal there ends the wait here.
    pub async fn conclude(mut self, answer: impl Future<Output = bool>) -> Result<(), DeviceError> {
        let outcome = async {
            timeout_at(self.deadline, self.agree(answer)).await.map_err(|_| DeviceError::TimedOut)??;
            if self.steps.channel.dialled_here { self.promise().await } else { self.decide().await }
        };
        let outcome = outcome.await;
        self.steps.note_failure(outcome)
    }

    async fn agree(&mut self, answer: impl Future<Output = bool>) -> Result<(), DeviceError> {
        let mut answer = std::pin::pin!(answer);
        let mut here = false;
        let mut there = false;
        while !(here && there) {
            tokio::select! {
                biased;
                step = self.steps.receive() => match step? {
                    Body::Yes(true) if !there => there = true,
                    _ => return Err(DeviceError::Garbled),
                },
                yes = &mut answer, if !here => {
                    here = yes.then_some(true).ok_or(DeviceError::RefusedHere)?;
                    self.steps.send(Body::Yes(true)).await?;
                }
            }
        }
        Ok(())
    }

    async fn receive_company(&mut self) -> Result<Company, DeviceError> {
        match timeout(WAIT_FOR_STEP, self.steps.receive()).await.map_err(|_| DeviceError::Lost)?? {
            Body::Company(company) => Ok(company),
            _ => Err(DeviceError::Garbled),
        }
    }

    /// The end for the side that was asked.
    async fn decide(&mut self) -> Result<(), DeviceError> {
        let manager = self.steps.manager.clone();
        self.steps.send(Body::Company(manager.company())).await?;
        let company = self.receive_company().await?;
        manager.update(|state| manager.enrol(state, &self.terms, &company))?;
        self.steps.stop_reason = None;
        let outcome = manager.save().await;
        // If this fails, the next link does the same.
        manager.say_hello(self.steps.channel.link.clone()).await;
        Ok(outcome?)
    }

    /// The end for the side that asked.
    async fn promise(&mut self) -> Result<(), DeviceError> {
        let manager = self.steps.manager.clone();
        let key = self.terms.key;
        let company = self.receive_company().await?;
        manager.update(|state| {
            manager.check_room(state, key, &company)?;
            state.promises.retain(|_, promise| promise.made.elapsed() < PROMISE_LIFE);
            state.promises.insert(key, Promise { terms: self.terms.clone(), company, made: Instant::now() });
            Ok::<_, DeviceError>(())
        })?;
        let stopped = async {
            let sent = self.steps.send(Body::Company(manager.company())).await;
            match if sent.is_ok() { self.steps.receive().await.map(drop) } else { sent } {
                Ok(()) | Err(DeviceError::Lost) => std::future::pending().await,
                Err(error) => error,
            }
        };
        let sealed =
            manager.until(|state| (!state.promises.contains_key(&key)).then(|| state.saved.register.is_member(&key)));
        let is_member = tokio::select! {
            biased;
            sealed = timeout(WAIT_FOR_STEP, sealed) => sealed.map_err(|_| DeviceError::Unconfirmed)?,
            error = stopped => {
                manager.update(|state| state.promises.remove(&key));
                return Err(error);
            }
        };
        if !is_member {
            return Err(DeviceError::TooMany);
        }
        // The other side closes the link if it has no use for it.
        self.steps.stop_reason = None;
        Ok(manager.save().await?)
    }
}

#[cfg(test)]
mod tests {
    use skep_coding::SecretKey;

    use super::*;

    #[test]
    fn the_digits_bind_keys_names_versions_and_parts() {
        let [a, b, c] = [1, 2, 3].map(|byte| SecretKey::from_bytes(&[byte; 32]).unwrap().public());
        let offer =
            |name: &str, versions: &[u32]| Offer { name: name.into(), versions: versions.into(), ..Offer::default() };
        let plain = offer("a", &[1, 2]);
        let part = &[0; 32][..];
        let side = |key, offer, part| Side { key, offer, part };
        let with = |other| digits([side(a, &plain, part), other]);
        assert_eq!(with(side(b, &plain, part)), digits([side(b, &plain, part), side(a, &plain, part)]));
        let renamed = offer("b", &[1, 2]);
        let lowered = offer("a", &[1]);
        let all = [
            side(b, &plain, part),
            side(c, &plain, part),
            side(b, &renamed, part),
            side(b, &lowered, part),
            side(b, &plain, &[1; 32]),
        ];
        assert_eq!(BTreeSet::from(all.map(with)).len(), 5);
    }
}
