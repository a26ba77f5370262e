//! What this node last found of each of its uploads, and whether that still holds.
//!
//! A verdict is saved with the run that made it, and with counts of what had happened by then. So no calendar decides
//! whether it is current.

use std::fmt;

use prost::Message;
use serde::{Deserialize, Serialize};
use skep_coding::Address;
use skep_proto::notes;

use crate::context::Cx;
use crate::file::journal::{COMMITTED, of_root};
use crate::world::{Note, Shelf, StoreError};
use crate::{Health, State, clock, sync};

/// By root address.
pub(crate) const CHECKS: Shelf = Shelf("checks");
/// A verdict that this many routine sweeps have not renewed is too old. Not every loss is seen from here.
const SWEEPS: u64 = 3;

/// The gist of a past check.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LastCheck {
    /// The verdict. It is unknown if the file was out of reach.
    pub state: State,
    /// As in [`Health::survives_nodes`].
    pub survives_nodes: usize,
    /// When it was made, by the system's clock of that moment.
    pub unix_secs: u64,
    /// How long ago that was, unless the node has restarted or slept since.
    #[serde(default)]
    pub age_secs: Option<u64>,
    /// It could not be read, but nodes that were down may have what was missing.
    #[serde(default)]
    pub out_of_reach: bool,
    /// Why it may no longer be true.
    #[serde(default)]
    pub out_of_date: Option<OutOfDate>,
}

/// What has happened since a check.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum OutOfDate {
    /// This node can reach no other.
    CutOff,
    /// This node has been restarted.
    Restart,
    /// The machine has slept, or its clock has jumped ahead.
    Sleep,
    /// A member has gone down or left.
    MemberLost,
    /// Some node has found damage, or its disk fails.
    Damage,
    /// The file lacked something, and a member has come that may have it.
    MemberBack,
    /// Only time has passed.
    Age,
}

impl fmt::Display for OutOfDate {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            OutOfDate::CutOff => "this node is cut off",
            OutOfDate::Restart => "this node has restarted",
            OutOfDate::Sleep => "this machine has slept",
            OutOfDate::MemberLost => "a member has gone down",
            OutOfDate::Damage => "damage has been seen",
            OutOfDate::MemberBack => "a member has come up",
            OutOfDate::Age => "too old",
        })
    }
}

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
    pub fn now(cx: &Cx) -> Basis {
        clock::notice_sleep(cx);
        sync::notice_damage(cx);
        let events = cx.membership.read(|table| table.events);
        Basis {
            run: cx.run,
            uptime_secs: cx.uptime().as_secs(),
            losses: events.losses,
            damage: events.damage,
            returns: events.returns,
            sleeps: events.sleeps,
            out_of_reach: false,
        }
    }

    /// Keeps the gist of the check, if it is of one of this node's uploads.
    pub async fn record(self, cx: &Cx, root: &Address, health: &Health) {
        if health.state == State::Unknown || of_root(cx, COMMITTED, root, 1).await.unwrap_or_default().is_empty() {
            return;
        }
        let check = notes::Check {
            unix_secs: cx.unix_secs(),
            state: health.state as u32,
            survives_nodes: health.survives_nodes as u64,
        };
        let out_of_reach = health.state == State::Lost && health.unreachable_chunks > 0;
        let basis = Basis { out_of_reach, uptime_secs: cx.uptime().as_secs(), ..self };
        let value = Some([check.encode_to_vec(), basis.encode_to_vec()].concat());
        if let Err(error) =
            cx.world.notebook.write(vec![Note { shelf: CHECKS, key: root.as_bytes().to_vec(), value }]).await
        {
            tracing::warn!(%error, "cannot record a check");
            // The one before must not pass for the latest.
            cx.membership.update(|table, _| table.events.damage += u64::from(health.state != State::Healthy));
        }
    }
}

/// For a check that took next to no time.
pub(crate) async fn record_check(cx: &Cx, root: &Address, health: &Health) {
    Basis::now(cx).record(cx, root, health).await;
}

pub(crate) async fn last_check(cx: &Cx, root: &Address) -> Result<Option<LastCheck>, StoreError> {
    Ok(of_root(cx, CHECKS, root, 1).await?.pop().and_then(|(_, value)| read(cx, &value)))
}

fn read(cx: &Cx, value: &[u8]) -> Option<LastCheck> {
    let check = notes::Check::decode(value).ok()?;
    let then = Basis::decode(value).ok()?;
    let now = Basis::now(cx);
    let mut states = [State::Healthy, State::Degraded, State::Lost].into_iter();
    let state = states.find(|state| *state as u32 == check.state && !then.out_of_reach).unwrap_or_default();
    let age_secs = now.uptime_secs.saturating_sub(then.uptime_secs);
    let reasons = [
        (OutOfDate::CutOff, cx.view().is_cut_off()),
        (OutOfDate::Restart, then.run != now.run),
        (OutOfDate::Sleep, then.sleeps != now.sleeps),
        (OutOfDate::MemberLost, then.losses != now.losses),
        (OutOfDate::Damage, then.damage != now.damage),
        (OutOfDate::MemberBack, then.returns != now.returns && state != State::Healthy),
        (OutOfDate::Age, age_secs > SWEEPS * cx.settings.watch_period().as_secs()),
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
