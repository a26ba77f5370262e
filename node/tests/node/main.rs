//! Whole nodes in this process, on loopback, driven as their users drive them.

mod bytes;
mod care;
mod chunks;
mod config;
mod guards;
mod network;
mod start;
mod support;
