//! Whether a data directory's node stores for others.

use serde::{Deserialize, Serialize};

use crate::directory::{DataDir, Record};
use crate::membership::{Membership, StartKind};
use crate::{Config, StartError};

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Role {
    Storing,
    Light,
    /// It has handed everything over.
    Left,
}

impl Record for Role {
    const FILE: &str = "role.json";
}

impl Role {
    /// The role for this start. Nobody asks a light node for chunks, so one that has a share must hand that over first.
    pub(crate) fn decide(dir: &DataDir, config: &Config, membership: &Membership) -> Result<Role, StartError> {
        let last = (membership.start == StartKind::Resume).then(|| dir.load()).transpose()?;
        let refusal = match (config.light, last.map(|last| last.unwrap_or(Role::Storing))) {
            (Some(true), _) if membership.start == StartKind::Found => "it cannot found a network; add --join TICKET",
            (Some(true), Some(Role::Storing)) => "this one has a share; start it as before and run `skep leave` first",
            (Some(true), _) | (None, Some(Role::Light)) => return Ok(Role::Light),
            _ => return Ok(Role::Storing),
        };
        Err(StartError::Setting(format!("a light node stores nothing for others, and {refusal}")))
    }
}
