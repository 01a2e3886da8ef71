//! The operations on files, with the meaning and the errors that they have on Linux.

mod acl;
mod attributes;
mod copy;
mod create;
mod data;
mod lookup;
mod remove;
mod space;
mod unfinished;
mod xattr;

pub(crate) use acl::{ACCESS_ACL, DEFAULT_ACL};
pub use attributes::SetAttributes;
pub(crate) use create::{MAX_LINKS, check_new_name, check_target, require_same_version};
pub use data::{FileData, WriteOptions};
pub(crate) use data::{WRITE_STEP_BYTES, end_of};
pub use lookup::Entry;
pub use remove::Rename;
pub use space::Allocate;
pub(crate) use space::{BLOCK, WINDOW_BLOCKS, windows_of};
pub(crate) use unfinished::UnfinishedSet;
pub(crate) use xattr::CAPABILITY;
pub use xattr::XattrOptions;
