//! What a device keeps about the others across restarts.

use std::collections::{BTreeMap, BTreeSet};

use prost::Message;
use skep_coding::PublicKey;
use skep_host::refusal::field;
use skep_host::world::{Notebook, Shelf, StoreError, Underlay};
use skep_proto::device::{self as wire, Route};

use super::register::Register;

/// The paired devices.
pub const SHELF: Shelf = Shelf("devices");
const KEY: &[u8] = b"book";

#[derive(Clone, Default, PartialEq)]
pub(super) struct Saved {
    pub register: Register,
    /// Where each was last reached. These may mean something only on this machine, so they are never passed on.
    pub routes: BTreeMap<PublicKey, Vec<Underlay>>,
    /// Those that may not yet know that this device has unpaired itself, or may forget that they unpaired it.
    pub left: BTreeSet<PublicKey>,
    pub shut_out_by: Option<String>,
}

impl Saved {
    pub async fn load(notebook: &dyn Notebook) -> Result<Saved, StoreError> {
        let Some((_, bytes)) = notebook.scan(SHELF, KEY.to_vec(), 1).await?.pop() else { return Ok(Saved::default()) };
        Saved::decode(&bytes)
            .ok_or_else(|| StoreError::Failed("the notebook's list of paired devices is damaged".into()))
    }

    fn decode(bytes: &[u8]) -> Option<Saved> {
        let stored = wire::Book::decode(bytes).ok()?;
        let key = |bytes: &[u8]| PublicKey::from_compressed(bytes).ok();
        let route = |route: &Route| Some((key(&route.key)?, route.underlays.iter().map(|u| u.to_vec()).collect()));
        Some(Saved {
            register: Register::decode(&stored.register?)?,
            routes: stored.routes.iter().map(route).collect::<Option<_>>()?,
            left: stored.left.iter().map(|bytes| key(bytes)).collect::<Option<_>>()?,
            shut_out_by: stored.shut_out_by,
        })
    }

    pub async fn save(&self, notebook: &(dyn Notebook + 'static)) -> Result<(), StoreError> {
        let route = |(key, underlays): (&PublicKey, &Vec<Underlay>)| Route {
            key: field(&key.compressed()),
            underlays: underlays.iter().map(|underlay| field(underlay)).collect(),
        };
        let stored = wire::Book {
            register: Some(self.register.encode()),
            routes: self.routes.iter().map(route).collect(),
            left: self.left.iter().map(|key| field(&key.compressed())).collect(),
            shut_out_by: self.shut_out_by.clone(),
        };
        notebook.set(SHELF, KEY, Some(stored.encode_to_vec())).await
    }
}
