//! The protocol under virtual time, where a fault can be placed exactly and an hour costs nothing.

mod joiner;
mod overlay;
mod push;
mod retrieval;
mod support;
