//! The codec of every key and value that the filesystem stores. `docs/format/filesystem.md` gives the bytes.
//!
//! `fsck` shares these, and they are no promise to anyone else.

#![allow(missing_docs, reason = "the format document describes each field")]

mod codec;
mod entries;
mod global;
mod inode;
mod key;
mod merge;
mod settings;
#[cfg(test)]
mod tests;

pub use codec::{decode_number, encode_number, put_kind, put_time, take_kind, take_time};
pub use entries::{FIRST_COOKIE, ListEntry, NameEntry};
pub use global::{FingerprintsRecord, GlobalKey, NameRecord, RetentionRecord, VersionRecord, index_entries};
pub(crate) use inode::{ACCESS_ACL, CAPABILITY, DEFAULT_ACL};
pub use inode::{Flags, Inode};
pub use key::{Key, Prefix};
pub use merge::MergeRecord;
pub use settings::{Settings, VERSION_SETTINGS};

pub use crate::types::ROOT_INODE;

/// The value of [`GlobalKey::Format`].
pub const FORMAT: u64 = 1;
/// An extended attribute is stored in chunks of this size, and ends with a shorter one.
pub const XATTR_CHUNK_BYTES: usize = 4096;

/// What an extended attribute adds to [`Inode::xattr_bytes`]. Names count double, which keeps their list short enough
/// for `listxattr`.
pub fn xattr_charge(name_bytes: usize, value_bytes: usize) -> u64 {
    (64 + 2 * name_bytes + value_bytes) as u64
}
