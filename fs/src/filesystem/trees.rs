//! The methods that act on a tree of files within a version: restoring, copying in and out, patches and history.

use std::io::{Read, Write};

use crate::ops::diff::narrow;
use crate::ops::patch::{self, PatchedFile};
use crate::ops::transfer::{Filler, Item, export, import};
use crate::ops::{history, restore};
use crate::{Difference, Filesystem, Handle, LogEntry, Observer, RestoreOptions, Result};

impl Filesystem {
    /// Makes files or whole directories of a branch as they are in any version, atomically and durably. Each of `paths`
    /// is a path in `source`, and the path in `branch` that is to become like it. Data is shared, not copied.
    ///
    /// What a restored directory has and the source's lacks is deleted. Nothing outside the paths changes, except that
    /// missing parent directories are made when both paths are the same.
    pub fn restore(
        &self,
        source: Handle,
        branch: Handle,
        paths: &[(&[u8], &[u8])],
        options: &RestoreOptions,
    ) -> Result<()> {
        self.restore_observed([source, branch], paths, options, &(), &|_| true)
    }

    /// As [`restore`](Self::restore), for a branch that programs are using. `progress` gets the
    /// number of files looked at, and cancels with false.
    #[doc(hidden)]
    pub fn restore_observed(
        &self,
        source_and_branch: [Handle; 2],
        paths: &[(&[u8], &[u8])],
        options: &RestoreOptions,
        observer: &dyn Observer,
        progress: &dyn Fn(u64) -> bool,
    ) -> Result<()> {
        restore::run::restore(&self.volume, source_and_branch, paths, options, observer, progress)?;
        self.sync()
    }

    /// Gives a branch the tree whose [encoded](Item::write_to) items `input` has, at a new path, atomically and
    /// durably.
    #[doc(hidden)]
    pub fn import(&self, branch: Handle, path: &[u8], input: &mut dyn Read, observer: &dyn Observer) -> Result<()> {
        import::import(&self.volume, branch, path, input, observer)?;
        self.sync()
    }

    /// Starts to fill the empty root of a branch that nobody else uses, as `mkfs --from` does.
    #[doc(hidden)]
    pub fn filler(&mut self, branch: Handle) -> Result<Filler<'_>> {
        Ok(Filler::new(&self.volume, self.volume.open_branch(branch)?.version()?, None))
    }

    /// Gives `emit` the items of a whole version, as it is at one moment.
    #[doc(hidden)]
    pub fn export(&self, version: Handle, emit: &mut dyn FnMut(Item) -> Result<()>) -> Result<()> {
        export::export(&self.volume, version, emit)
    }

    /// As [`diff`](Self::diff), but only at or beneath any of `paths`, unless there are none.
    pub fn diff_within(&self, old: Handle, new: Handle, paths: &[&[u8]]) -> Result<Vec<Difference>> {
        narrow::diff_within(&self.volume, [old, new], paths)
    }

    /// Writes what [`diff_within`](Self::diff_within) finds as a patch that `git apply` takes. It covers what git
    /// records: the bytes, paths and executable bits of regular files and symlinks outside `.git`.
    pub fn write_patch(&self, old: Handle, new: Handle, paths: &[&[u8]], out: &mut dyn Write) -> Result<()> {
        patch::write_patch(&self.volume, [old, new], paths, out)
    }

    /// How many lines that patch changes in each file.
    #[doc(hidden)]
    pub fn patched_files(&self, old: Handle, new: Handle, paths: &[&[u8]]) -> Result<Vec<PatchedFile>> {
        patch::count_lines(&self.volume, [old, new], paths)
    }

    /// As [`log`](Self::log), and for a directory also the changes beneath it.
    pub fn log_tree(&self, version: Handle, path: &[u8]) -> Result<Vec<LogEntry>> {
        history::log(&self.volume, version, path, history::Depth::Tree)
    }
}
