//! Takes one step to every member, and brings their answers back.
//!
//! A member passes a step on to all its peers when it first hears of it, and tells whoever it heard it from what they
//! said. To any other it speaks only for itself. The work belongs to no request, so it goes on if the asker dies.

use std::collections::VecDeque;
use std::sync::Arc;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use skep_coding::Overlay;
use skep_host::channel::CallError;
use skep_host::refusal::{malformed, refuse};
use skep_proto::limits;
use skep_proto::rekey::ask::Step;
use skep_proto::rekey::{Answer, Ask};
use skep_proto::wire::{Refusal, refusal::Reason, reply};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout};

use super::findings::{Facts, Findings};
use super::{RekeyError, Rekeyer, steps};
use crate::overlay::MemberChannel;
use crate::overlay::change::{Change, ChangeId};
use crate::overlay::envelope::{self, Envelope, Subject};

const REMEMBERED_ROUNDS: usize = 32;
/// A member that waits for others says so this often in a request's timeout, and so is not taken for a silent one.
const POLLS_PER_TIMEOUT: u32 = 4;
/// Each hop gives up a poll sooner than the one before, so that a peer that stalls costs only its own answer. The last
/// has this many.
const FEWEST_POLLS: u32 = 3 * POLLS_PER_TIMEOUT;

enum Progress {
    Begun,
    Refused(Refusal),
    /// This node has taken the step, and waits for its peers.
    Taken(Findings),
    Done(Findings),
}

#[derive(Clone)]
struct Round {
    id: ChangeId,
    step: Step,
    heard_from: Overlay,
    progress: watch::Receiver<Progress>,
}

/// Oldest first.
#[derive(Default)]
pub(super) struct Rounds(Mutex<VecDeque<Round>>);

impl Rounds {
    pub fn is_switching(&self) -> bool {
        self.0.lock().iter().any(|round| round.step == Step::Switch && !round.progress.borrow().has_ended())
    }
}

impl Progress {
    fn has_ended(&self) -> bool {
        matches!(self, Progress::Refused(_) | Progress::Done(_))
    }
}

/// Floods a step from here, and does not wait for it.
pub(super) fn start(rekeyer: &Arc<Rekeyer>, step: Step, change: &Change) {
    join(rekeyer, step, change, rekeyer.host.overlay, limits::HOPS);
}

pub(super) async fn run(rekeyer: &Arc<Rekeyer>, step: Step, change: &Change) -> Result<Findings, RekeyError> {
    let mut round = join(rekeyer, step, change, rekeyer.host.overlay, limits::HOPS);
    match round.progress.wait_for(Progress::has_ended).await.as_deref() {
        Ok(Progress::Done(findings)) => Ok(findings.clone()),
        Ok(Progress::Refused(refusal)) if refusal.reason() == Reason::Conflict => {
            Err(RekeyError::Busy(rekeyer.host.overlay))
        }
        Ok(Progress::Refused(refusal)) => Err(RekeyError::Failed(refusal.detail.clone())),
        _ => Err(RekeyError::Failed("it is stopping".into())),
    }
}

pub(crate) async fn answer(
    rekeyer: &Arc<Rekeyer>,
    channel: &MemberChannel,
    envelope: Envelope,
) -> Result<reply::Body, Refusal> {
    let ask: Ask = envelope.read()?;
    let step = Step::try_from(ask.step).map_err(|_| malformed("step"))?;
    let change = ask.change.as_ref().and_then(Change::decode).ok_or_else(|| malformed("change"))?;
    let is_member = rekeyer.membership.read(|table| table.members.contains_key(&channel.overlay));
    if !is_member
        || rekeyer.host.settings.light
        || [rekeyer.host.overlay, channel.overlay].iter().any(|at| change.excluded.contains(at))
    {
        return Err(refuse(Reason::NotAMember, "only the members that stay take part in a rekey"));
    }
    let mut round = join(rekeyer, step, &change, channel.overlay, ask.hops_left.min(limits::HOPS));
    let wants_all = round.heard_from == channel.overlay;
    let is_ready =
        |progress: &Progress| if wants_all { progress.has_ended() } else { !matches!(progress, Progress::Begun) };
    let ready =
        timeout(rekeyer.host.settings.request_timeout / POLLS_PER_TIMEOUT, round.progress.wait_for(is_ready)).await;
    let answer = match ready.as_ref().map(|progress| progress.as_deref()) {
        Ok(Ok(Progress::Refused(refusal))) => return Err(refusal.clone()),
        Ok(Ok(Progress::Done(findings))) if wants_all => findings.encode(),
        Ok(Ok(Progress::Taken(findings) | Progress::Done(findings))) => findings.only(rekeyer.host.overlay).encode(),
        _ => Answer { working: true, ..Answer::default() },
    };
    Ok(envelope::reply(&answer))
}

