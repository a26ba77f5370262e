//! Keeps the mDNS responder running, and passes on what it hears.

use std::collections::BTreeSet;
use std::time::Duration;

use mdns_sd::{IfKind, IfPredicate, Receiver, ServiceDaemon, ServiceEvent};
use skep_coding::PublicKey;
use skep_protocol::device::Devices;
use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::record::{self, Advert, SERVICE, TTL_SECS};

/// How often the interfaces and the responder's memory are looked at.
const CHECK_SECS: u32 = 1;
/// Queries back off to one an hour, so only announcements reveal that two networks have been joined.
const ANNOUNCE_EVERY: Duration = Duration::from_secs(TTL_SECS as u64 / 3);
const MOST_DEVICES: usize = 256;
/// `mdns-sd` caches all that it hears, without a limit. Past this many records and timers it is replaced.
const MOST_ENTRIES: i64 = 50_000;
const ANSWER_DEADLINE: Duration = Duration::from_secs(2);
const REOPEN_PAUSE: Duration = Duration::from_secs(5);

/// The responder's thread, which says goodbye and ends when this is dropped.
struct Responder {
    daemon: ServiceDaemon,
    events: Receiver<ServiceEvent>,
}

impl Responder {
    fn open(advert: &Advert) -> mdns_sd::Result<Responder> {
        let daemon = ServiceDaemon::new()?;
        let browse = || {
            daemon.set_ip_check_interval(CHECK_SECS)?;
            // It is asked again at every check, and an address that passes is announced and queried from at once.
            let listeners = advert.listeners.clone();
            let is_unserved = IfPredicate::new(move |address| !listeners.accepts_on(address));
            daemon.disable_interface(IfKind::Predicate(is_unserved))?;
            daemon.register(advert.service()?)?;
            daemon.browse(SERVICE)
        };
        let events = browse().inspect_err(|_| drop(daemon.shutdown()))?;
        Ok(Responder { daemon, events })
    }

    async fn is_healthy(&self) -> bool {
        let Ok(asked) = self.daemon.get_metrics() else { return false };
        let Ok(Ok(metrics)) = timeout(ANSWER_DEADLINE, asked.recv_async()).await else { return false };
        let entries = metrics.iter().filter(|(name, _)| name.starts_with("cached-") || *name == "timer");
        entries.map(|(_, count)| count).sum::<i64>() <= MOST_ENTRIES
    }

    async fn close(self) {
        if let Ok(status) = self.daemon.shutdown() {
            let _ = timeout(ANSWER_DEADLINE, status.recv_async()).await;
        }
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        let _ = self.daemon.shutdown();
    }
}

pub(super) struct Discovery {
    advert: Advert,
    devices: Devices,
    responder: Option<Responder>,
    seen: BTreeSet<PublicKey>,
}

impl Discovery {
    pub fn open(advert: Advert, devices: Devices) -> mdns_sd::Result<Discovery> {
        Ok(Discovery { responder: Some(Responder::open(&advert)?), advert, devices, seen: BTreeSet::new() })
    }

    pub async fn run(mut self, stop: CancellationToken) {
        while stop.run_until_cancelled(self.listen()).await.is_some() {
            tracing::warn!("discovery has failed or is flooded with records; starting it again in {REOPEN_PAUSE:?}");
            self.responder = None;
            std::mem::take(&mut self.seen).iter().for_each(|key| self.devices.withdrawn(key));
            if stop.run_until_cancelled(sleep(REOPEN_PAUSE)).await.is_some() {
                self.responder = Responder::open(&self.advert).inspect_err(|error| tracing::warn!("{error}")).ok();
            }
        }
        if let Some(responder) = self.responder {
            responder.close().await;
        }
    }

    /// Returns once the responder must be replaced.
    async fn listen(&mut self) {
        let mut check = every(Duration::from_secs(CHECK_SECS.into()));
        let mut announce = every(ANNOUNCE_EVERY);
        while let Some(responder) = &self.responder {
            let event = tokio::select! {
                // The responder hangs up if events come faster than they are read.
                event = responder.events.recv_async() => match event {
                    Ok(event) => event,
                    Err(_) => return,
                },
                _ = check.tick() => if responder.is_healthy().await { continue } else { return },
                _ = announce.tick() => match self.advert.service().and_then(|own| responder.daemon.register(own)) {
                    Ok(()) => continue,
                    Err(_) => return,
                },
            };
            self.on_event(event);
        }
    }

    fn on_event(&mut self, event: ServiceEvent) {
        match event {
            ServiceEvent::ServiceResolved(service) => {
                if let Some(sighting) = record::read(&service).filter(|sighting| sighting.key != self.advert.key)
                    && (self.seen.len() < MOST_DEVICES || self.seen.contains(&sighting.key))
                {
                    self.seen.insert(sighting.key);
                    self.devices.sighted(sighting);
                }
            }
            ServiceEvent::ServiceRemoved(_, instance) => {
                if let Some(key) = record::key_of(&instance).filter(|key| self.seen.remove(key)) {
                    self.devices.withdrawn(&key);
                }
            }
            _ => {}
        }
    }
}

/// Its first tick comes after one period.
fn every(period: Duration) -> Interval {
    let mut ticks = interval_at(Instant::now() + period, period);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    ticks
}
