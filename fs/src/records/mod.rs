//! The codec of every key and value that the filesystem stores. `docs/format/filesystem.md` gives the bytes.
//!
//! `fsck` shares these, and they are no promise to anyone else.

#![allow(missing_docs, reason = "the format document describes each field")]

mod entries;
mod global;
mod inode;
mod key;
mod merge;
#[cfg(test)]
mod tests;

use stratafs_engine::codec::{Decoder, Encode};
use stratafs_engine::{Object, Result};

use crate::time::NANOS_PER_SECOND;
use crate::types::INODE_BITS;
pub use crate::types::ROOT_INODE;
pub use crate::versions::index_entries;
use crate::{Handle, Kind, Timestamp};
pub use entries::{FIRST_COOKIE, ListEntry, NameEntry};
pub use global::{FingerprintsRecord, GlobalKey, NameRecord, RetentionRecord, VersionRecord};
pub use inode::{Flags, Inode};
pub use key::{Key, Prefix};
pub use merge::MergeRecord;

/// The value of [`GlobalKey::Format`].
pub const FORMAT: u64 = 1;
/// An extended attribute is stored in chunks of this size, and ends with a shorter one.
pub const XATTR_CHUNK_BYTES: usize = 4096;

/// What an extended attribute adds to [`Inode::xattr_bytes`]. Names count double, which keeps their list short enough
/// for `listxattr`.
pub fn xattr_charge(name_bytes: usize, value_bytes: usize) -> u64 {
    (64 + 2 * name_bytes + value_bytes) as u64
}

/// The value of a record that is one number.
pub fn encode_number(number: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    bytes.put_varint(number);
    bytes
}

/// The inverse of [`encode_number`].
pub fn decode_number(bytes: &[u8]) -> Result<u64> {
    let mut decoder = Decoder::new(bytes, "counter");
    let number = decoder.varint()?;
    decoder.finish().map(|()| number)
}

fn checked_inode(decoder: &Decoder<'_>, number: u64) -> Result<Object> {
    decoder.require(number >> INODE_BITS == 0).map(|()| Object(number))
}

fn checked_handle(decoder: &Decoder<'_>, number: u64) -> Result<Handle> {
    decoder.require((1..=Handle::MAX.0.into()).contains(&number)).map(|()| Handle(number as u32))
}

fn take_inode(decoder: &mut Decoder<'_>) -> Result<Object> {
    decoder.varint().and_then(|number| checked_inode(decoder, number))
}

fn take_handle(decoder: &mut Decoder<'_>) -> Result<Handle> {
    decoder.varint().and_then(|number| checked_handle(decoder, number))
}

fn take_ordered_inode(decoder: &mut Decoder<'_>) -> Result<Object> {
    decoder.ordered().and_then(|number| checked_inode(decoder, number))
}

fn take_ordered_handle(decoder: &mut Decoder<'_>) -> Result<Handle> {
    decoder.ordered().and_then(|number| checked_handle(decoder, number))
}

/// Takes all that is left, which must be a name.
fn take_name<'a>(decoder: &mut Decoder<'a>) -> Result<&'a [u8]> {
    let name = decoder.take(decoder.rest().len())?;
    decoder.require(crate::name::check_name(name).is_ok()).map(|()| name)
}

pub(crate) fn put_kind(bytes: &mut Vec<u8>, kind: Kind) {
    bytes.put_u8((kind.mode_bits() >> 12) as u8);
}

pub(crate) fn take_kind(decoder: &mut Decoder<'_>) -> Result<Kind> {
    let code = decoder.u8()?;
    Kind::from_mode(u32::from(code) << 12).filter(|_| code < 16).ok_or_else(|| decoder.malformed())
}

/// The seconds are stored as a zigzag difference from those of `near`.
pub(crate) fn put_time(bytes: &mut Vec<u8>, time: Timestamp, near: Timestamp) {
    let difference = time.seconds.wrapping_sub(near.seconds);
    bytes.put_varint((difference << 1 ^ difference >> 63) as u64);
    bytes.put_varint(time.nanos.min(NANOS_PER_SECOND - 1).into());
}

pub(crate) fn take_time(decoder: &mut Decoder<'_>, near: Timestamp) -> Result<Timestamp> {
    let zigzag = decoder.varint()?;
    let seconds = near.seconds.wrapping_add((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64));
    let nanos = decoder.narrow()?;
    decoder.require(nanos < NANOS_PER_SECOND).map(|()| Timestamp { seconds, nanos })
}
