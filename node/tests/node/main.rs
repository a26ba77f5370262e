//! Whole nodes in this process, on loopback, driven as their users drive them.

mod bytes;
mod bzz;
mod care;
mod chunks;
mod config;
mod feeds;
mod guards;
mod information;
mod network;
mod pins;
mod postage;
mod start;
mod stream;
mod support;
mod tags;
mod tar;
