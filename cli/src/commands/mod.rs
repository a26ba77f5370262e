//! One module for each command, or group of commands.

pub mod backup;
mod bench;
pub mod chaos;
pub mod completions;
pub mod dashboard;
mod demo;
pub mod device;
pub mod drive;
pub mod feed;
pub mod get;
mod get_folder;
mod get_resume;
pub mod hash;
pub mod health;
pub mod leave;
pub mod ledger;
pub mod list;
pub mod node;
pub mod plan;
mod plan_ledger;
pub mod put;
mod put_resume;
pub mod rekey;
mod scenario;
pub mod start;
pub mod testnet;
pub mod uploads;
