//! What a node does when its own disk fails or hangs.
//!
//! Every call to the store, the notebook and the files goes through one [`Watcher`], which gives it a deadline and notes
//! how it ends. `probe` finds out whether a fault lasts.

pub(crate) mod probe;
mod watched;
mod watcher;

use std::fmt;

use serde::{Deserialize, Serialize};
pub(crate) use watched::Watched;
pub(crate) use watcher::Operation;
pub use watcher::Watcher;

/// What a node cannot do with its chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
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
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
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
