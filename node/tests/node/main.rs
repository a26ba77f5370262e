//! Whole nodes in this process, on loopback, driven as their users drive them.

mod bytes;
mod bzz;
mod chunks;
mod client;
mod config;
mod feeds;
mod files;
mod guards;
mod information;
mod metrics;
mod network;
mod openapi;
mod pins;
mod postage;
mod queries;
mod start;
mod stream;
mod support;
mod tags;
mod tar;
