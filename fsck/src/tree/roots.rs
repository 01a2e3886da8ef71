//! Finding folders that are their own ancestors. With every other check passed, all the rest are under the root.

use std::collections::HashSet;

use stratafs_engine::{Object, Result, View};
use stratafs_fs::Kind;
use stratafs_fs::records::{Inode, ROOT_INODE};

use crate::records;

/// Forgetting a folder costs only a longer walk.
const REMEMBERED_FOLDERS: usize = 200_000;

#[derive(Default)]
pub(crate) struct Roots {
    /// Folders from which the way up has been walked.
    walked: HashSet<Object>,
}

impl Roots {
    /// A folder on a loop that the way up from `folder` runs into, unless an earlier call has found that loop.
    pub(crate) fn find_loop(&mut self, view: &View, mut id: Object, folder: Inode) -> Result<Option<Object>> {
        if self.walked.len() >= REMEMBERED_FOLDERS {
            self.walked.clear();
        }
        let (mut way, mut next) = (HashSet::new(), Some(folder));
        let found = loop {
            let is_linked_folder = |inode: &Inode| inode.kind == Kind::Directory && inode.links > 0;
            let Some(folder) = next.filter(is_linked_folder).filter(|_| id != ROOT_INODE) else { break None };
            if !way.insert(id) {
                break Some(id);
            }
            id = folder.parent;
            next = if self.walked.contains(&id) { None } else { records::inode(view, id)? };
        };
        self.walked.extend(way);
        Ok(found)
    }
}
