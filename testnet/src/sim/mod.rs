//! The protocol's world in memory, on tokio's clock. On one thread with the clock paused, every run is the same.

mod cluster;
mod compute;
mod link;
mod notebook;
mod store;
mod wire;

pub use cluster::Cluster;
pub use compute::InlineCompute;
pub use notebook::MemoryNotebook;
pub use store::MemoryStore;
pub use wire::{SimTransport, Tamper, Traffic, Wire};
