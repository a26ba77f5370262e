//! What this node last found of each of its uploads, and whether that still holds.
//!
//! A verdict is saved with the run that made it, and with counts of what had happened by then. So no calendar decides
//! whether it is current.

use prost::Message;
use skep_coding::Address;
use skep_host::world::StoreError;
use skep_proto::notes;

use super::Healer;
use crate::overlay::sleep;
use crate::upload::journal::{COMMITTED, of_root};
use crate::upload::last_check::CHECKS;
use crate::{Health, LastCheck, OutOfDate, State};

/// A verdict that this many routine sweeps have not renewed is too old. Not every loss is seen from here.
const SWEEPS: u64 = 3;

/// How things stood when a check began. It is saved behind a [`notes::Check`], whose readers skip these fields. A stored
/// format: add fields, never change one.
#[derive(Clone, Copy, Message)]
pub(super) struct Basis {
    #[prost(fixed64, tag = "16")]
    run: u64,
    #[prost(uint64, tag = "17")]
    uptime_secs: u64,
    #[prost(uint64, tag = "18")]
    losses: u64,
    #[prost(uint64, tag = "19")]
    damage: u64,
    #[prost(uint64, tag = "20")]
    returns: u64,
    #[prost(uint64, tag = "21")]
    sleeps: u64,
    /// Filled in when it ends.
    #[prost(bool, tag = "22")]
    out_of_reach: bool,
}

impl Basis {
    pub fn now(healer: &Healer) -> Basis {
        sleep::notice_sleep(&healer.membership);
        healer.holder.notice_damage();
        let events = healer.membership.read(|table| table.events);
        Basis {
            run: healer.host.run,
            uptime_secs: healer.host.uptime().as_secs(),
            losses: events.losses,
            damage: events.damage,
            returns: events.returns,
            sleeps: events.sleeps,
            out_of_reach: false,
        }
    }

    /// Keeps the gist of the check, if it is of one of this node's uploads.
    pub async fn record(self, healer: &Healer, root: &Address, health: &Health) {
        if health.state == State::Unknown
            || of_root(&healer.uploader, COMMITTED, root, 1).await.unwrap_or_default().is_empty()
        {
            return;
        }
        let check = notes::Check {
            unix_secs: healer.host.unix_secs(),
            state: health.state as u32,
            survives_nodes: health.survives_nodes as u64,
        };
        let out_of_reach = health.state == State::Lost && health.unreachable_chunks > 0;
        let basis = Basis { out_of_reach, uptime_secs: healer.host.uptime().as_secs(), ..self };
        let value = Some([check.encode_to_vec(), basis.encode_to_vec()].concat());
        if let Err(error) = healer.host.notebook.set(CHECKS, root.as_bytes(), value).await {
            tracing::warn!(%error, "cannot record a check");
            // The one before must not pass for the latest.
            healer.membership.update(|table, _| table.events.damage += u64::from(health.state != State::Healthy));
        }
    }
}

pub(crate) async fn last_check(healer: &Healer, root: &Address) -> Result<Option<LastCheck>, StoreError> {
    Ok(healer.host.notebook.get(CHECKS, root.as_bytes()).await?.and_then(|value| read(healer, &value)))
}

fn read(healer: &Healer, value: &[u8]) -> Option<LastCheck> {
    let check = notes::Check::decode(value).ok()?;
    let then = Basis::decode(value).ok()?;
    let now = Basis::now(healer);
    let mut states = [State::Healthy, State::Degraded, State::Lost].into_iter();
    let state = states.find(|state| *state as u32 == check.state && !then.out_of_reach).unwrap_or_default();
    let age_secs = now.uptime_secs.saturating_sub(then.uptime_secs);
    let reasons = [
        (OutOfDate::CutOff, healer.membership.view().is_cut_off()),
        (OutOfDate::Restart, then.run != now.run),
        (OutOfDate::Sleep, then.sleeps != now.sleeps),
        (OutOfDate::MemberLost, then.losses != now.losses),
        (OutOfDate::Damage, then.damage != now.damage),
        (OutOfDate::MemberBack, then.returns != now.returns && state != State::Healthy),
        (OutOfDate::Age, age_secs > SWEEPS * healer.host.settings.watch_period().as_secs()),
    ];
    Some(LastCheck {
        state,
        survives_nodes: check.survives_nodes as usize,
        unix_secs: check.unix_secs,
        age_secs: (then.run == now.run && then.sleeps == now.sleeps).then_some(age_secs),
        out_of_reach: then.out_of_reach,
        out_of_date: reasons.into_iter().find_map(|(reason, holds)| holds.then_some(reason)),
    })
}
