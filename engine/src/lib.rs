//! A versioned ordered dictionary and an extent store on one device.

mod cache;
#[doc(hidden)]
pub mod cbt;
#[doc(hidden)]
pub mod check;
pub mod codec;
pub mod device;
mod engine;
mod error;
mod extent;
mod index;
mod keys;
mod options;
pub mod part;
mod store;
mod transaction;
mod types;
mod versions;
mod view;
mod wal;
#[doc(hidden)]
pub mod wb;

pub use engine::{Engine, Intent, SpaceStats, Stats};
pub use error::{Error, Result};
pub use extent::{Block, Data, WINDOW_BYTES, Window};
pub use index::{Entry, IndexStats, LevelStats};
pub use options::{
    Compression, FormatOptions, IndexKind, MAX_IMAGE_BYTES, MAX_LABEL_BYTES, MIN_IMAGE_BYTES, OpenOptions,
    check_image_size,
};
pub use store::{ErrorStats, IoStats};
pub use transaction::{Position, Transaction};
pub use uuid::Uuid;
pub use versions::{Change, Touch, VersionInfo};
pub use view::{Cursor, View};
pub use types::{BLOCK_BYTES, MAX_KEY_BYTES, MAX_VALUE_BYTES, Object, Version};
