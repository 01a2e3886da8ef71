//! The extent store: sparse sequences of bytes, kept in checksummed blocks that are never overwritten.
//!
//! An object is cut into [`Window`]s of fixed size, and each window that holds anything is one entry of the index.

mod compress;
mod read;
mod readahead;
mod staging;
mod window;

pub(crate) use compress::compress;
pub use read::Data;
pub(crate) use read::{Source, WindowRange, split_by_window};
pub(crate) use readahead::Readahead;
pub(crate) use staging::{Run, Staging};
pub use window::{Block, WINDOW_BYTES, Window};
pub(crate) use window::{Form, INLINE_LIMIT, Inline, Mask, Place, RefBlocks, RefId, Slot, WINDOW_BLOCKS};
