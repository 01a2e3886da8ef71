//! Keeps stratafs snapshots in an object store: the work behind `stratafs push`, `pull` and `remote`.
//!
//! `docs/design/remote.md` says how it works, and `docs/format/remote.md` gives the bytes. The layout is stable. The
//! items of this crate serve the `stratafs` command, and may change in any release.

mod base;
mod error;
mod image;
mod inspect;
mod manifest;
#[doc(hidden)]
pub mod objects;
mod pack;
mod prune;
mod pull;
mod push;
mod records;
mod seal;
mod store;
#[cfg(test)]
mod tests;
mod threads;
mod tree;
mod usage;

#[doc(hidden)]
pub use {
    error::{Error, Fault, Result},
    image::{Image, LocalSnapshot},
    inspect::{Listing, StoredSnapshot, Verified},
    push::Pushed,
    store::Store,
};

/// Is told the bytes that are done and the bytes in all, or 0 if that is unknown.
#[doc(hidden)]
pub type Progress<'a> = &'a (dyn Fn(u64, u64) + Sync);
