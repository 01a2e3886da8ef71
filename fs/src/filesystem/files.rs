//! The methods that act on files and directories.

use std::ops::Range;

use crate::ops::bulk::Bulk;
use crate::ops::diff::paths;
use crate::posix::attributes::SetAttributes;
use crate::posix::data::{FileData, WriteOptions};
use crate::posix::lookup::Entry;
use crate::posix::remove::Rename;
use crate::posix::space::Allocate;
use crate::posix::xattr::XattrOptions;
use crate::posix::{attributes, cleanup, copy, create, data, lookup, remove, space, xattr};
use crate::{Attributes, Caller, Content, Filesystem, Handle, NodeId, Result};

impl Filesystem {
    /// The file that `name` stands for in a directory.
    pub fn lookup(&self, directory: NodeId, name: &[u8]) -> Result<Option<Attributes>> {
        lookup::lookup(&self.volume, directory, name)
    }

    /// What `stat` tells of a file.
    pub fn attributes(&self, node: NodeId) -> Result<Attributes> {
        lookup::attributes(&self.volume, node)
    }

    /// The target of a symlink.
    pub fn read_link(&self, node: NodeId) -> Result<Vec<u8>> {
        lookup::read_link(&self.volume, node)
    }

    /// Shows `visit` the entries of a directory after `offset`, until it returns false. Offset 0 starts with `.` and
    /// `..`.
    pub fn read_folder(&self, directory: NodeId, offset: u64, visit: impl FnMut(Entry<'_>) -> bool) -> Result<()> {
        lookup::read_directory(&self.volume, directory, offset, visit)
    }

    /// As [`read_folder`](Self::read_folder), with the attributes of each file unless they cannot be read.
    #[doc(hidden)]
    pub fn read_directory_plus(
        &self,
        directory: NodeId,
        offset: u64,
        visit: impl FnMut(Entry<'_>, Option<&Attributes>) -> bool,
    ) -> Result<()> {
        lookup::read_directory_plus(&self.volume, directory, offset, visit)
    }

    /// Every path of a file from the root of its version, in order.
    pub fn paths(&self, node: NodeId) -> Result<Vec<Vec<u8>>> {
        paths::of_node(&self.volume, node)
    }

    /// Makes a file of any kind. The caller's umask, or else the directory's default ACL, is applied to `mode`.
    pub fn make(
        &self,
        directory: NodeId,
        name: &[u8],
        content: Content<'_>,
        mode: u16,
        caller: Caller,
    ) -> Result<Attributes> {
        create::make(&self.volume, directory, name, content, mode, caller)
    }

    /// Makes a regular file without a name, as `O_TMPFILE` does. It is an orphan until it is [linked](Self::link).
    pub fn make_unnamed(&self, directory: NodeId, mode: u16, caller: Caller) -> Result<Attributes> {
        create::make_unnamed(&self.volume, directory, mode, caller)
    }

    /// Gives a file another name.
    pub fn link(&self, node: NodeId, directory: NodeId, name: &[u8]) -> Result<Attributes> {
        create::link(&self.volume, node, directory, name)
    }

    /// Removes the name of anything but a directory. If it was the last, returns the file: an orphan, which works as
    /// before until it is [forgotten](Self::forget).
    pub fn unlink(&self, directory: NodeId, name: &[u8]) -> Result<Option<NodeId>> {
        remove::unlink(&self.volume, directory, name)
    }

    /// Removes an empty directory, and returns it as an orphan to be [forgotten](Self::forget).
    pub fn remove_folder(&self, directory: NodeId, name: &[u8]) -> Result<Option<NodeId>> {
        remove::remove_directory(&self.volume, directory, name)
    }

    /// Moves a name. If that leaves another file without any, returns it as an orphan to be [forgotten](Self::forget).
    pub fn rename(
        &self,
        directory: NodeId,
        name: &[u8],
        new_directory: NodeId,
        new_name: &[u8],
        mode: Rename,
    ) -> Result<Option<NodeId>> {
        remove::rename(&self.volume, directory, name, new_directory, new_name, mode)
    }

    /// Changes attributes, all at once.
    pub fn set_attributes(&self, node: NodeId, wanted: &SetAttributes) -> Result<Attributes> {
        attributes::set_attributes(&self.volume, node, wanted)
    }

    /// Reads `length` bytes of a file, or as many as there are, and at most 64 MiB.
    pub fn read(&self, node: NodeId, offset: u64, length: usize) -> Result<FileData> {
        data::read(&self.volume, node, offset, length)
    }

    /// Brings part of a file into memory, for reads that are expected soon.
    #[doc(hidden)]
    pub fn prefetch(&self, node: NodeId, bytes: Range<u64>) {
        data::prefetch(&self.volume, node, bytes)
    }

    /// Writes to a file, each MiB atomically. Returns how much was written: less than all only if a later MiB failed.
    pub fn write(&self, node: NodeId, offset: u64, bytes: &[u8], options: WriteOptions) -> Result<usize> {
        data::write(&self.volume, node, offset, bytes, options)
    }

    /// Makes a few small [delayed](WriteOptions::delayed) writes, each an offset and its bytes: all of them or none.
    #[doc(hidden)]
    pub fn write_delayed(&self, node: NodeId, pieces: &[(u64, &[u8])]) -> Result<()> {
        data::write_delayed(&self.volume, node, pieces)
    }

    /// Does what `fallocate` does. A range that holds more than 8 MiB takes several transactions.
    pub fn allocate(&self, node: NodeId, offset: u64, length: u64, mode: Allocate) -> Result<()> {
        space::allocate(&self.volume, node, offset, length, mode, false)
    }

    /// The first offset from `offset` on that holds data. Gives `ENXIO` if there is none.
    pub fn seek_data(&self, node: NodeId, offset: u64) -> Result<u64> {
        space::seek_data(&self.volume, node, offset)
    }

    /// The first offset from `offset` on that is in a hole, is preallocated or is the end. Gives `ENXIO` from the end
    /// on.
    pub fn seek_hole(&self, node: NodeId, offset: u64) -> Result<u64> {
        space::seek_hole(&self.volume, node, offset)
    }

    /// Copies up to `length` bytes, and returns how many: fewer only at the end of the source, or if the copy failed
    /// after it had begun. It takes several transactions.
    pub fn copy_range(&self, from: NodeId, from_offset: u64, to: NodeId, to_offset: u64, length: u64) -> Result<u64> {
        copy::copy_range(&self.volume, from, from_offset, to, to_offset, length)
    }

    /// The value of an extended attribute.
    pub fn xattr(&self, node: NodeId, name: &[u8]) -> Result<Option<Vec<u8>>> {
        xattr::xattr(&self.volume, node, name)
    }

    /// The names of a file's extended attributes, in order.
    pub fn xattr_names(&self, node: NodeId) -> Result<Vec<Vec<u8>>> {
        xattr::xattr_names(&self.volume, node)
    }

    /// Sets an extended attribute in the namespace `user`, `trusted` or `security`, or a POSIX ACL.
    pub fn set_xattr(&self, node: NodeId, name: &[u8], value: &[u8], options: XattrOptions) -> Result<()> {
        xattr::set_xattr(&self.volume, node, name, value, options)
    }

    /// Removes an extended attribute. Gives `ENODATA` if it is not there, unless it is an ACL.
    pub fn remove_xattr(&self, node: NodeId, name: &[u8]) -> Result<()> {
        xattr::remove_xattr(&self.volume, node, name)
    }

    /// Says that nothing refers to a file any more. If it is an orphan, it is removed; if not, this costs no I/O.
    pub fn forget(&self, node: NodeId) -> Result<()> {
        cleanup::forget(&self.volume, node)
    }

    /// Whether a file is an orphan or has a pending truncation, so that [`forget`](Self::forget) has work to do.
    #[doc(hidden)]
    pub fn needs_cleanup(&self, node: NodeId) -> bool {
        self.volume.orphans.contains(node)
    }

    /// Starts to fill a branch that nobody else uses.
    #[doc(hidden)]
    pub fn bulk(&mut self, branch: Handle) -> Result<Bulk<'_>> {
        Bulk::new(&self.volume, branch)
    }
}
