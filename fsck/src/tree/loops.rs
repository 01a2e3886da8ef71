//! Finds directories that are their own ancestors. If there are none and all other checks pass, every directory is
//! reachable from the root.

use std::collections::HashSet;

use stratafs_engine::{Object, Result, View};
use stratafs_fs::Kind;
use stratafs_fs::records::{Inode, ROOT_INODE};

use crate::records;

/// Bounds the memory of the visited set. Clearing it only makes later walks longer.
const REMEMBERED_DIRECTORIES: usize = 200_000;

#[derive(Default)]
pub(crate) struct LoopFinder {
    /// Directories whose ancestors have been followed already.
    walked: HashSet<Object>,
}

impl LoopFinder {
    /// Follows the parents of `directory`. If they form a loop that no earlier call found, returns a directory on it.
    pub(crate) fn find_loop(&mut self, view: &View, mut id: Object, directory: Inode) -> Result<Option<Object>> {
        if self.walked.len() >= REMEMBERED_DIRECTORIES {
            self.walked.clear();
        }
        let (mut way, mut next) = (HashSet::new(), Some(directory));
        let found = loop {
            let is_linked_directory = |inode: &Inode| inode.kind == Kind::Directory && inode.links > 0;
            let Some(directory) = next.filter(is_linked_directory).filter(|_| id != ROOT_INODE) else { break None };
            if !way.insert(id) {
                break Some(id);
            }
            id = directory.parent;
            next = if self.walked.contains(&id) { None } else { records::inode(view, id)? };
        };
        self.walked.extend(way);
        Ok(found)
    }
}
