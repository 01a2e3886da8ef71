//! [`Filesystem`], the public face of the crate. Its methods only pass calls on to `posix` and `ops`.

mod files;
mod image;
mod throwaway;
mod versions;

pub use image::{Filesystem, StatFs};
