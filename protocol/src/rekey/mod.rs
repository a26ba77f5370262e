//! Changing the network's secret.
//!
//! The member at which it is asked for floods three steps. The *survey* changes nothing, and shows whether to go on.
//! *Prepare* puts the new secret on each disk beside the old. *Switch* makes it the only one. A member that has
//! prepared also switches when a peer proves the new secret, so a crash after the first switch strands none of them.

mod census;
mod change;
mod flood;
mod keyring;
mod outcome;
mod risk;
mod steps;

use std::collections::BTreeSet;

use parking_lot::Mutex;
use skep_coding::Overlay;
use skep_proto::rekey::ask::Step;

use self::census::{Census, Facts};
use self::change::{Change, ChangeId, LONGEST_LEAP, MOST_EXCLUDED};
pub(crate) use self::flood::answer;
use self::keyring::Keyring;
pub use self::keyring::{SECRET_SHELF, Secret, SecretState};
pub(crate) use self::keyring::{Verdict, load};
pub use self::outcome::{RekeyError, Rekeyed};
use crate::context::{Context, Cx};
use crate::world::Link;
use crate::{JoinError, Network, Peer};

pub(crate) struct RekeyState {
    pub keyring: Keyring,
    rounds: flood::Rounds,
    /// The change that this node is leading. Any other survey that gets here fails, and one that excludes this node
    /// never does, so a stolen machine cannot hold the others up.
    leading: Mutex<Option<ChangeId>>,
}

impl RekeyState {
    pub fn new(network: &Network) -> RekeyState {
        RekeyState { keyring: Keyring::new(network), rounds: flood::Rounds::default(), leading: Mutex::default() }
    }
}

struct Leading<'a>(&'a Context);

impl<'a> Leading<'a> {
    fn begin(cx: &'a Context, id: ChangeId) -> Result<Leading<'a>, RekeyError> {
        if *cx.rekey.leading.lock().get_or_insert(id) == id {
            Ok(Leading(cx))
        } else {
            Err(RekeyError::Busy(cx.overlay))
        }
    }
}

impl Drop for Leading<'_> {
    fn drop(&mut self) {
        *self.0.rekey.leading.lock() = None;
    }
}

impl Peer {
    /// Gives the members a new secret, and shuts out those in `without`. With `force`, it goes on although data may be
    /// lost or a member says that it is changing the secret too. Once any member has switched, dropping this does not
    /// stop the others.
    pub async fn rekey(&self, without: &[Overlay], force: bool) -> Result<Rekeyed, RekeyError> {
        Box::pin(lead(self.context(), without.iter().copied().collect(), force)).await
    }

    /// The secret that the peer proves now, which after a rekey is not the one that it was started with.
    pub fn secret(&self) -> Secret {
        self.context().rekey.keyring.secret()
    }

    /// What the other members make of that secret.
    pub fn secret_state(&self) -> SecretState {
        self.context().rekey.keyring.state()
    }
}

