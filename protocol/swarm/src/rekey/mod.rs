//! Changing the network's secret.
//!
//! The member at which it is asked for floods three steps. The *survey* changes nothing, and shows whether to go on.
//! *Prepare* puts the new secret on each disk beside the old. *Switch* makes it the only one. A member that has
//! prepared also switches when a peer proves the new secret, so a crash after the first switch strands none of them.

mod findings;
mod flood;
mod outcome;
mod risk;
mod steps;

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use skep_coding::Overlay;
use skep_host::{Host, Secret};
use skep_proto::rekey::ask::Step;

use self::findings::{Facts, Findings};
use crate::SecretState;
use crate::holder::Holder;
use crate::overlay::Membership;
use crate::overlay::change::{Change, ChangeId, LONGEST_LEAP, MOST_EXCLUDED};
use crate::retrieval::Retriever;
use crate::sync::Syncer;
use crate::upload::Uploader;

pub(crate) use self::flood::answer;
pub use self::outcome::{RekeyError, Rekeyed};

pub(crate) struct Rekeyer {
    pub host: Arc<Host>,
    pub membership: Arc<Membership>,
    pub holder: Arc<Holder>,
    pub retriever: Arc<Retriever>,
    pub syncer: Arc<Syncer>,
    pub uploader: Arc<Uploader>,
    rounds: flood::Rounds,
    /// The change that this node is leading. Any other survey that gets here fails, and one that excludes this node
    /// never does, so a stolen machine cannot hold the others up.
    leading: Mutex<Option<ChangeId>>,
}

impl Rekeyer {
    pub fn new(syncer: &Arc<Syncer>, uploader: &Arc<Uploader>) -> Arc<Rekeyer> {
        let rekeyer = Arc::new(Rekeyer {
            host: uploader.host.clone(),
            membership: uploader.membership.clone(),
            holder: uploader.holder.clone(),
            retriever: uploader.retriever.clone(),
            syncer: syncer.clone(),
            uploader: uploader.clone(),
            rounds: flood::Rounds::default(),
            leading: Mutex::default(),
        });
        rekeyer
            .membership
            .secret_switched
            .listen(&rekeyer, |rekeyer, change| flood::start(rekeyer, Step::Switch, change));
        rekeyer
    }
}

struct Leading<'a>(&'a Rekeyer);

impl<'a> Leading<'a> {
    fn begin(rekeyer: &'a Rekeyer, id: ChangeId) -> Result<Leading<'a>, RekeyError> {
        if *rekeyer.leading.lock().get_or_insert(id) == id {
            Ok(Leading(rekeyer))
        } else {
            Err(RekeyError::Busy(rekeyer.host.overlay))
        }
    }
}

impl Drop for Leading<'_> {
    fn drop(&mut self) {
        *self.0.leading.lock() = None;
    }
}

pub(crate) async fn lead(
    rekeyer: &Arc<Rekeyer>,
    excluded: BTreeSet<Overlay>,
    force: bool,
) -> Result<Rekeyed, RekeyError> {
    if rekeyer.host.settings.light {
        return Err(RekeyError::Light);
    }
    if excluded.contains(&rekeyer.host.overlay) {
        return Err(RekeyError::Own(rekeyer.host.overlay));
    }
    if excluded.len() > MOST_EXCLUDED {
        return Err(RekeyError::TooMany(MOST_EXCLUDED));
    }
    let mut change = Change { id: rekeyer.host.random(), secret: Secret::new(0, [0; 32]), excluded, force };
    let _leading = Leading::begin(rekeyer, change.id)?;
    rekeyer.membership.ready().await;

    let survey = flood::run(rekeyer, Step::Survey, &change).await?;
    check_members(rekeyer, &change, &survey)?;
    if !force {
        risk::check(rekeyer, &change.excluded, &survey).await?;
    }

    // Above any that is prepared, since a member that is away may have switched to that.
    let own_epoch = rekeyer.membership.keyring.secret().epoch;
    let epoch = survey.epoch.saturating_add(1).min(own_epoch.saturating_add(LONGEST_LEAP));
    change.secret = Secret::new(epoch, rekeyer.host.random());
    let prepared = flood::run(rekeyer, Step::Prepare, &change).await?;
    if let Some(rival) = prepared.with(Facts::RIVAL).next().filter(|_| !force) {
        return Err(RekeyError::Busy(rival));
    }

    let switched = flood::run(rekeyer, Step::Switch, &change).await?;
    let members: BTreeSet<Overlay> = switched.with(Facts::ANSWERED).collect();
    let known = survey.with(Facts::MEMBER).chain(switched.with(Facts::MEMBER));
    let missed: BTreeSet<Overlay> = known.filter(|at| !members.contains(at) && !change.excluded.contains(at)).collect();
    let rivals: Vec<Overlay> = switched.with(Facts::RIVAL).filter(|at| missed.contains(at)).collect();
    if !rivals.is_empty() {
        return Err(RekeyError::Split(rivals));
    }
    if !members.contains(&rekeyer.host.overlay) {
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

fn check_members(rekeyer: &Rekeyer, change: &Change, survey: &Findings) -> Result<(), RekeyError> {
    let is_alone = survey.with(Facts::ANSWERED).all(|overlay| overlay == rekeyer.host.overlay);
    if is_alone && rekeyer.membership.keyring.state() != SecretState::Current && !change.force {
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
