//! End-to-end tests: the real binary, real mounts, and the kernel's caches in between.
#![allow(clippy::unwrap_used, reason = "a failure here fails a test")]

mod bad_input;
mod branches;
mod caches;
mod encryption;
mod init;
mod lifecycle;
mod names;
mod privileged;
mod run;
mod stalls;
mod terminal;
mod versions;
