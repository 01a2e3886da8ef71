//! A transaction on the records of one version.
//!
//! Two invariants are kept here, so that no operation can forget them. Storing an inode enters it in the version's
//! change record. And an inode of a branch has an `Unfinished` key exactly while its record says that it is unfinished.

use std::ops::{Deref, DerefMut};

use smallvec::SmallVec;
use stratafs_engine::{Intent, Object, Touch, Transaction, Version, View};

use crate::records::{GlobalKey, Inode, Key, ListEntry, NameEntry};
use crate::tree::gone;
use crate::{Filesystem, Handle, NodeId, Result, Timestamp};

/// What an operation that writes no data asks for.
pub(crate) const METADATA: Intent = Intent::Grow { bytes: 0 };

/// An inode that is being changed.
#[derive(Debug)]
pub(crate) struct Node {
    pub(crate) id: Object,
    inode: Inode,
    was_unfinished: bool,
}

impl Node {
    /// Notes a change of contents.
    pub(crate) fn modified(&mut self, now: Timestamp) {
        (self.mtime, self.ctime) = (now, now);
    }

    /// Counts what the extent store reported.
    pub(crate) fn add_allocated(&mut self, bytes: i64) {
        self.allocated_bytes = self.allocated_bytes.saturating_add_signed(bytes);
    }
}

impl Deref for Node {
    type Target = Inode;

    fn deref(&self) -> &Inode {
        &self.inode
    }
}

impl DerefMut for Node {
    fn deref_mut(&mut self) -> &mut Inode {
        &mut self.inode
    }
}

/// Changes to a version, whose other writers the caller keeps out.
pub(crate) struct Edit<'a> {
    pub(crate) fs: &'a Filesystem,
    pub(crate) transaction: Transaction,
    pub(crate) version: Version,
    pub(crate) now: Timestamp,
    /// A hidden version has none, and needs no record of unfinished work: a crash discards it whole.
    branch: Option<Handle>,
    unfinished: SmallVec<[(NodeId, bool); 2]>,
}

impl<'a> Edit<'a> {
    pub(crate) fn new(fs: &'a Filesystem, transaction: Transaction, version: Version, branch: Option<Handle>) -> Self {
        Self { fs, transaction, version, now: fs.now(), branch, unfinished: SmallVec::new() }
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

    pub(crate) fn find_node(&mut self, id: Object) -> Result<Option<Node>> {
        let inode = self.get(Key::Inode(id))?.map(|bytes| Inode::decode(&bytes)).transpose()?;
        Ok(inode.map(|inode| Node { id, inode, was_unfinished: inode.is_unfinished() }))
    }

    pub(crate) fn node(&mut self, id: Object) -> Result<Node> {
        self.find_node(id)?.ok_or_else(gone)
    }

    /// Starts an inode under a number that was never used. The caller stores it.
    pub(crate) fn new_node(&mut self, id: Object, inode: Inode) -> Node {
        self.transaction.touch(self.version, id, Touch::Created);
        Node { id, inode, was_unfinished: false }
    }

    pub(crate) fn store(&mut self, node: &mut Node) -> Result<()> {
        self.transaction.touch(self.version, node.id, Touch::Changed);
        self.put(Key::Inode(node.id), &node.encode())?;
        self.note_unfinished(node, node.is_unfinished())
    }

    /// Removes the record of an inode that has nothing else left.
    pub(crate) fn erase(&mut self, mut node: Node) -> Result<()> {
        self.delete(Key::Inode(node.id))?;
        self.transaction.touch(self.version, node.id, Touch::Removed);
        self.note_unfinished(&mut node, false)
    }

    fn note_unfinished(&mut self, node: &mut Node, unfinished: bool) -> Result<()> {
        let changed = std::mem::replace(&mut node.was_unfinished, unfinished) != unfinished;
        let Some(branch) = self.branch.filter(|_| changed) else { return Ok(()) };
        self.unfinished.push((branch.node(node.id), unfinished));
        let key = GlobalKey::Unfinished(branch, node.id).encode();
        if unfinished {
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
        directory: &mut Node,
        name: &[u8],
        node: &mut Node,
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
        node.links = node.links.saturating_add(1);
        if node.is_directory() {
            node.links = node.links.saturating_add(1);
            node.parent = directory.id;
            directory.links = directory.links.saturating_add(1);
        }
        Ok(())
    }

    /// The inverse of [`attach`](Self::attach).
    pub(crate) fn detach(&mut self, directory: &mut Node, name: &[u8], node: &mut Node, cookie: u64) -> Result<()> {
        self.delete(Key::Name { directory: directory.id, name })?;
        self.delete(Key::List { directory: directory.id, cookie })?;
        self.delete(Key::Link { inode: node.id, parent: directory.id, name })?;
        directory.size = directory.size.saturating_sub(1);
        node.links = node.links.saturating_sub(1);
        if node.is_directory() {
            node.links = node.links.saturating_sub(1);
            directory.links = directory.links.saturating_sub(1);
        }
        Ok(())
    }

    pub(crate) fn commit(self) -> Result<()> {
        self.transaction.commit()?;
        self.fs.unfinished.update(&self.unfinished);
        Ok(())
    }
}
