//! Requests on names: looking them up, listing them, and creating, removing and renaming them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use fuser::{FileAttr, Generation, INodeNo, ReplyDirectory, ReplyDirectoryPlus};

use super::convert::{self, CACHE_TIME, blank_attr, file_type, refusal};
use super::ids::VersionDirectory;
use super::reply::{Answer, DirEntry, EntryReply};
use super::state::{LockedNode, MountState};
use super::version_directories::VersionDirectories;
use crate::{Attributes, Caller, Content, Kind, Rename, Result};

/// The size of `struct fuse_direntplus` without its name.
const ENTRY_PLUS_BYTES: usize = 152;

pub(super) struct Directories {
    mount: Arc<MountState>,
    versions: Arc<VersionDirectories>,
}

impl Directories {
    pub(super) fn new(mount: Arc<MountState>, versions: Arc<VersionDirectories>) -> Self {
        Self { mount, versions }
    }

    /// Locks a directory in order to change the entry `name`.
    fn lock_to_change(&self, directory: INodeNo, name: &[u8]) -> Result<LockedNode<'_>> {
        if VersionDirectory::at(directory, name).is_some() {
            Err(refusal(libc::EPERM))
        } else {
            self.mount.lock(directory, None)
        }
    }

    pub(super) fn lookup(&self, directory: INodeNo, name: &[u8]) -> Result<Option<EntryReply>> {
        // The kernel looks these two up only for `open_by_handle_at` or NFS, when it has forgotten the node.
        match name {
            b"." => return self.entry_by_id(directory).map(Some),
            b".." => return self.entry_by_id(self.parent(directory)?).map(Some),
            _ => {}
        }
        if let Some(versions) = VersionDirectory::at(directory, name) {
            return self.entry_by_id(self.mount.ids.kernel_id(versions.node())).map(Some);
        }
        if let Some(versions) = VersionDirectory::from_id(directory) {
            // A miss here is an error, which the kernel does not cache, so a new version has none to invalidate.
            return self.versions.root_entry(self.versions.find(versions, name)?.handle).map(Some);
        }
        let directory = self.mount.lock(directory, None)?;
        Ok(self.mount.fs.lookup(directory.node, name)?.map(|attributes| self.mount.entry_reply(&attributes)))
    }

    fn entry_by_id(&self, id: INodeNo) -> Result<EntryReply> {
        if let Some(versions) = VersionDirectory::from_id(id) {
            return Ok(EntryReply { attr: self.versions.attr(versions), generation: 0 });
        }
        let locked = self.mount.lock(id, None)?;
        match self.mount.fs.attributes(locked.node)? {
            Attributes { links: 0, .. } => Err(refusal(libc::ESTALE)),
            root if id == INodeNo::ROOT => {
                Ok(EntryReply { attr: FileAttr { ino: id, ..self.mount.file_attr(&root) }, generation: 0 })
            }
            attributes => Ok(self.mount.entry_reply(&attributes)),
        }
    }

    fn parent(&self, directory: INodeNo) -> Result<INodeNo> {
        let node = self.mount.ids.node(directory);
        if directory != INodeNo::ROOT && node == node.handle().root() {
            return Ok(self.mount.ids.kernel_id(VersionDirectory(self.mount.fs.version(node.handle())?.kind).node()));
        }
        let mut parent = node;
        self.list(directory, 0, |entry| {
            parent = entry.node;
            entry.name != b".."
        })?;
        Ok(self.mount.ids.kernel_id(parent))
    }

    pub(super) fn make(
        &self,
        directory: INodeNo,
        name: &[u8],
        content: Content,
        mode: u32,
        caller: Caller,
    ) -> Result<EntryReply> {
        let directory = self.mount.lock(directory, None)?;
        let attributes = self.mount.fs.make(directory.node, name, content, convert::permissions(mode), caller)?;
        self.mount.sync_directory_change()?;
        Ok(self.mount.entry_reply(&attributes))
    }

    pub(super) fn link(&self, file: INodeNo, directory: INodeNo, name: &[u8]) -> Result<EntryReply> {
        let directory = self.mount.lock(directory, None)?;
        self.mount.nodes.check(self.mount.ids.node(file), None)?;
        let attributes = self.mount.fs.link(self.mount.ids.node(file), directory.node, name)?;
        self.mount.sync_directory_change()?;
        Ok(self.mount.entry_reply(&attributes))
    }

    /// A node that loses its last name here is purged when the kernel forgets it.
    pub(super) fn unlink(&self, directory: INodeNo, name: &[u8]) -> Result<()> {
        let directory = self.lock_to_change(directory, name)?;
        self.mount.fs.unlink(directory.node, name)?;
        self.mount.sync_directory_change()
    }

    pub(super) fn remove_directory(&self, directory: INodeNo, name: &[u8]) -> Result<()> {
        let directory = self.lock_to_change(directory, name)?;
        if let Some(removed) = self.mount.fs.remove_folder(directory.node, name)? {
            self.mount.nodes.retire(removed);
        }
        self.mount.sync_directory_change()
    }

    pub(super) fn rename(&self, from: (INodeNo, &[u8]), to: (INodeNo, &[u8]), mode: Rename) -> Result<()> {
        match (VersionDirectory::from_id(from.0), VersionDirectory::from_id(to.0)) {
            (None, None) if VersionDirectory::at(to.0, to.1).is_none() => {}
            (Some(_), None) | (None, Some(_)) => return Err(refusal(libc::EXDEV)),
            _ => return Err(refusal(libc::EPERM)),
        }
        let directory = self.lock_to_change(from.0, from.1)?;
        if let Some(catch_up) = &directory.catch_up {
            catch_up.note_rename((directory.node, from.1), (self.mount.ids.node(to.0), to.1));
        }
        if let Some(replaced) = self.mount.fs.rename(directory.node, from.1, self.mount.ids.node(to.0), to.1, mode)?
            && self.mount.fs.attributes(replaced).is_ok_and(|attributes| attributes.kind == Kind::Directory)
        {
            self.mount.nodes.retire(replaced);
        }
        self.mount.sync_directory_change()
    }

    fn list(&self, directory: INodeNo, offset: u64, mut visit: impl FnMut(DirEntry) -> bool) -> Result<()> {
        match VersionDirectory::from_id(directory) {
            Some(versions) => self.versions.list(versions, offset, visit),
            None => {
                self.mount.fs.read_folder(self.mount.lock(directory, None)?.node, offset, |entry| visit(entry.into()))
            }
        }
    }

    /// Lists with attributes, which an entry lacks if it is damaged.
    fn list_plus(
        &self,
        directory: INodeNo,
        offset: u64,
        mut visit: impl FnMut(DirEntry, Option<&Attributes>) -> bool,
    ) -> Result<()> {
        if let Some(versions) = VersionDirectory::from_id(directory) {
            return self.versions.list(versions, offset, |entry| {
                let attributes = self.mount.fs.attributes(entry.node).ok();
                visit(entry, attributes.as_ref())
            });
        }
        let directory = self.mount.lock(directory, None)?;
        self.mount.fs.read_directory_plus(directory.node, offset, |entry, attributes| visit(entry.into(), attributes))
    }

    pub(super) fn readdir(&self, directory: INodeNo, offset: u64, mut reply: ReplyDirectory) {
        let outcome = self.list(directory, offset, |entry| {
            !reply.add(INodeNo(entry.node.0), entry.offset, file_type(entry.kind), OsStr::from_bytes(entry.name))
        });
        reply.answer(outcome);
    }

    pub(super) fn readdirplus(&self, directory: INodeNo, offset: u64, mut reply: ReplyDirectoryPlus) {
        let mut has_entries = false;
        let outcome = self.list_plus(directory, offset, |entry, attributes| {
            if reply.remaining_capacity() < (ENTRY_PLUS_BYTES + entry.name.len()).next_multiple_of(8) {
                return false;
            }
            let blank = blank_attr(entry.node, entry.kind);
            let found = match attributes {
                // The kernel does not count these two as lookups.
                _ if matches!(entry.name, b"." | b"..") => EntryReply { attr: blank, generation: 0 },
                Some(attributes) => self.mount.entry_reply(attributes),
                // The inode is damaged. Given an impossible size, the kernel lists the name, caches nothing, and
                // forgets the node.
                None => EntryReply {
                    attr: FileAttr { size: u64::MAX, ..blank },
                    generation: self.mount.nodes.add_lookup(entry.node),
                },
            };
            has_entries = true;
            let (name, generation) = (OsStr::from_bytes(entry.name), Generation(found.generation.into()));
            !reply.add(found.attr.ino, entry.offset, name, &CACHE_TIME, &found.attr, generation)
        });
        // Entries that have been counted must be sent. The next request meets the error again.
        reply.answer(if has_entries { Ok(()) } else { outcome });
    }
}
