//! The parts of the storage network, lowest first. Each owns its state, and is handed those below it.

use std::sync::Arc;

use skep_host::Host;
use skep_host::world::StoreError;

use crate::health::{self, Healer};
use crate::holder::Holder;
use crate::overlay::{Membership, keyring, roster, upkeep};
use crate::push::{self, Pusher};
use crate::rekey::Rekeyer;
use crate::retrieval::Retriever;
use crate::sync::{self, Syncer};
use crate::upload::{self, Uploader};

pub(crate) struct Parts {
    pub membership: Arc<Membership>,
    pub holder: Arc<Holder>,
    pub retriever: Arc<Retriever>,
    pub pusher: Arc<Pusher>,
    pub uploader: Arc<Uploader>,
    pub syncer: Arc<Syncer>,
    pub healer: Arc<Healer>,
    pub rekeyer: Arc<Rekeyer>,
}

impl Parts {
    pub async fn start(host: &Arc<Host>) -> Result<Parts, StoreError> {
        let membership = Membership::new(host);
        let holder = Holder::new(&membership);
        let retriever = Retriever::new(&holder);
        let pusher = Pusher::new(&retriever);
        let uploader = Uploader::new(&pusher);
        let syncer = Syncer::new(&pusher);
        let healer = Healer::new(&syncer, &uploader);
        let rekeyer = Rekeyer::new(&syncer, &uploader);

        // Whatever can fail comes before the first task.
        keyring::load(&membership).await?;
        roster::load(&membership).await?;
        upload::start(&uploader).await?;
        upkeep::start(&membership);
        push::start(&pusher);
        sync::start(&syncer);
        health::start(&healer);
        Ok(Parts { membership, holder, retriever, pusher, uploader, syncer, healer, rekeyer })
    }
}
