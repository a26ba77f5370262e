//! A Skep node: the protocol on libp2p and a disk, behind an HTTP API.
//!
//! [`Node::start`] runs one from a [`Config`]. Other programs find it through its [`Contact`] and speak the [`api`].

pub mod api;
#[doc(hidden)]
pub mod backup;
pub mod bitcoin;
mod compute;
mod config;
mod directory;
mod drive;
mod error;
mod invitation;
mod lan;
mod membership;
mod mount;
pub mod net;
mod network_file;
mod node;
mod ports;
mod random;
mod role;
mod ticket;
mod written;

pub use config::{Config, ConfigError, LogFormat, default_data_dir, read_text};
pub use error::StartError;
pub use libp2p::Multiaddr;
pub use node::Node;
pub use skep_client::{Contact, ContactError};
pub use skep_store as store;
pub use ticket::{Ticket, TicketError};
pub use written::parse_duration;
#[doc(hidden)]
pub use written::{nearest_name, parse_api, parse_limit, parse_rate, parse_size, unpasted};

/// Ways in for the fuzz targets. They are no part of the API.
#[doc(hidden)]
pub mod fuzz {
    pub use crate::api::archive::fuzz::members as archive;
    pub use crate::net::link::frame::fuzz as wire;
}
