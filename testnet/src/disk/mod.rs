//! Disks that fail, for real processes.

mod jump;
mod part;

pub use jump::Jump;
pub use part::Part;
