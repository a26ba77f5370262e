//! Single files on a disk that may be full, read-only, hung or unreadable in places. Nothing here knows what they hold.
//!
//! A [`DiskFile`] makes the system calls. [`Sectors`] on top of it reads round bad sectors and heals them, and a
//! [`DatabaseFile`] on top of that carries a redb database.

mod copy;
mod database_file;
mod fault;
mod file;
mod format;
mod opened_dir;
mod progress;
mod reserve;
mod sectors;
#[cfg(test)]
pub mod testing;

pub use database_file::{DatabaseFile, UNREADABLE};
pub use fault::{Fault, Result, blocking, drop_guarded, guarded, is_full, is_unreadable};
pub use file::{DiskFile, available_bytes, is_zero, open_private, sync_folder, sync_name, unless_missing};
pub use format::Format;
pub use opened_dir::OpenedDir;
pub use progress::{Progress, run_with_deadline};
pub use reserve::{Need, Reserve};
pub use sectors::{PAGE, Sectors, part, pieces};
