//! Many Skep nodes on one machine: real [`process`]es behind a [`client`], or the same protocol in a [`sim`]ulation.

pub mod bench;
pub mod chaos;
pub mod dashboard;
pub mod demo;
pub mod disk;
pub mod lab;
mod lies;
pub mod ordeal;
pub mod plan;
pub mod process;
mod random;
pub mod report;
pub mod scenario;
pub mod sim;

pub use lies::falsify_fragments;
pub use skep_client as client;
