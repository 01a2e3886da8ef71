//! The orphan list: the inodes that need cleaning up even if the daemon crashes.
//!
//! As in ext4 and btrfs, it has two kinds of member. An *orphan* has lost its last name but may still be open. A file
//! with a *pending truncation* has its new size already, but not all the blocks past it have been freed. Each member
//! has a [`GlobalKey::OrphanList`] on the device. This is the copy in memory, which is as long as such files are open.

use std::collections::BTreeSet;

use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use stratafs_engine::{Object, Transaction, Version};

use super::records::GlobalKey;
use crate::types::INODE_BITS;
use crate::{Handle, NodeId, Result};

#[derive(Default)]
pub(crate) struct OrphanList {
    /// The members of a branch change only under its writer lock.
    nodes: Mutex<BTreeSet<NodeId>>,
    /// Shared by each thread that is freeing the blocks of a file.
    freeing: RwLock<()>,
}

impl OrphanList {
    /// Adds each file that is paired with true, and removes the others.
    pub(crate) fn update(&self, changes: &[(NodeId, bool)]) {
        for &(node, listed) in changes {
            let mut nodes = self.nodes.lock();
            _ = if listed { nodes.insert(node) } else { nodes.remove(&node) };
        }
    }

    pub(crate) fn contains(&self, node: NodeId) -> bool {
        self.nodes.lock().contains(&node)
    }

    pub(crate) fn all(&self) -> Vec<NodeId> {
        self.nodes.lock().iter().copied().collect()
    }

    pub(crate) fn of_branch(&self, branch: Handle) -> Vec<Object> {
        let all = NodeId::new(branch, 0)..=NodeId::new(branch, (1 << INODE_BITS) - 1);
        self.nodes.lock().range(all).map(|node| node.object()).collect()
    }

    /// Deletes the keys of a branch whose version is retired. Call [`clear`](Self::clear) after the commit.
    pub(crate) fn delete_keys(&self, branch: Handle, transaction: &mut Transaction) -> Result<()> {
        for inode in self.of_branch(branch) {
            transaction.delete(Version::GLOBAL, &GlobalKey::OrphanList(branch, inode).encode())?;
        }
        Ok(())
    }

    pub(crate) fn clear(&self, branch: Handle) {
        self.nodes.lock().retain(|node| node.handle() != branch);
    }

    /// Gives a branch that has switched versions its new list.
    pub(crate) fn replace(&self, branch: Handle, inodes: &[Object]) {
        let mut nodes = self.nodes.lock();
        nodes.retain(|node| node.handle() != branch);
        nodes.extend(inodes.iter().map(|&inode| branch.node(inode)));
    }

    /// Announces, until the guard is dropped, that space is about to come back.
    pub(crate) fn start_freeing(&self) -> RwLockReadGuard<'_, ()> {
        self.freeing.read()
    }

    /// Waits for the threads that are freeing blocks, and tells whether there were any.
    pub(crate) fn wait_for_freeing(&self) -> bool {
        let any = self.freeing.is_locked();
        drop(self.freeing.write());
        any
    }
}
