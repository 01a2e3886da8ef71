//! Trees of files on the host, read as and written from a sequence of [`Item`](stratafs_fs::transfer::Item)s.
//!
//! This runs in the process of the user who gave the command, never in the daemon. So the files are read and written
//! with that user's rights, and paths mean what they mean in that user's mount namespace.

mod destination;
mod ownership;
mod prefetch;
mod source;

pub use destination::Destination;
pub use ownership::Ownership;
pub use source::Source;

/// The path by which calls that take no descriptor reach an open file.
fn descriptor_path(file: impl std::os::fd::AsFd) -> std::path::PathBuf {
    format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&file.as_fd())).into()
}
