//! The state that the steps of one restore share.

use std::collections::HashMap;

use stratafs_engine::{Object, Version, View};

use super::times::Times;
use crate::ops::diff::file::{File, Scope};
use crate::volume::Volume;
use crate::volume::batch::Batch;
use crate::{Error, ErrorKind, Result};

/// Is told how many files have been looked at, and cancels with false.
pub(crate) type Progress<'a> = dyn Fn(u64) -> bool + 'a;

const FILES_PER_REPORT: u64 = 256;

pub(super) struct Restorer<'a> {
    pub(super) volume: &'a Volume,
    pub(super) source: &'a View,
    /// The branch as it was.
    pub(super) before: &'a View,
    /// The draft, which `batch` changes.
    pub(super) result: Version,
    pub(super) batch: Batch<'a>,
    pub(super) keep_times: bool,
    pub(super) times: Times<'a>,
    /// Whether the path at hand is restored in place, and not copied to another.
    pub(super) is_in_place: bool,
    /// For each inode of the source that has several names: the inodes that stand for it in the draft, in place and in
    /// copies. A copy is never a hard link to its original.
    pub(super) linked: HashMap<(Object, bool), Object>,
    /// The inodes that have lost their last name. Some get one again.
    pub(super) nameless: Vec<Object>,
    pub(super) progress: &'a Progress<'a>,
    pub(super) visited_count: u64,
}

impl Restorer<'_> {
    pub(super) fn count_file(&mut self) -> Result<()> {
        self.visited_count += 1;
        if self.visited_count.is_multiple_of(FILES_PER_REPORT) && !(self.progress)(self.visited_count) {
            return Err(Error::new(libc::ECANCELED, "cancelled, so nothing was restored"));
        }
        Ok(())
    }

    /// Whether restoring `wanted` over `old`, which is no directory, would change nothing.
    pub(super) fn is_up_to_date(&self, old: &File<'_>, wanted: &File<'_>) -> Result<bool> {
        let (a, b) = (&old.inode, &wanted.inode);
        Ok((!self.keep_times || (a.mtime, a.atime) == (b.mtime, b.atime))
            && a.allocated_bytes == b.allocated_bytes
            && has_same_attributes(old, wanted)?
            && has_same_contents(old, wanted)?)
    }
}

/// An inode that an entry names.
pub(super) fn file(view: &View, id: Object) -> Result<File<'_>> {
    File::find(view, id)?.ok_or_else(|| Error::inconsistent(format_args!("inode {} is missing", id.0)))
}

pub(super) fn has_same_attributes(old: &File<'_>, wanted: &File<'_>) -> Result<bool> {
    let (a, b) = (&old.inode, &wanted.inode);
    Ok((a.mode, a.uid, a.gid) == (b.mode, b.uid, b.gid) && old.xattrs()? == wanted.xattrs()?)
}

/// What cannot be read counts as different, because a restore is also the way out of damage.
pub(super) fn has_same_contents(old: &File<'_>, wanted: &File<'_>) -> Result<bool> {
    match old.has_contents_of(wanted, &Scope::Everywhere, true) {
        Err(error) if error.kind() == ErrorKind::Damaged => Ok(false),
        outcome => outcome,
    }
}
