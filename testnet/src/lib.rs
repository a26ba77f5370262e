//! Many Skep nodes on one machine: real [`process`]es behind a [`client`], or the same protocol in a [`sim`]ulation.
//!
//! | Module | What it is |
//! |---|---|
//! | [`process`] | A testnet of real processes, which [`lab`] can give a network and [`disk`] failing disks and clocks |
//! | [`sim`] | The protocol's world in memory, under virtual time |
//! | [`scenario`] | Experiments from TOML files on either of those, which [`report`] shows and [`plan`] predicts |
//! | [`chaos`], [`ordeal`] | Random faults during writes: the first on the simulator, the second on real processes |
//! | [`mod@bench`], [`demo`] | The benchmark and the demonstration |

pub mod bench;
pub mod chaos;
mod checked;
pub mod dashboard;
pub mod demo;
pub mod disk;
mod fault;
pub mod lab;
mod lies;
mod names;
pub mod ordeal;
mod parallel;
pub mod plan;
pub mod process;
mod random;
pub mod report;
pub mod scenario;
pub mod sim;
mod statistics;

pub use lies::falsify_fragments;
pub use skep_client as client;
