//! The named features of the image format that this crate implements. Each has a row in `docs/format.md`.

use stratafs_engine::{Feature, OpenOptions};

use crate::volume::records::VERSION_SETTINGS;

/// Every feature that a [`Filesystem`](crate::Filesystem) may enable, and that `fsck` therefore understands.
const FEATURES: &[Feature] = &[VERSION_SETTINGS];

/// A merge by lines reads files up to this size in the common ancestor, so the engine keeps their data there.
const MERGE_BASE_BYTES: u64 = 1 << 20;

/// The options with which to open the engine of a [`Filesystem`](crate::Filesystem): the defaults, every feature of
/// the format that this crate understands, and keeping the data that a merge by lines needs.
///
/// An engine that is opened without these features treats an image that uses one as an earlier release would.
pub fn engine_options() -> OpenOptions {
    let mut options = OpenOptions::default();
    options.features = FEATURES;
    options.keep_bases_bytes = MERGE_BASE_BYTES;
    options
}
