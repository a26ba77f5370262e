//! Pairing, and the set of devices.

mod links;
mod pairing;
mod strangers;
mod unpairing;

use std::time::Duration;

use skep_protocol::device::{Devices, Sighting, VERSIONS};
use skep_testnet::sim::{Cluster, Wire};

use crate::support::{cluster, pair, pass};

const SECOND: Duration = Duration::from_secs(1);
/// Longer than a dial and the longest back-off together.
const REDIAL: Duration = Duration::from_secs(30);

fn name(index: usize) -> String {
    format!("d{index}")
}

/// Members of one storage network, none of them paired.
async fn strangers(count: usize) -> (Cluster, Vec<Devices>) {
    let cluster = cluster(count, 1).await;
    let mut devices = Vec::new();
    for index in 0..count {
        devices.push(cluster.start_devices(index, &name(index)).await);
    }
    (cluster, devices)
}

/// Each is paired with the one before it.
async fn family(count: usize) -> (Cluster, Vec<Devices>) {
    let (cluster, devices) = strangers(count).await;
    for index in 1..count {
        join(&devices, index, index - 1).await;
    }
    (cluster, devices)
}

async fn join(devices: &[Devices], asker: usize, asked: usize) {
    pair(&devices[asker], &devices[asked], Wire::underlay(asked)).await;
}

async fn restart(cluster: &mut Cluster, devices: &mut [Devices], index: usize) {
    cluster.start(index).await;
    devices[index] = cluster.start_devices(index, &name(index)).await;
    pass(SECOND).await;
}

fn sighting(device: &Devices, at: usize) -> Sighting {
    let name = device.name().to_owned();
    let key = device.key();
    Sighting { name, key, versions: VERSIONS.into(), underlays: vec![Wire::underlay(at)] }
}

/// The paired devices' names, with `?` after those that are offline.
fn paired(device: &Devices) -> String {
    let names = device.list().paired.into_iter().map(|device| device.name + if device.online { "" } else { "?" });
    names.collect::<Vec<_>>().join(" ")
}

fn all_paired(devices: &[Devices]) -> Vec<String> {
    devices.iter().map(paired).collect()
}
