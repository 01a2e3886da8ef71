//! The control channel: how the `stratafs` command talks to a mount's daemon, by one `ioctl` on any open directory of
//! the mount. So it needs no socket, and whoever can reach the mount can reach its daemon.
//!
//! An ioctl carries under 16 KiB and cannot be interrupted. So a command is started as a *job*, which the client then
//! polls for its output page by page, and no call waits longer than a moment. Closing the directory cancels the job,
//! also when the client is killed.
//!
//! Both ends are in this crate and the ioctl's number names the protocol's version, so nothing here is a stable API.

mod client;
mod frame;
mod job;
mod messages;
mod pipe;
mod settings;
mod status;

pub use client::{Client, Progress};
pub(crate) use frame::{Call, IOCTL_CODE, PAGE_BYTES};
pub(crate) use job::{Job, Jobs};
pub(crate) use messages::ChangeStream;
pub use messages::{
    Bytes, Change, Command, DiffForm, Disturbed, FileStat, Listed, Logged, MergeRequest, Merged, Process, Remote,
    Report, Version,
};
pub use pipe::PipeAddress;
pub use settings::{Setting, Settings};
pub use status::{Sections, status};