async fn lead(cx: &Cx, excluded: BTreeSet<Overlay>, force: bool) -> Result<Rekeyed, RekeyError> {
    if cx.settings.light {
        return Err(RekeyError::Light);
    }
    if excluded.contains(&cx.overlay) {
        return Err(RekeyError::Own(cx.overlay));
    }
    if excluded.len() > MOST_EXCLUDED {
        return Err(RekeyError::TooMany(MOST_EXCLUDED));
    }
    let mut change = Change { id: cx.random(), secret: Secret::new(0, [0; 32]), excluded, force };
    let _leading = Leading::begin(cx, change.id)?;
    cx.membership.ready().await;

    let survey = flood::run(cx, Step::Survey, &change).await?;
    check_members(cx, &change, &survey)?;
    if !force {
        risk::check(cx, &change.excluded, &survey).await?;
    }

    // Above any that is prepared, since a member that is away may have switched to that.
    let own_epoch = cx.rekey.keyring.secret().epoch;
    let epoch = survey.epoch.saturating_add(1).min(own_epoch.saturating_add(LONGEST_LEAP));
    change.secret = Secret::new(epoch, cx.random());
    let prepared = flood::run(cx, Step::Prepare, &change).await?;
    if let Some(rival) = prepared.with(Facts::RIVAL).next().filter(|_| !force) {
        return Err(RekeyError::Busy(rival));
    }

    let switched = flood::run(cx, Step::Switch, &change).await?;
    let members: BTreeSet<Overlay> = switched.with(Facts::ANSWERED).collect();
    let known = survey.with(Facts::MEMBER).chain(switched.with(Facts::MEMBER));
    let missed: BTreeSet<Overlay> = known.filter(|at| !members.contains(at) && !change.excluded.contains(at)).collect();
    let rivals: Vec<Overlay> = switched.with(Facts::RIVAL).filter(|at| missed.contains(at)).collect();
    if !rivals.is_empty() {
        return Err(RekeyError::Split(rivals));
    }
    if !members.contains(&cx.overlay) {
        return Err(RekeyError::Unsaved);
    }
    Ok(Rekeyed {
        epoch,
        members: members.into_iter().collect(),
        missed: missed.into_iter().collect(),
        excluded: change.excluded.into_iter().collect(),
        light_nodes: switched.with(Facts::LIGHT).count(),
    })
}

fn check_members(cx: &Context, change: &Change, survey: &Census) -> Result<(), RekeyError> {
    let is_alone = survey.with(Facts::ANSWERED).all(|overlay| overlay == cx.overlay);
    if is_alone && cx.rekey.keyring.state() != SecretState::Current && !change.force {
        return Err(RekeyError::Outdated);
    }
    let is_known = |overlay: &Overlay| survey.of(overlay).has(Facts::MEMBER | Facts::LIGHT | Facts::DEPARTED);
    if let Some(unknown) = change.excluded.iter().find(|overlay| !is_known(overlay)) {
        return Err(RekeyError::Unknown(*unknown));
    }
    let is_unreached =
        |overlay: &Overlay| !change.excluded.contains(overlay) && !survey.of(overlay).has(Facts::ANSWERED);
    let old: Vec<Overlay> = survey.with(Facts::OLD_RELEASE).filter(is_unreached).collect();
    if !old.is_empty() {
        return Err(RekeyError::OldRelease(old));
    }
    let stranded: Vec<Overlay> = survey.with(Facts::BEHIND_EXCLUDED).filter(is_unreached).collect();
    if !stranded.is_empty() && !change.force {
        return Err(RekeyError::Stranded(stranded));
    }
    match survey.with(Facts::RIVAL).next() {
        Some(rival) if !change.force => Err(RekeyError::Busy(rival)),
        _ => Ok(()),
    }
}

/// Judges a peer's proof, by whether `is_proved` holds of a secret. A link that passes is closed at the next switch,
/// unless its peer switches too.
pub(crate) fn judge(cx: &Cx, link: &Link, is_proved: impl Fn(&[u8; 32]) -> bool) -> Verdict {
    let judgement = cx.rekey.keyring.judge(link, is_proved);
    if let Some(change) = judgement.switched {
        flood::start(cx, Step::Switch, &change);
    }
    if judgement.verdict == Verdict::Member {
        let cx_of_task = cx.clone();
        let link = link.clone();
        cx.spawn(async move {
            let keyring = &cx_of_task.rekey.keyring;
            if judgement.confirmed_ticket
                && let Err(error) = keyring.save(&cx_of_task).await
            {
                tracing::warn!(%error, "cannot save the ticket's secret; give the ticket again at the next start");
            }
            if judgement.is_new_link {
                link.closed().await;
                keyring.forget_link(link.id());
            }
        });
    }
    judgement.verdict
}

/// Takes note of why a member refused this node's hello.
pub(crate) fn note_refusal(cx: &Context, error: &JoinError) {
    match error {
        JoinError::Superseded => cx.rekey.keyring.note_superseded(),
        JoinError::WrongSecret => cx.rekey.keyring.note_wrong(),
        _ => {}
    }
}
