//! A copy-on-write B-tree whose nodes lie in packs.
//!
//! Each level is a sorted run of entries, cut into nodes. At level 0 they are the caller's records. An entry of a
//! higher level is the first key of a node one level down, and that node's address. So one algorithm edits every level,
//! and one compares every level.
//!
//! A request to a store takes tens of milliseconds, so everything here reads a level at a time, many nodes at once.

mod diff;
mod edit;
mod forest;
mod node;
#[cfg(test)]
mod tests;

pub(crate) use diff::{Diff, Difference};
pub(crate) use edit::Draft;
pub(crate) use forest::{Forest, KeyRange, batch_length};
pub(crate) use node::{Child, Root};
