//! The operations on files, with the meaning and the errors that they have on Linux.
//!
//! A function that takes a `Volume` is a whole operation, and is documented at the method of
//! [`Filesystem`](crate::Filesystem) that calls it. A function that takes an `Edit` is a part of one, and runs in its
//! caller's transaction.

pub(crate) mod acl;
pub(crate) mod attributes;
pub(crate) mod cleanup;
pub(crate) mod copy;
pub(crate) mod create;
pub(crate) mod data;
pub(crate) mod extents;
pub(crate) mod lookup;
pub(crate) mod privileges;
pub(crate) mod remove;
pub(crate) mod space;
pub(crate) mod xattr;
pub(crate) mod xattr_store;
