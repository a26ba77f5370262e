//! Whole nodes in this process, on loopback, driven as their users drive them.

mod bytes;
mod bzz;
mod care;
mod chunks;
mod config;
mod feeds;
mod guards;
mod network;
mod start;
mod support;
mod tar;
