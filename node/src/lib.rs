//! A Skep node: the protocol on libp2p and a disk, behind an HTTP API.
//!
//! [`Node::start`] runs one from a [`Config`]. Other programs find it through its [`Contact`] and speak the [`api`].
//!
//! To read the source, begin at `node.rs`, which starts the parts in order. `membership` and `directory` say who the node
//! is, [`net`] and [`store`] are the protocol's network and disk, and [`api`] and `mount` are the ways in for users.

pub mod api;
#[doc(hidden)]
pub mod backup;
pub mod bitcoin;
mod blocking;
mod compute;
mod config;
#[doc(hidden)]
pub mod dashboard;
mod directory;
mod drive;
mod error;
mod hex_bytes;
mod invitation;
mod lan;
mod membership;
mod mount;
pub mod net;
mod network_file;
mod node;
mod parse;
mod ports;
mod random;
mod role;
mod ticket;

pub use config::{Config, ConfigError, LogFormat, default_data_dir, read_text};
pub use error::StartError;
pub use libp2p::Multiaddr;
pub use node::Node;
pub use parse::parse_duration;
#[doc(hidden)]
pub use parse::{nearest_name, parse_api, parse_bits, parse_limit, parse_rate, parse_size, unpasted};
pub use skep_client::{Contact, ContactError};
pub use skep_store as store;
pub use ticket::{Ticket, TicketError};

/// Ways in for the fuzz targets. They are no part of the API.
#[doc(hidden)]
pub mod fuzz {
    pub use crate::api::archive::fuzz::members as archive;
    pub use crate::net::link::frame::fuzz as wire;
}
