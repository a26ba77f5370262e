//! A Skep node: the protocol on libp2p and a disk, behind an HTTP API.
//!
//! [`Node::start`] runs one from a [`Config`]. Other programs find it through its [`Contact`] and speak the [`api`].

pub mod api;
pub mod bitcoin;
mod compute;
mod config;
mod directory;
mod drive;
mod duration;
mod error;
mod lan;
mod membership;
mod mount;
pub mod net;
mod node;
mod ports;
mod random;
pub mod store;
mod ticket;

pub use config::{Config, ConfigError, default_data_dir, read_text};
pub use directory::{Contact, ContactError};
pub use duration::parse_duration;
pub use error::StartError;
pub use libp2p::Multiaddr;
pub use node::Node;
pub use ticket::{Ticket, TicketError};
