//! A versioned ordered dictionary and an extent store on one device.

mod cache;
#[doc(hidden)]
pub mod cbt;
pub mod codec;
pub mod device;
mod error;
pub mod part;
mod types;
#[doc(hidden)]
pub mod wb;

pub use error::{Error, Result};
pub use types::{BLOCK_BYTES, MAX_KEY_BYTES, MAX_VALUE_BYTES, Object, Version};
