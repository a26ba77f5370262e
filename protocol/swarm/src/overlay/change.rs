//! One change of the secret, as it travels and as it is saved.

use std::collections::BTreeSet;

use skep_coding::Overlay;
use skep_host::Secret;
use skep_host::refusal::field;
use skep_proto::rekey as proto;

pub(crate) const MOST_EXCLUDED: usize = 256;
/// How far one change may raise the epoch, so that no member can use the numbers up.
pub(crate) const LONGEST_LEAP: u64 = 1 << 16;

pub(crate) type ChangeId = [u8; 16];

#[derive(Clone)]
pub(crate) struct Change {
    pub id: ChangeId,
    pub secret: Secret,
    pub excluded: BTreeSet<Overlay>,
    pub force: bool,
}

impl Change {
    pub fn encode(&self) -> proto::Change {
        proto::Change {
            id: field(&self.id),
            epoch: self.secret.epoch,
            secret: field(&self.secret.bytes),
            excluded: self.excluded.iter().flat_map(|overlay| *overlay.as_bytes()).collect(),
            force: self.force,
        }
    }

    pub fn decode(change: &proto::Change) -> Option<Change> {
        let (excluded, rest) = change.excluded.as_chunks::<32>();
        if excluded.len() > MOST_EXCLUDED || !rest.is_empty() {
            return None;
        }
        Some(Change {
            id: change.id[..].try_into().ok()?,
            secret: Secret::new(change.epoch, change.secret[..].try_into().ok()?),
            excluded: excluded.iter().copied().map(Overlay::from).collect(),
            force: change.force,
        })
    }
}
