//! Opens the drive from what is on disk, and starts its tasks.

use std::sync::Arc;

use skep_host::world::{Files, StoreError};

use super::DriveOptions;
use super::bulk::Bulk;
use super::clock::Dot;
use super::edit::Pen;
use super::serve::DriveService;
use super::state::{Core, State};
use super::trash_clock::TrashClock;
use super::vault::Vault;
use crate::datagram::{Carrier, Way};
use crate::device::Devices;

impl Core {
    pub(super) async fn start(
        devices: &Devices,
        files: Arc<dyn Files>,
        options: DriveOptions,
    ) -> Result<Arc<Core>, StoreError> {
        let (host, rolls) = (devices.host().clone(), devices.watch());
        let pen = Pen { last: Dot { writer: u64::from_be_bytes(host.random()), count: 0 }, author: [0; 16] };
        let socket = options.datagrams.clone().filter(|_| options.way != Way::Stream);
        let core = Arc::new(Core {
            state: State::new(host.key.public(), pen).into(),
            host: host.clone(),
            bulk: Bulk::new(socket.map(|socket| Carrier::start(&host, socket, options.way))),
            options,
            vault: Vault::new(host.disk.watch_files(files)),
            journal: Default::default(),
            flusher: Default::default(),
            recent: Default::default(),
            usual_delay: Default::default(),
            news: Default::default(),
            wake: Default::default(),
            chores: Default::default(),
            suspicion: Default::default(),
            unpinned: Default::default(),
        });
        let roll = rolls.borrow().clone();
        core.take_roll(&roll);
        core.state.lock().trash_clock = TrashClock::new(core.unix_time());
        core.load().await?;
        core.audit().await;
        let spent = core.replay().await;
        {
            let state = &mut *core.state.lock();
            state.review_kept();
            state.replan();
        }
        if !spent.is_empty() {
            core.flusher.soon();
        }
        host.services.register(Arc::new(DriveService { devices: devices.clone(), core: core.clone() }));
        host.spawn(core.clone().flush_forever(spent));
        host.spawn(core.clone().follow_roll(rolls));
        host.spawn(core.clone().pull_forever());
        host.spawn(core.clone().tend_forever());
        host.spawn(core.clone().do_chores_forever());
        host.spawn(core.clone().scrub_forever());
        host.spawn(core.clone().watch_disk_forever());
        Ok(core)
    }
}
