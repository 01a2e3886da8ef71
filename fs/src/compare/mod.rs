//! Comparing two versions, at a cost that follows what changed between them.
//!
//! The engine's change record gives the *candidates*: the inodes that may differ, and in which windows. Every change
//! of a name touches the inode that it names, so changed names are found from the back-references of the candidates.

mod diff;
mod file;
mod invalidation;
mod paths;

use std::collections::BTreeMap;

use stratafs_engine::{Object, View};

pub use diff::Difference;
pub(crate) use diff::differences;
pub(crate) use file::{File, SMALL_FILE_BYTES, Scope};
pub use invalidation::Invalidation;
pub(crate) use paths::Paths;

use crate::records::{Key, Prefix};
use crate::tree::Tree;
use crate::{Filesystem, Result};

/// The inodes that may differ between two versions.
pub(crate) type Candidates = BTreeMap<Object, Scope>;

impl Filesystem {
    /// The caller keeps both versions from changing meanwhile.
    pub(crate) fn candidates(&self, old: &View, new: &View) -> Result<Candidates> {
        if let Some(changes) = self.engine.changes(old.version(), new.version())? {
            let scope = |whole, windows| if whole { Scope::Everywhere } else { Scope::Windows(windows) };
            return Ok(changes.into_iter().map(|(id, change)| (id, scope(change.whole, change.windows))).collect());
        }
        let mut all = Candidates::new();
        for view in [old, new] {
            view.scan(Prefix::Inodes, |key, _| {
                if let Key::Inode(id) = key {
                    all.insert(id, Scope::Everywhere);
                }
                Ok(())
            })?;
        }
        Ok(all)
    }
}
