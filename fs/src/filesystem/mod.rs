//! [`Filesystem`], the public face of the crate. Its methods only pass calls on to `posix` and `ops`.

mod features;
mod file;
mod files;
mod image;
mod remote;
mod settings;
mod throwaway;
mod trees;
mod versions;

pub use features::engine_options;
pub use file::File;
pub use image::{Filesystem, StatFs};
