//! `restore`: making files or whole directories of a branch as they are in another version.
//!
//! The work is done in a draft of the branch, by two walks over each path:
//!
//! 1. [`prune`] walks the branch, and takes away every name that cannot stay.
//! 2. [`fill`] walks the source. It adds the names that are missing, and [`copy`] brings each inode up to date.
//! 3. Inodes that are left without a name are removed.
//!
//! Three rules decide which inode a name ends up with:
//!
//! - What is already as in the source is not touched, so programs that use it notice nothing.
//! - Nothing outside the restored paths changes. A file that has another name there is replaced, not overwritten.
//! - A file keeps the inode number that it has in the source if it can, so that `diff` and `merge` know it again.
//!
//! The walks keep one page of entries for each level of depth, a record for each file with several names, and the
//! number of each inode that loses a name.

mod copy;
mod draft;
mod fill;
mod prune;
pub(crate) mod request;
pub(crate) mod run;
mod times;
