//! The reference model, the crash simulator and end-to-end tests of stratafs.

pub mod device;
pub mod model;
pub mod mount;
pub mod sim;
