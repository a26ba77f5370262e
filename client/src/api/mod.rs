//! What a client and a node must agree on: the queries, the JSON bodies and the names of the headers.

/// Gives a reply a hidden `new`, because the node cannot write a literal of another crate's `#[non_exhaustive]` struct.
macro_rules! constructor {
    ($name:ident { $($field:ident: $kind:ty),+ }) => {
        impl $name {
            #[doc(hidden)]
            pub fn new($($field: $kind),+) -> $name {
                $name { $($field),+ }
            }
        }
    };
}

mod devices;
mod drive;
#[doc(hidden)]
pub mod framing;
mod headers;
mod ledgers;
#[doc(hidden)]
pub mod percent;
mod replies;
#[doc(hidden)]
pub mod requests;

pub use devices::*;
pub use drive::*;
pub use headers::*;
pub use ledgers::*;
pub use replies::*;
