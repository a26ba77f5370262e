//! Reads every copy now and then, so that rot is found while other copies or parity can still make it good.

use std::time::Duration;

use skep_coding::Address;
use tokio::time::{Instant, sleep};

use crate::context::Cx;
use crate::world::{Note, Shelf, StoreError};
use crate::{Holding, LeaseId, Prefix};

/// Holds one entry: the last address scrubbed while a scrub is under way, or else the Unix time of the next.
const SCRUB: Shelf = Shelf("scrub");
const STEP_HOLDINGS: usize = 256;
/// The most work that a restart repeats.
const CHECKPOINT: Duration = Duration::from_secs(60);

pub(super) async fn run(cx: Cx) {
    if cx.settings.scrub_rate == 0 {
        return;
    }
    loop {
        sleep(cx.settings.warm_up()).await;
        if let Err(error) = scrub(&cx).await {
            tracing::warn!(%error, "the scrub failed");
        }
    }
}

async fn scrub(cx: &Cx) -> Result<(), StoreError> {
    let (store, rest) = (&cx.world.store, cx.settings.scrub_rest());
    let save = |value: &[u8]| {
        cx.world.notebook.write(vec![Note { shelf: SCRUB, key: Vec::new(), value: Some(value.to_vec()) }])
    };
    // A failing notebook is all the more reason to scrub.
    let saved = cx.world.notebook.scan(SCRUB, Vec::new(), 1).await.unwrap_or_default().pop().unwrap_or_default().1;
    if let Ok(due) = saved[..].try_into().map(u64::from_be_bytes) {
        sleep(Duration::from_secs(due.saturating_sub(cx.unix_secs())).min(rest)).await;
    } else if store.usage().chunks == 0 {
        return Ok(());
    }
    let past = |address| Holding { address, lease: LeaseId([0xff; 32]), mark: None };
    let (mut after, mut saved_at) = (Address::try_from(&saved[..]).ok(), Instant::now());
    loop {
        let mut addresses = Holding::addresses(&store.holdings(Prefix::ALL, after.map(past), STEP_HOLDINGS).await?);
        addresses.dedup();
        let (Some(&last), count) = (addresses.last(), addresses.len()) else { break };
        // Reading a bad copy drops it. A step that fails is passed over, or it would hide all after it for good.
        match store.get(addresses).await {
            Ok(_) => cx.sync.healing.lock().chunks_scrubbed += count as u64,
            Err(error) => {
                tracing::warn!(%error, "the scrub passes over chunks that it cannot read");
                sleep(cx.settings.warm_up()).await;
            }
        }
        super::notice_damage(cx);
        after = Some(last);
        if saved_at.elapsed() > CHECKPOINT {
            saved_at = Instant::now();
            // A full disk is no reason to stop looking for rot.
            let _ = save(last.as_bytes()).await;
        }
        sleep(cx.pace.time_for(count, cx.settings.scrub_rate)).await;
    }
    if save(&cx.unix_secs().saturating_add(rest.as_secs()).to_be_bytes()).await.is_err() {
        // Or a disk that takes no write would be scrubbed without a pause.
        sleep(rest).await;
    }
    Ok(())
}
