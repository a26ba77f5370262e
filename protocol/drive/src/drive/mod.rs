//! A drive that paired devices share: each has the whole tree, and its own random combinations of the content.
//!
//! [`Drive`] is the way in. `record`, `tree`, `view` and `edit` are the tree; `plan`, `judge` and `tend` decide who stores
//! what; `journal` and `flush` make changes durable, and `converse` spreads them. `disk`, `damage` and `rewrite` deal
//! with a disk that fails.

mod attributes;
mod audit;
mod bulk;
mod cache;
mod chores;
mod clock;
mod codec;
mod content;
mod converse;
mod damage;
mod disk;
mod edit;
mod error;
mod expiry;
mod flush;
mod fresh;
pub(crate) mod fuzz;
mod gather;
mod inventory;
mod journal;
mod judge;
mod name;
mod open_file;
mod parts;
mod plan;
mod published;
mod record;
mod renew;
mod rewrite;
mod serve;
mod service;
mod settings;
mod start;
mod state;
mod status;
mod tend;
mod trash;
mod trash_clock;
mod tree;
mod vault;
mod view;

pub use attributes::{Attributes, ItemKind};
pub use content::MAX_FILE_BYTES;
pub use error::DriveError;
pub use open_file::OpenFile;
pub use record::ItemId;
pub use service::{Drive, DriveOptions, DriveSetting, Removal};
pub use settings::MAX_TOLERANCE;
pub use status::{DeviceShare, DriveStatus, Paths};
pub use trash::OldVersion;
