//! A transaction on the records of one version.
//!
//! Two invariants are kept here, so that no operation can forget them:
//!
//! - Storing an inode enters it in the engine's change log, by which versions are compared.
//! - An inode of a branch is on the [orphan list](super::orphans) exactly while its record says that it needs cleanup.
//!
//! Counts in an inode come from the image, which may be inconsistent. So a count that would overflow or go below zero
//! is an error, and neither a panic nor silently clamped.

use std::ops::{Deref, DerefMut};

use smallvec::SmallVec;
use stratafs_engine::{BLOCK_BYTES, Intent, Object, Touch, Transaction, Version, View};

use super::Volume;
use super::records::{GlobalKey, Inode, Key, ListEntry, NameEntry};
use crate::types::ROOT_INODE;
use crate::{Error, ErrorKind, Handle, NodeId, Result, Timestamp};

/// The space to reserve for an operation that writes no file data.
pub(crate) const METADATA: Intent = Intent::Grow { bytes: 0 };

/// A copy of an inode that is being changed. Nothing is written until it is [stored](Edit::store).
#[derive(Debug)]
pub(crate) struct InodeMut {
    pub(crate) id: Object,
    inode: Inode,
    on_orphan_list: bool,
}

impl InodeMut {
    /// Sets the times as a change of contents does.
    pub(crate) fn modified(&mut self, now: Timestamp) {
        (self.mtime, self.ctime) = (now, now);
    }

    /// Adds the change in allocated space that the engine reported for a write, a share or a punch.
    pub(crate) fn add_allocated(&mut self, bytes: i64) -> Result<()> {
        self.allocated_bytes =
            self.allocated_bytes.checked_add_signed(bytes).ok_or_else(|| self.miscounted("blocks"))?;
        Ok(())
    }

    fn add_links(&mut self, count: i32) -> Result<()> {
        self.links = self.links.checked_add_signed(count).ok_or_else(|| self.miscounted("links"))?;
        Ok(())
    }

    pub(crate) fn miscounted(&self, what: &str) -> Error {
        Error::inconsistent(format_args!("inode {} has a wrong count of {what}", self.id.0))
    }
}

impl Deref for InodeMut {
    type Target = Inode;

    fn deref(&self) -> &Inode {
        &self.inode
    }
}

impl DerefMut for InodeMut {
    fn deref_mut(&mut self) -> &mut Inode {
        &mut self.inode
    }
}

/// A transaction on one version. The caller holds the branch's writer lock, or owns the hidden version.
pub(crate) struct Edit<'a> {
    pub(crate) volume: &'a Volume,
    pub(crate) transaction: Transaction,
    pub(crate) version: Version,
    pub(crate) now: Timestamp,
    /// Whether the branch has no room for another block within its quota.
    pub(crate) is_at_quota: bool,
    /// `None` for a hidden version. That needs no orphan list, because a crash discards the whole version.
    branch: Option<Handle>,
    orphan_changes: SmallVec<[(NodeId, bool); 2]>,
}

impl<'a> Edit<'a> {
    pub(crate) fn new(volume: &'a Volume, transaction: Transaction, version: Version, branch: Option<Handle>) -> Self {
        Self {
            volume,
            transaction,
            version,
            now: volume.now(),
            is_at_quota: false,
            branch,
            orphan_changes: SmallVec::new(),
        }
    }

    /// The version without the changes of this edit.
    pub(crate) fn before(&mut self) -> Result<&View> {
        Ok(self.transaction.view(self.version)?)
    }

    pub(crate) fn get(&mut self, key: Key<'_>) -> Result<Option<Vec<u8>>> {
        Ok(self.transaction.get(self.version, &key.encode())?)
    }

    pub(crate) fn put(&mut self, key: Key<'_>, value: &[u8]) -> Result<()> {
        Ok(self.transaction.put(self.version, &key.encode(), value)?)
    }

    pub(crate) fn delete(&mut self, key: Key<'_>) -> Result<()> {
        Ok(self.transaction.delete(self.version, &key.encode())?)
    }

    pub(crate) fn find_node(&mut self, id: Object) -> Result<Option<InodeMut>> {
        let inode = self.get(Key::Inode(id))?.map(|bytes| Inode::decode(&bytes)).transpose()?;
        Ok(inode.map(|inode| InodeMut { id, inode, on_orphan_list: inode.needs_cleanup() }))
    }

    pub(crate) fn node(&mut self, id: Object) -> Result<InodeMut> {
        self.find_node(id)?.ok_or_else(Error::file_gone)
    }

    /// Starts an inode under a number that was never used. The caller stores it.
    pub(crate) fn new_node(&mut self, id: Object, inode: Inode) -> InodeMut {
        debug_assert!(inode.links == 0 || id == ROOT_INODE, "a new inode gets its links from `attach`");
        self.transaction.touch(self.version, id, Touch::Created);
        InodeMut { id, inode, on_orphan_list: false }
    }

