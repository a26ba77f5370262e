//! An internet on one Linux machine: a network namespace for each node, in sites with delay, loss, rates and NAT.
//!
//! A [`Lab`] is machines on the LANs of their sites' routers, and routers on one switch, all joined by [`Cable`]s.
//! Namespaces have no names and live by file descriptors, so the end of the process that holds them removes everything.
//! For a testnet, that process is the [`keeper`], which other commands reach through a socket in the testnet's directory.

mod cable;
mod delay;
mod error;
mod forward;
pub mod keeper;
mod layout;
mod machine;
mod namespace;
mod network;

mod router;
mod site;
mod socket;
mod switch;
mod tools;

pub use cable::{Cable, Traffic};
pub use error::LabError;
pub use layout::Layout;
pub use machine::INTERFACE;
pub use namespace::Namespace;
pub(crate) use namespace::path_of;
pub use network::{Fault, Lab};

pub use site::{Link, Nat, Site, SiteGroup};
pub(crate) use site::{parse_delay, parse_rate};
pub(crate) use socket::Socket;
pub use switch::Switch;
pub(crate) use tools::CC;
#[cfg(target_os = "linux")]
pub(crate) use tools::LOSETUP;
pub use tools::check;
