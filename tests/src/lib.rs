//! The reference model, the crash simulator and end-to-end tests of stratafs.
pub mod mount;
