//! One module for each command, or group of commands.

pub mod backup;
pub mod chaos;
pub mod completions;
pub mod dashboard;
pub mod device;
pub mod drive;
pub mod feed;
pub mod get;
pub mod hash;
pub mod health;
pub mod leave;
pub mod ledger;
pub mod list;
pub mod node;
pub mod plan;
pub mod put;
pub mod rekey;
pub mod start;
pub mod testnet;
pub mod uploads;
