//! A filesystem as one mount presents it, and the operations on its names.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{OnceLock, mpsc};

use fuser::{FileAttr, INodeNo};
use parking_lot::{Mutex, RwLockReadGuard};

use super::attach::MountOptions;
use super::coherence::Kernel;
use super::convert::{self, refusal};
use super::helpers::Helpers;
use super::nodes::{Nodes, OpenFile};
use super::readahead::Readahead;
use super::session::{Alarm, Event};
use super::table::MountEntry;
use super::version_directories::VersionDirectory;
use super::writeback::{DelayedWrite, Queues};
use crate::control::Conversations;
use crate::{Attributes, Caller, Content, Filesystem, Handle, Kind, NodeId, Rename, Result, Timestamp};

/// 64 KiB, in the units of `st_blocks`.
const SMALL_ORPHAN_SECTORS: u64 = 128;

pub(super) struct Served {
    pub(super) fs: Filesystem,
    pub(super) options: MountOptions,
    pub(super) mounted: Handle,
    /// Who mounted it.
    pub(super) owner: Caller,
    pub(super) nodes: Nodes,
    /// A small orphan that the kernel has let go of, and that is purged once a waiting request has had its reply.
    pub(super) forgotten: Mutex<Option<NodeId>>,
    pub(super) readahead: Readahead,
    pub(super) delayed_writes: Queues<DelayedWrite>,
    pub(super) conversations: Conversations,
    pub(super) helpers: Helpers,
    pub(super) retention: Alarm,
    /// Set before the first request is served.
    pub(super) kernel: OnceLock<Kernel>,
    /// Identifies the mount in the kernel's table, even after it has been moved.
    pub(super) device: OnceLock<String>,
    /// The mtime of the two directories of versions.
    pub(super) versions_changed: Mutex<Timestamp>,
    pub(super) events: mpsc::Sender<Event>,
    pub(super) failed: AtomicBool,
}

/// A node that the kernel is being given, already counted.
pub(super) struct Given {
    pub(super) attr: FileAttr,
    pub(super) generation: u32,
}

/// A node of a version, which no rollback or merge can change while this exists.
pub(super) struct Entered<'a> {
    pub(super) node: NodeId,
    _gate: RwLockReadGuard<'a, ()>,
}

/// An entry of a listing.
pub(super) struct Listed<'a> {
    pub(super) name: &'a [u8],
    pub(super) node: NodeId,
    pub(super) kind: Kind,
    pub(super) offset: u64,
}

impl<'a> From<crate::Entry<'a>> for Listed<'a> {
    fn from(entry: crate::Entry<'a>) -> Self {
        Self { name: entry.name, node: entry.node, kind: entry.kind, offset: entry.offset }
    }
}

impl Served {
    /// After a panic nothing in memory can be trusted: every request is refused until the mount has ended.
    pub(super) fn fail(&self) {
        self.failed.store(true, Ordering::Release);
        self.events.send(Event::Failed).ok();
    }

    pub(super) fn check_alive(&self) -> Result<()> {
        if self.failed.load(Ordering::Acquire) { Err(refusal(libc::ENOTCONN)) } else { Ok(()) }
    }

    pub(super) fn check_manager(&self, uid: Option<u32>) -> Result<()> {
        if uid == Some(0) || uid == Some(self.owner.uid) { Ok(()) } else { Err(refusal(libc::EPERM)) }
    }

    /// The kernel does not tell the daemon of a remount, so its table is asked.
    pub(super) fn is_read_only(&self) -> bool {
        let is_ours = |entry: &MountEntry| Some(&entry.device) == self.device.get();
        self.options.is_read_only()
            || MountEntry::all().is_ok_and(|all| all.iter().any(|it| is_ours(it) && it.read_only))
    }

    /// The kernel's node ids are ours, except that it calls the mount's root 1.
    pub(super) fn node(&self, id: INodeNo) -> NodeId {
        if id == INodeNo::ROOT { self.mounted.root() } else { NodeId(id.0) }
    }

