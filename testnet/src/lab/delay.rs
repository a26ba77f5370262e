//! Delay without netem, which many kernels lack: frames leave by one TAP device, wait here, and return by another.

use std::fs::File;
use std::io::{self, Read, Write};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::switch::BRIDGE;
use super::tools::IP;
use super::{LabError, Namespace};

/// Each way: 1 Gbit/s for 0.4 s. Further frames wait in the device, and then are dropped.
const FRAMES_IN_FLIGHT: usize = 32_768;
/// So that a thread that waits for a core adds no loss of its own.
const DEVICE_QUEUE_FRAMES: usize = 10_000;
const MAX_FRAME_BYTES: usize = 2048;
const ETHER_TYPE: std::ops::Range<usize> = 12..14;
const ARP: [u8; 2] = [0x08, 0x06];
/// Ahead of the nodes, whose work would otherwise show up as jitter.
const NICENESS: i32 = -15;

/// Holds back every frame between a port and its switch, both ways.
pub(super) struct DelayLine {
    namespace: Namespace,
    port: String,
    delay: Arc<Mutex<Duration>>,
}

struct Frame {
    due: Instant,
    bytes: Vec<u8>,
}

impl DelayLine {
    /// Moves `port` from the switch to a bridge that it shares with one device. The other takes its place.
    pub fn splice(namespace: &Namespace, port: &str) -> Result<DelayLine, LabError> {
        let line = DelayLine { namespace: namespace.clone(), port: port.into(), delay: Arc::default() };
        let start = || {
            let outer = Arc::new(open_tap(&format!("{port}outer"))?);
            let inner = Arc::new(open_tap(&format!("{port}inner"))?);
            line.carry(outer.clone(), inner.clone())?;
            line.carry(inner, outer)
        };
        namespace.inside(start).map_err(LabError::to("delay a link"))?;
        // If the new bridge answered ARP for the gateway's address, packets would go to it and skip the delay.
        let script = format!(
            "link add {port}bridge arp off up type bridge mcast_snooping 0
             link set {port}outer txqueuelen {DEVICE_QUEUE_FRAMES} master {port}bridge up
             link set {port}inner txqueuelen {DEVICE_QUEUE_FRAMES} master {BRIDGE} up
             link set {port} master {port}bridge"
        );
        namespace.run(IP, &script)?;
        namespace.wait_until_up(&[BRIDGE])?;
        Ok(line)
    }

    /// For frames from now on. None overtakes another.
    pub fn set(&self, delay: Duration) {
        *self.delay.lock() = delay;
    }

    fn carry(&self, from: Arc<File>, to: Arc<File>) -> io::Result<()> {
        let (sender, receiver) = sync_channel(FRAMES_IN_FLIGHT);
        let delay = self.delay.clone();
        let shortcut = to.clone();
        spawn_urgent(move || take_in(&from, &delay, &sender, &shortcut))?;
        spawn_urgent(move || let_out(receiver, &to))
    }
}

impl Drop for DelayLine {
    /// The threads end when their devices have gone.
    fn drop(&mut self) {
        for part in ["outer", "inner", "bridge"] {
            let _ = self.namespace.run(IP, &format!("link delete {}{part}", self.port));
        }
    }
}

fn take_in(mut from: &File, delay: &Mutex<Duration>, line: &SyncSender<Frame>, mut shortcut: &File) {
    let mut buffer = [0; MAX_FRAME_BYTES];
    loop {
        let frame = match from.read(&mut buffer) {
            Ok(length) => &buffer[..length.min(MAX_FRAME_BYTES)],
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Err(_) => return,
        };
        // A real next hop is near, so finding it must not add a round trip to the first packet.
        if frame.get(ETHER_TYPE) == Some(&ARP) {
            let _ = shortcut.write(frame);
            continue;
        }
        let due = Instant::now() + *delay.lock();
        if line.send(Frame { due, bytes: frame.to_vec() }).is_err() {
            return;
        }
    }
}

fn let_out(line: Receiver<Frame>, mut to: &File) {
    for frame in line {
        thread::sleep(frame.due.saturating_duration_since(Instant::now()));
        // A device that is down loses the frame.
        let _ = to.write(&frame.bytes);
    }
}

fn spawn_urgent(work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let spawned = thread::Builder::new().name("delay".into()).stack_size(128 << 10).spawn(|| {
        // On Linux this is the thread's own priority. Where it is refused, the delay is only less even.
        let _ = rustix::process::setpriority_process(None, NICENESS);
        work();
    });
    spawned.map(drop)
}

#[cfg(target_os = "linux")]
fn open_tap(name: &str) -> io::Result<File> {
    use std::os::fd::AsFd;

    let device = tun_rs::DeviceBuilder::new().name(name).layer(tun_rs::Layer::L2).build_sync()?;
    Ok(device.as_fd().try_clone_to_owned()?.into())
}

#[cfg(not(target_os = "linux"))]
fn open_tap(_: &str) -> io::Result<File> {
    Err(io::ErrorKind::Unsupported.into())
}
