//! What a node does when its own disk fails or hangs.
//!
//! Every call to the store, the notebook and the files goes through one [`Watcher`], which gives it a deadline and notes
//! how it ends. `probe` finds out whether a fault lasts. The task here tells the operator and the peers, and hands the
//! share on after the grace period. Nothing is deleted for that, so a disk that recovers has only to catch up.

mod probe;
mod watched;
mod watcher;

use std::fmt;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;
pub(crate) use watched::Watched;
pub(crate) use watcher::Watcher;

use crate::context::Cx;
use crate::overlay::Condition;
use crate::pace::until;
use crate::sync;

/// What a node cannot do with its chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Ailment {
    /// It serves what it has, and takes nothing new.
    Unwritable,
    /// It serves nothing.
    Unreadable,
}

impl fmt::Display for Ailment {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Ailment::Unwritable => "cannot be written",
            Ailment::Unreadable => "cannot be read",
        })
    }
}

/// What is wrong with this node's disk.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DiskTrouble {
    /// What fails, and why, for a person to read.
    pub cause: String,
    /// Whether it gives no answer, as opposed to errors.
    pub hung: bool,
    /// `None` if the chunks are not affected.
    pub chunks: Option<Ailment>,
    /// Whether the node has given up its share until the disk works again.
    pub share_handed_on: bool,
}

impl fmt::Display for DiskTrouble {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let share = match self.chunks {
            None => "",
            Some(_) if self.share_handed_on => "; this node has handed its share on",
            Some(_) => "; this node hands its share on after the grace period",
        };
        let state = if self.hung { "hung" } else { "failing" };
        write!(formatter, "the disk is {state}: {}{share}; mend or replace the disk", self.cause)
    }
}

pub(crate) fn start(cx: &Cx) {
    probe::start(cx);
    cx.spawn(publish_forever(cx.clone()));
}

pub(crate) fn trouble(cx: &Cx) -> Option<DiskTrouble> {
    let share_handed_on = cx.membership.read(|table| table.condition.is_retired);
    cx.disk.trouble().map(|trouble| DiskTrouble { share_handed_on, ..trouble })
}

async fn publish_forever(cx: Cx) {
    let mut was_troubled = false;
    let mut ailing_since = None;
    loop {
        let trouble = cx.disk.trouble();
        match &trouble {
            Some(trouble) if !was_troubled => {
                tracing::error!("{trouble}");
                // The other parts are most likely on the same disk.
                probe::doubt_all(&cx);
            }
            None if was_troubled => tracing::info!("the disk works again"),
            _ => {}
        }
        was_troubled = trouble.is_some();

        let ailment = trouble.and_then(|trouble| trouble.chunks);
        ailing_since = ailment.map(|_| ailing_since.unwrap_or_else(Instant::now));
        let grace_end = ailing_since.and_then(|since| since.checked_add(cx.settings.grace));
        let is_retired = grace_end.is_some_and(|end| end <= Instant::now());
        publish(&cx, Condition { ailment, is_retired });
        match grace_end.filter(|_| !is_retired) {
            Some(end) => drop(until(end, &cx.disk.changed).await),
            None => cx.disk.changed.notified().await,
        }
    }
}

fn publish(cx: &Cx, condition: Condition) {
    let before = cx.membership.read(|table| table.condition);
    if before == condition {
        return;
    }
    cx.membership.update(|table, _| table.set_condition(condition));
    if condition.is_retired && !before.is_retired {
        tracing::warn!("the disk has not recovered in the grace period; handing this node's share on");
    }
    if condition.ailment.is_none() {
        sync::start_afresh(cx);
    }
}