    pub(super) fn kernel_id(&self, node: NodeId) -> INodeNo {
        if node == self.mounted.root() { INodeNo::ROOT } else { INodeNo(node.0) }
    }

    pub(super) fn enter(&self, id: INodeNo, file: Option<OpenFile>) -> Result<Entered<'_>> {
        self.check_alive()?;
        if VersionDirectory::from_id(id).is_some() {
            return Err(refusal(libc::EPERM));
        }
        let node = self.node(id);
        let gate = self.nodes.gate(node.handle()).read();
        self.nodes.check(node, file)?;
        Ok(Entered { node, _gate: gate })
    }

    /// Enters a directory to change the entry `name`.
    fn enter_to_change(&self, directory: INodeNo, name: &[u8]) -> Result<Entered<'_>> {
        if VersionDirectory::at(directory, name).is_some() {
            Err(refusal(libc::EPERM))
        } else {
            self.enter(directory, None)
        }
    }

    pub(super) fn give(&self, attributes: &Attributes) -> Given {
        Given { attr: self.present(attributes), generation: self.nodes.remember(attributes.node) }
    }

    /// Completes a change to a directory.
    pub(super) fn settle(&self) -> Result<()> {
        if self.options.syncs_directories() { self.fs.sync() } else { Ok(()) }
    }

    pub(super) fn lookup(&self, directory: INodeNo, name: &[u8]) -> Result<Option<Given>> {
        // The kernel asks for these two only to open a file handle, whose node it has forgotten.
        match name {
            b"." => return self.give_by_id(directory).map(Some),
            b".." => return self.give_by_id(self.parent(directory)?).map(Some),
            _ => {}
        }
        if let Some(versions) = VersionDirectory::at(directory, name) {
            return self.give_by_id(self.kernel_id(versions.node())).map(Some);
        }
        if let Some(versions) = VersionDirectory::from_id(directory) {
            // A miss here is an error, which the kernel does not cache, so a new version has none to invalidate.
            return self.give_root(self.version_in(versions, name)?.handle).map(Some);
        }
        let directory = self.enter(directory, None)?;
        Ok(self.fs.lookup(directory.node, name)?.map(|attributes| self.give(&attributes)))
    }

    fn give_by_id(&self, id: INodeNo) -> Result<Given> {
        if let Some(versions) = VersionDirectory::from_id(id) {
            return Ok(Given { attr: self.version_directory_attr(versions), generation: 0 });
        }
        let entered = self.enter(id, None)?;
        match self.fs.attributes(entered.node)? {
            Attributes { links: 0, .. } => Err(refusal(libc::ESTALE)),
            root if id == INodeNo::ROOT => {
                Ok(Given { attr: FileAttr { ino: id, ..self.present(&root) }, generation: 0 })
            }
            attributes => Ok(self.give(&attributes)),
        }
    }

    fn parent(&self, directory: INodeNo) -> Result<INodeNo> {
        let node = self.node(directory);
        if directory != INodeNo::ROOT && node == node.handle().root() {
            return Ok(self.kernel_id(VersionDirectory(self.fs.version(node.handle())?.kind).node()));
        }
        let mut parent = node;
        self.list(directory, 0, |entry| {
            parent = entry.node;
            entry.name != b".."
        })?;
        Ok(self.kernel_id(parent))
    }

    pub(super) fn forget(&self, id: INodeNo, lookups: u64) {
        let node = NodeId(id.0);
        if self.nodes.forget(node, lookups) && self.fs.is_unfinished(node) {
            // Space that the next request might miss is freed at once, and so is all but the last of a batch.
            let may_wait = self.fs.attributes(node).is_ok_and(|file| file.blocks <= SMALL_ORPHAN_SECTORS);
            let due = if may_wait { self.forgotten.lock().replace(node) } else { Some(node) };
            self.purge(due);
        }
    }

    pub(super) fn has_forgotten(&self) -> bool {
        self.forgotten.lock().is_some()
    }

    pub(super) fn purge_forgotten(&self) {
        let orphan = self.forgotten.lock().take();
        self.purge(orphan);
    }

    fn purge(&self, orphan: Option<NodeId>) {
        if let Some(orphan) = orphan
            && self.check_alive().is_ok()
            && let Err(error) = self.fs.forget(orphan)
        {
            log::warn!("the space of a deleted file returns only at the next mount: {error}");
        }
    }

    pub(super) fn make(
        &self,
        directory: INodeNo,
        name: &[u8],
        content: Content,
        mode: u32,
        caller: Caller,
    ) -> Result<Given> {
        let directory = self.enter(directory, None)?;
        let attributes = self.fs.make(directory.node, name, content, convert::permissions(mode), caller)?;
        self.settle()?;
        Ok(self.give(&attributes))
    }

    pub(super) fn link(&self, file: INodeNo, directory: INodeNo, name: &[u8]) -> Result<Given> {
        let directory = self.enter(directory, None)?;
        self.nodes.check(self.node(file), None)?;
        let attributes = self.fs.link(self.node(file), directory.node, name)?;
        self.settle()?;
        Ok(self.give(&attributes))
    }

    /// A node that loses its last name here is purged when the kernel forgets it.
    pub(super) fn unlink(&self, directory: INodeNo, name: &[u8]) -> Result<()> {
        let directory = self.enter_to_change(directory, name)?;
        self.fs.unlink(directory.node, name)?;
        self.settle()
    }

    pub(super) fn remove_folder(&self, directory: INodeNo, name: &[u8]) -> Result<()> {
        let directory = self.enter_to_change(directory, name)?;
        if let Some(removed) = self.fs.remove_folder(directory.node, name)? {
            self.bury_directory(removed);
        }
        self.settle()
    }

    pub(super) fn rename(&self, from: (INodeNo, &[u8]), to: (INodeNo, &[u8]), mode: Rename) -> Result<()> {
        match (VersionDirectory::from_id(from.0), VersionDirectory::from_id(to.0)) {
            (None, None) if VersionDirectory::at(to.0, to.1).is_none() => {}
            (Some(_), None) | (None, Some(_)) => return Err(refusal(libc::EXDEV)),
            _ => return Err(refusal(libc::EPERM)),
        }
        let directory = self.enter_to_change(from.0, from.1)?;
        if let Some(replaced) = self.fs.rename(directory.node, from.1, self.node(to.0), to.1, mode)?
            && self.fs.attributes(replaced).is_ok_and(|attributes| attributes.kind == Kind::Directory)
        {
            self.bury_directory(replaced);
        }
        self.settle()
    }

    /// The kernel marks the inode of a removed directory dead for good, so a rollback that revives it needs another.
    fn bury_directory(&self, directory: NodeId) {
        self.nodes.renew(directory, false);
    }

    pub(super) fn list(&self, directory: INodeNo, offset: u64, mut visit: impl FnMut(Listed) -> bool) -> Result<()> {
        match VersionDirectory::from_id(directory) {
            Some(versions) => self.list_versions(versions, offset, visit),
            None => self.fs.read_folder(self.enter(directory, None)?.node, offset, |entry| visit(entry.into())),
        }
    }

    /// Lists with attributes, which an entry lacks if it is damaged.
    pub(super) fn list_plus(
        &self,
        directory: INodeNo,
        offset: u64,
        mut visit: impl FnMut(Listed, Option<&Attributes>) -> bool,
    ) -> Result<()> {
        if let Some(versions) = VersionDirectory::from_id(directory) {
            return self.list_versions(versions, offset, |entry| {
                let attributes = self.fs.attributes(entry.node).ok();
                visit(entry, attributes.as_ref())
            });
        }
        let directory = self.enter(directory, None)?;
        self.fs.read_directory_plus(directory.node, offset, |entry, attributes| visit(entry.into(), attributes))
    }
}
