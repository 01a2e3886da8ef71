//! The named features of the image format that this crate implements. Each has a row in `docs/format.md`.

use stratafs_engine::{Feature, OpenOptions};

/// Every feature that a [`Filesystem`](crate::Filesystem) may enable, and that `fsck` therefore understands.
const FEATURES: &[Feature] = &[];

/// The options with which to open the engine of a [`Filesystem`](crate::Filesystem): the defaults, and every feature
/// of the format that this crate understands.
///
/// An engine that is opened without these features treats an image that uses one as an earlier release would.
pub fn engine_options() -> OpenOptions {
    let mut options = OpenOptions::default();
    options.features = FEATURES;
    options
}
