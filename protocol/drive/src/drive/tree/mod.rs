//! The names and versions of all files, which every device has in full. Nothing here does I/O.
//!
//! A [`Record`] is one file or folder, and `merge` has every rule for records that were changed apart. [`Tree`] indexes
//! them, `view` shows them, and an [`Editor`] changes them. [`TrackedTree`] owns all that, and knows how far each
//! change has got on its way to the disk and to the other devices.

mod clock;
mod codec;
mod edit;
mod index;
mod merge;
mod name;
mod published;
mod record;
mod settings;
#[cfg(test)]
mod tests;
mod tracked;
mod trash;
mod trash_clock;
mod view;

pub use clock::{Clock, Dot};
pub use codec::{put_record, read_records};
pub use edit::{Change, Edit, Editor, FOLDER_MODE, NewBody, PERMISSIONS};
pub use index::Tree;
pub use name::{check_name, conflict_stem, split_path, text};
pub use published::Page;
pub use record::{Body, ItemId, Record};
pub use settings::{MAX_TOLERANCE, SettingKey};
pub use tracked::{MOST_WRITERS, TrackedTree};
pub use trash::OldVersion;
pub use view::{Folder, Item};
