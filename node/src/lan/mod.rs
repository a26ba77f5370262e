//! Finds devices on the local network by DNS-SD, and lets them find this one.

mod discovery;
mod listeners;
mod record;

use skep_protocol::device::Devices;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use self::discovery::Discovery;
pub(crate) use self::listeners::Listeners;
use self::record::Advert;
use crate::StartError;

/// Discovery, running. Dropping it withdraws the advertisement without waiting.
pub(crate) struct Lan {
    stop: CancellationToken,
    task: JoinSet<()>,
}

impl Lan {
    pub(crate) fn start(listeners: Listeners, devices: Devices) -> Result<Lan, StartError> {
        let advert = Advert { name: devices.name().to_owned(), key: devices.key(), listeners };
        let failed = |error: mdns_sd::Error| StartError::Discovery(error.to_string());
        let discovery = Discovery::open(advert, devices).map_err(failed)?;
        let mut lan = Lan { stop: CancellationToken::new(), task: JoinSet::new() };
        lan.task.spawn(discovery.run(lan.stop.clone()));
        Ok(lan)
    }

    /// Returns once the other devices have been told.
    pub(crate) async fn stop(mut self) {
        self.stop.cancel();
        self.task.join_next().await;
    }
}
