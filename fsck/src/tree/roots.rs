//! Finding directories that are their own ancestors. With every other check passed, all the rest are under the root.

use std::collections::HashSet;

use stratafs_engine::{Object, Result, View};
use stratafs_fs::Kind;
use stratafs_fs::records::{Inode, ROOT_INODE};

use crate::records;

/// Forgetting a directory costs only a longer walk.
const REMEMBERED_DIRECTORIES: usize = 200_000;

#[derive(Default)]
pub(crate) struct Roots {
    /// Directories from which the way up has been walked.
    walked: HashSet<Object>,
}

impl Roots {
    /// A directory on a loop that the way up from `directory` runs into, unless an earlier call has found that loop.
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
