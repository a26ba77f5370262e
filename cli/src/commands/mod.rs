//! One module for each command, or group of commands.

mod bench;
mod demo;
pub mod get;
pub mod hash;
pub mod health;
pub mod leave;
pub mod node;
pub mod put;
pub mod start;
pub mod testnet;
pub mod uploads;