/// The round of this step, which is begun if it is new here.
fn join(rekeyer: &Arc<Rekeyer>, step: Step, change: &Change, heard_from: Overlay, hops_left: u32) -> Round {
    let mut rounds = rekeyer.rounds.0.lock();
    if let Some(round) = rounds.iter().find(|round| round.id == change.id && round.step == step) {
        return round.clone();
    }
    if rounds.len() == REMEMBERED_ROUNDS {
        rounds.pop_front();
    }
    let (progress, receiver) = watch::channel(Progress::Begun);
    let round = Round { id: change.id, step, heard_from, progress: receiver };
    rounds.push_back(round.clone());
    let task = Task { rekeyer: rekeyer.clone(), step, change: change.clone(), heard_from, hops_left };
    rekeyer.host.spawn(async move {
        progress.send_replace(task.run(&progress).await.map_or_else(Progress::Refused, Progress::Done));
    });
    round
}

struct Task {
    rekeyer: Arc<Rekeyer>,
    step: Step,
    change: Change,
    heard_from: Overlay,
    hops_left: u32,
}

impl Task {
    async fn run(&self, progress: &watch::Sender<Progress>) -> Result<Findings, Refusal> {
        let Task { rekeyer, step, change, .. } = self;
        let mut findings = match step {
            Step::Survey => steps::survey(rekeyer, change).await,
            Step::Prepare => steps::prepare(rekeyer, change).await?,
            Step::Switch => steps::switch(rekeyer, change).await?,
        };
        progress.send_replace(Progress::Taken(findings.clone()));

        let mut asked: FuturesUnordered<_> =
            steps::staying(rekeyer, change).into_iter().map(|channel| self.ask(channel)).collect();
        while let Some((channel, answer)) = asked.next().await {
            match answer {
                Ok(answer) => {
                    findings.add(&answer);
                    if *step == Step::Switch {
                        rekeyer.membership.keyring.vouch_for(channel.link.remote_key(), change.secret.epoch);
                    }
                }
                Err(CallError::Refused(Reason::Unsupported, _)) => findings.note(channel.overlay, Facts::OLD_RELEASE),
                Err(CallError::Refused(Reason::Conflict, _)) => findings.note(channel.overlay, Facts::RIVAL),
                Err(error) => {
                    tracing::debug!(peer = %channel.overlay, %error, ?step, "no answer in a rekey");
                    // So that the next step does not wait for it again.
                    if error == CallError::TimedOut {
                        channel.link.close();
                    }
                }
            }
        }
        if *step == Step::Switch {
            steps::end_switch(rekeyer, change);
        }
        Ok(findings)
    }

    async fn ask(&self, channel: Arc<MemberChannel>) -> (Arc<MemberChannel>, Result<Answer, CallError>) {
        let answer = match self.hops_left.checked_sub(1) {
            _ if channel.overlay == self.heard_from => Ok(Answer::default()),
            None => Err(CallError::Lost),
            Some(hops_left) => {
                let ask = Ask { step: self.step.into(), change: Some(self.change.encode()), hops_left };
                poll(&self.rekeyer, &channel, &ask).await
            }
        };
        (channel, answer)
    }
}

async fn poll(rekeyer: &Rekeyer, channel: &MemberChannel, ask: &Ask) -> Result<Answer, CallError> {
    let pause = rekeyer.host.settings.request_timeout / POLLS_PER_TIMEOUT;
    let polling = async {
        loop {
            let next = Instant::now() + pause;
            let answer: Answer = envelope::call(channel, Subject::Rekey, ask, 0).await?;
            if !answer.working {
                return Ok(answer);
            }
            sleep_until(next).await;
        }
    };
    timeout(pause * (FEWEST_POLLS + ask.hops_left), polling).await.unwrap_or(Err(CallError::TimedOut))
}
