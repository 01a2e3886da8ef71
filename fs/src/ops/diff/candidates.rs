//! Finding the *candidates* of two versions: the inodes that may differ, and in which windows.
//!
//! The engine's change log names them, so the cost follows what changed and not the size of the tree.

use std::collections::BTreeMap;

use stratafs_engine::{Comparison, Object, View};

use super::file::Scope;
use crate::Result;
use crate::volume::Volume;
use crate::volume::records::{Key, Prefix};
use crate::volume::tree::Tree;

/// The inodes that may differ between two versions.
pub(crate) type Candidates = BTreeMap<Object, Scope>;

/// The caller keeps both versions from changing meanwhile.
pub(crate) fn between(volume: &Volume, old: &View, new: &View) -> Result<Candidates> {
    from_comparison(volume.engine.compare(old.version(), new.version())?, old, new)
}

/// The comparison and the views must be of one moment.
pub(crate) fn from_comparison(comparison: Option<Comparison>, old: &View, new: &View) -> Result<Candidates> {
    if let Some(comparison) = comparison {
        let scope = |whole, windows| if whole { Scope::Everywhere } else { Scope::Windows(windows) };
        let changes = comparison.iter().map(|item| item.map(|(id, change)| (id, scope(change.whole, change.windows))));
        return Ok(changes.collect::<Result<_, _>>()?);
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
