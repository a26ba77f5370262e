//! The protocol's world in memory, on tokio's clock. On one thread with the clock paused, every run is the same.

mod clock;
mod cluster;
mod compute;
mod datagrams;
mod disk;
mod disk_handle;
mod faults;
mod files;
mod liars;
mod link;
mod notebook;
mod pages;
mod store;
mod transport;
mod wire;

pub use clock::Clock;
pub use cluster::Cluster;
pub use compute::InlineCompute;
pub use datagrams::DatagramNetwork;
/// The same, by its name in release 0.1.0.
#[doc(no_inline)]
pub use datagrams::DatagramNetwork as Air;
pub use disk::{Disk, Part, Snapshot};
pub use faults::Tamper;
pub use files::MemoryFiles;
pub(crate) use liars::{forge_chunks, withhold_chunks};
pub use notebook::MemoryNotebook;
pub use store::MemoryStore;
pub use transport::SimTransport;
pub use wire::{Traffic, Wire};
