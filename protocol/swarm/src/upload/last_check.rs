//! What is listed with an upload about the last time that it was checked.

use std::fmt;

use serde::{Deserialize, Serialize};
use skep_host::world::Shelf;

/// By root address.
pub(crate) const CHECKS: Shelf = Shelf("checks");

/// A check's verdict.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum State {
    /// Every chunk and replica has all its copies.
    Healthy = 1,
    /// Something is missing, but the file can be read.
    Degraded = 2,
    /// Some of it cannot be read from the nodes that answer.
    Lost = 3,
    /// It cannot be read from here, but this node is cut off and so cannot tell.
    #[default]
    Unknown = 0,
}

/// The gist of a past check.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct LastCheck {
    /// The verdict. It is unknown if the file was out of reach.
    pub state: State,
    /// As in [`Health::survives_nodes`](crate::Health::survives_nodes).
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
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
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
