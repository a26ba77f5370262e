//! One person's paired [`device`]s, the [`drive`] that they share, and the coded [`datagram`]s that carry it.
//!
//! Programs should use `skep-protocol`, which re-exports these.

pub mod datagram;
pub mod device;
pub mod drive;

/// Ways in for the fuzz targets. They are no part of the API.
#[doc(hidden)]
pub mod fuzz {
    pub use crate::datagram::fuzz::session as datagram;
    pub use crate::drive::fuzz::records as drive;
}
