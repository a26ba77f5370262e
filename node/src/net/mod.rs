//! The libp2p transport.
