//! Opens the drive from what is on disk, and starts its tasks.

use std::sync::Arc;

use super::DriveOptions;
use super::bulk::Bulk;
use super::clock::Dot;
use super::edit::Pen;
use super::state::{Core, State};
use super::trash_clock::TrashClock;
use super::vault::Vault;
use crate::datagram::{Carrier, Way};
use crate::device::Devices;
use crate::world::{Files, StoreError};

impl Core {
    pub(super) async fn start(
        devices: &Devices,
        files: Arc<dyn Files>,
        options: DriveOptions,
    ) -> Result<Arc<Core>, StoreError> {
        let (cx, rolls) = (devices.context().clone(), devices.watch());
        let pen = Pen { last: Dot { writer: u64::from_be_bytes(cx.random()), count: 0 }, author: [0; 16] };
        let socket = options.datagrams.clone().filter(|_| options.way != Way::Stream);
        let core = Arc::new(Core {
            state: State::new(cx.identity.key.public(), pen).into(),
            cx: cx.clone(),
            bulk: Bulk::new(socket.map(|socket| Carrier::start(&cx, socket, options.way))),
            options,
            vault: Vault::new(cx.disk.watch_files(files)),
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
        cx.attach_drive(&core);
        cx.spawn(core.clone().flush_forever(spent));
        cx.spawn(core.clone().follow_roll(rolls));
        cx.spawn(core.clone().pull_forever());
        cx.spawn(core.clone().tend_forever());
        cx.spawn(core.clone().do_chores_forever());
        cx.spawn(core.clone().scrub_forever());
        cx.spawn(core.clone().watch_disk_forever());
        Ok(core)
    }
}
