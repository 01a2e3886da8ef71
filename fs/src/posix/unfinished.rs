//! Work that outlives the operation that caused it: orphans, and truncations too large for one transaction.
//!
//! An *orphan* has no name but may be open. It is *purged* when its user forgets it. A *trimming* file has its new size
//! already, and loses the windows past it step by step. Each has a key that names it, so that the next open finishes
//! what a crash interrupts; this module keeps those keys in memory too. They are as many as files are open.

use std::collections::BTreeSet;

use parking_lot::{Mutex, RwLock};
use stratafs_engine::{Intent, Object, Transaction, Version};

use crate::edit::{Edit, Node};
use crate::records::{Flags, GlobalKey, Key};
use crate::types::INODE_BITS;
use crate::{Filesystem, Handle, Kind, MAX_FILE_BYTES, NodeId, Result};

/// The unfinished inodes of all branches. A branch's change only under its writer lock.
#[derive(Default)]
pub(crate) struct UnfinishedSet {
    nodes: Mutex<BTreeSet<NodeId>>,
    /// Shared by each thread that is freeing the blocks of a file, and taken before any other lock.
    removals: RwLock<()>,
}

impl UnfinishedSet {
    pub(crate) fn update(&self, changes: &[(NodeId, bool)]) {
        for &(node, unfinished) in changes {
            let mut nodes = self.nodes.lock();
            _ = if unfinished { nodes.insert(node) } else { nodes.remove(&node) };
        }
    }

    pub(crate) fn of_branch(&self, branch: Handle) -> Vec<Object> {
        let all = NodeId::new(branch, 0)..=NodeId::new(branch, (1 << INODE_BITS) - 1);
        self.nodes.lock().range(all).map(|node| node.object()).collect()
    }

    /// Deletes the keys of a branch whose version is given up. [`clear`](Self::clear) follows the commit.
    pub(crate) fn delete_keys(&self, branch: Handle, transaction: &mut Transaction) -> Result<()> {
        for inode in self.of_branch(branch) {
            transaction.delete(Version::GLOBAL, &GlobalKey::Unfinished(branch, inode).encode())?;
        }
        Ok(())
    }

    pub(crate) fn clear(&self, branch: Handle) {
        self.nodes.lock().retain(|node| node.handle() != branch);
    }

    /// Waits for the threads that are freeing blocks, and tells whether there were any.
    pub(crate) fn wait_for_removals(&self) -> bool {
        let any = self.removals.is_locked();
        drop(self.removals.write());
        any
    }
}

impl Filesystem {
    /// Says that nothing refers to a file any more. If it is an orphan, it is removed; if not, this costs no I/O.
    pub fn forget(&self, node: NodeId) -> Result<()> {
        if self.is_unfinished(node) { self.finish(node, true) } else { Ok(()) }
    }

    pub(crate) fn is_unfinished(&self, node: NodeId) -> bool {
        self.unfinished.nodes.lock().contains(&node)
    }

    pub(super) fn finish_trimming(&self, node: NodeId) -> Result<()> {
        self.finish(node, false)
    }

    fn finish(&self, node: NodeId, purge: bool) -> Result<()> {
        let mut progress = Some(Progress::default());
        let _removing = self.unfinished.removals.read();
        while let Some(so_far) = progress {
            progress =
                match self.change(node.handle(), Intent::Shrink, |edit| edit.finish(node.object(), purge, so_far)) {
                    // The version has been deleted, and the work with it.
                    Err(error) if error.errno() == libc::ESTALE => None,
                    outcome => outcome?,
                };
        }
        Ok(())
    }

    pub(crate) fn load_unfinished(&self) -> Result<()> {
        self.globals()?.scan(GlobalKey::Unfinished(Handle(0), Object(0)), |key, _| {
            let GlobalKey::Unfinished(branch, inode) = key else { return Ok(false) };
            self.unfinished.update(&[(branch.node(inode), true)]);
            Ok(true)
        })
    }

    /// Finishes as much as it can, and returns the first error.
    pub(crate) fn finish_all(&self) -> Result<()> {
        let nodes = self.unfinished.nodes.lock().clone();
        nodes.into_iter().map(|node| self.finish(node, true)).fold(Ok(()), Result::and)
    }

    /// Finishes inodes of a hidden version, purging those that are orphans.
    pub(crate) fn finish_hidden(&self, version: Version, inodes: &[Object]) -> Result<()> {
        for &inode in inodes {
            let mut progress = Some(Progress::default());
            while let Some(so_far) = progress {
                let mut edit = Edit::new(self, self.begin(Intent::Shrink)?, version, None);
                progress = edit.finish(inode, true, so_far)?;
                edit.commit()?;
            }
        }
        Ok(())
    }
}

/// How far a file has been trimmed, so that a step need not pass over what the earlier ones deleted.
#[derive(Clone, Copy, Default)]
struct Progress {
    position: u64,
}

impl Edit<'_> {
    /// Does one step of what is unfinished about an inode. Returns where the next goes on, unless this was the last.
    fn finish(&mut self, id: Object, purge: bool, so_far: Progress) -> Result<Option<Progress>> {
        let Some(mut node) = self.find_node(id)? else { return Ok(None) };
        let purge = purge && node.links == 0;
        let mut next = Progress::default();
        if purge && node.kind == Kind::File && (node.size > 0 || !node.flags.contains(Flags::TRIMMING)) {
            self.resize(&mut node, 0)?;
        } else if node.flags.contains(Flags::TRIMMING) {
            let size = node.size;
            next.position = self.trim_step(&mut node, so_far.position.max(size), MAX_FILE_BYTES)?;
            // Others may have changed the file between steps, so only a pass from its size on proves it trimmed.
            if so_far.position > size && !node.flags.contains(Flags::TRIMMING) {
                node.flags.set(Flags::TRIMMING, true);
                next = Progress::default();
            }
        } else if !purge {
            return Ok(None);
        }
        let more = node.flags.contains(Flags::TRIMMING);
        if purge && !more {
            self.purge(node)?;
        } else {
            self.store(&mut node)?;
        }
        Ok(more.then_some(next))
    }

    /// Removes an inode that has neither links nor data.
    pub(crate) fn purge(&mut self, mut node: Node) -> Result<()> {
        self.replace_xattrs(&mut node, &Vec::new())?;
        if node.kind == Kind::Symlink {
            self.delete(Key::Target(node.id))?;
        }
        self.erase(node)
    }
}