    pub(crate) fn store(&mut self, node: &mut InodeMut) -> Result<()> {
        self.transaction.touch(self.version, node.id, Touch::Changed);
        self.put(Key::Inode(node.id), &node.encode())?;
        self.set_orphan_list(node, node.needs_cleanup())
    }

    /// Removes the record of an inode that has nothing else left.
    pub(crate) fn erase(&mut self, mut node: InodeMut) -> Result<()> {
        debug_assert_eq!(node.links, 0, "an inode that still has a name is erased");
        self.delete(Key::Inode(node.id))?;
        self.transaction.touch(self.version, node.id, Touch::Removed);
        self.set_orphan_list(&mut node, false)
    }

    fn set_orphan_list(&mut self, node: &mut InodeMut, listed: bool) -> Result<()> {
        let changed = std::mem::replace(&mut node.on_orphan_list, listed) != listed;
        let Some(branch) = self.branch.filter(|_| changed) else { return Ok(()) };
        self.orphan_changes.push((branch.node(node.id), listed));
        let key = GlobalKey::OrphanList(branch, node.id).encode();
        if listed {
            Ok(self.transaction.put(Version::GLOBAL, &key, &[])?)
        } else {
            Ok(self.transaction.delete(Version::GLOBAL, &key)?)
        }
    }

    pub(crate) fn entry(&mut self, directory: Object, name: &[u8]) -> Result<Option<NameEntry>> {
        Ok(self.get(Key::Name { directory, name })?.map(|bytes| NameEntry::decode(&bytes)).transpose()?)
    }

    /// Makes `name` in `directory` stand for `node`, at `cookie` or else at the end of the listing. The caller stores
    /// both.
    pub(crate) fn attach(
        &mut self,
        directory: &mut InodeMut,
        name: &[u8],
        node: &mut InodeMut,
        cookie: Option<u64>,
    ) -> Result<()> {
        let cookie = cookie.unwrap_or_else(|| {
            directory.next_cookie += 1;
            directory.next_cookie - 1
        });
        let (inode, kind) = (node.id, node.kind);
        self.put(Key::Name { directory: directory.id, name }, &NameEntry { inode, kind, cookie }.encode())?;
        self.put(Key::List { directory: directory.id, cookie }, &ListEntry { inode, kind, name }.encode())?;
        self.put(Key::Link { inode, parent: directory.id, name }, &[])?;
        directory.size += 1;
        if node.is_directory() {
            node.parent = directory.id;
        }
        count_link(directory, node, 1)
    }

    /// The inverse of [`attach`](Self::attach).
    pub(crate) fn detach(
        &mut self,
        directory: &mut InodeMut,
        name: &[u8],
        node: &mut InodeMut,
        cookie: u64,
    ) -> Result<()> {
        self.delete(Key::Name { directory: directory.id, name })?;
        self.delete(Key::List { directory: directory.id, cookie })?;
        self.delete(Key::Link { inode: node.id, parent: directory.id, name })?;
        directory.size = directory.size.checked_sub(1).ok_or_else(|| directory.miscounted("entries"))?;
        count_link(directory, node, -1)
    }

    pub(crate) fn commit(self) -> Result<()> {
        self.transaction.commit()?;
        self.volume.orphans.update(&self.orphan_changes);
        Ok(())
    }
}

/// Adds a link from `directory` to `node` to their link counts, or with a `sign` of -1 takes it away.
fn count_link(directory: &mut InodeMut, node: &mut InodeMut, sign: i32) -> Result<()> {
    if node.is_directory() {
        // A directory is also named by its own `.`, and names its parent by `..`.
        directory.add_links(sign)?;
        node.add_links(2 * sign)
    } else {
        node.add_links(sign)
    }
}

/// Runs one atomic operation on a branch: reserves space, takes the writer lock, and commits if `operation` succeeds.
pub(crate) fn change<T>(
    volume: &Volume,
    branch: Handle,
    intent: Intent,
    operation: impl FnOnce(&mut Edit<'_>) -> Result<T>,
) -> Result<T> {
    let open = volume.open_branch(branch)?;
    // Waiting for space comes before the lock, so that it holds up no operation that would free some.
    let transaction = match (volume.begin(intent), intent) {
        (Err(error), Intent::Grow { .. }) if error.kind() == ErrorKind::ImageFull => {
            if volume.orphans.wait_for_freeing() { volume.begin(intent) } else { Err(error) }
        }
        (outcome, _) => outcome,
    }?;
    let writer = open.lock()?;
    let mut edit = Edit::new(volume, transaction, writer.version, Some(branch));
    // Whatever deletes or truncates is exempt, even if it has to rewrite a block.
    if matches!(intent, Intent::Grow { .. } | Intent::Replace { .. })
        && let Some(room) = writer.quota_room(&volume.engine)?
    {
        edit.transaction.limit_growth(writer.version, room);
        edit.is_at_quota = room < BLOCK_BYTES as u64;
    }
    let result = operation(&mut edit)?;
    edit.commit()?;
    Ok(result)
}
