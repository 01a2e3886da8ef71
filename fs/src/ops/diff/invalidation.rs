//! What a cache of a branch must forget when the branch moves to a different state.

use stratafs_engine::{Object, Version, View};

use super::candidates;
use super::file::{File, Scope};
use crate::volume::Volume;
use crate::volume::tree::Tree;
use crate::{Handle, NodeId, Result};

/// What became stale in a branch, for a caller that caches, as the kernel does.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Invalidation {
    /// Files other than directories whose data, attributes or links changed, or that are gone.
    pub nodes: Vec<NodeId>,
    /// Directories whose attributes or entries changed, or that are gone.
    pub directories: Vec<NodeId>,
    /// Names that were added, removed or replaced, and every old name of `nodes`, each with its directory.
    pub entries: Vec<(NodeId, Vec<u8>)>,
}

impl Invalidation {
    fn add(&mut self, branch: Handle, [old, new]: [&View; 2], id: Object, scope: &Scope) {
        // What cannot be read counts as changed, because a rollback is also the way out of damage.
        let [before, after] = [old, new].map(|view| view.find_inode(id));
        let [old_links, new_links] = [old, new].map(|view| view.links(id).unwrap_or_default());
        let is_directory =
            [&before, &after].iter().any(|inode| matches!(inode, Ok(Some(inode)) if inode.is_directory()));
        let stale = match (before, after) {
            (Ok(None), _) => false,
            (Ok(Some(a)), Ok(Some(b))) if a == b && !is_directory && old_links == new_links => {
                File { view: old, id, inode: a }.differs_from(&File { view: new, id, inode: b }, scope).unwrap_or(true)
            }
            _ => true,
        };
        if stale {
            (if is_directory { &mut self.directories } else { &mut self.nodes }).push(branch.node(id));
        }
        let gone = old_links.iter().filter(|link| stale && !is_directory || new_links.binary_search(link).is_err());
        let come = new_links.iter().filter(|link| old_links.binary_search(link).is_err());
        self.entries.extend(gone.chain(come).map(|link| (branch.node(link.parent), link.name.clone())));
    }
}

/// What becomes stale if `branch`, which the caller has locked, moves from one version to another.
pub(crate) fn of_switch(volume: &Volume, branch: Handle, from: Version, to: Version) -> Result<Invalidation> {
    let (old, new) = (volume.engine.view(from)?, volume.engine.view(to)?);
    let mut invalidation = Invalidation::default();
    for (id, scope) in candidates::between(volume, &old, &new)? {
        invalidation.add(branch, [&old, &new], id, &scope);
    }
    invalidation.entries.sort();
    invalidation.entries.dedup();
    Ok(invalidation)
}
