//! An oracle for `merge`, which works on whole trees and knows nothing of the change record.
//!
//! It gives a verdict only where there can be no doubt. If the two sides changed different things, the result is the
//! base with both sets of changes. If they gave one file different bytes, there is a conflict. In all other cases a
//! merge that finds no conflict must at least keep every new content of either side.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use stratafs_fs::{Handle, Kind, Timestamp, VersionKind};

use super::{Model, Name, Node, Op, ROOT, Tree};

/// The past of a version.
#[derive(Clone, Default)]
struct Ancestry {
    /// The states that it has been frozen in, oldest first. Versions that share one share the `Arc`.
    frozen: Vec<Arc<Tree>>,
    /// The states that have been merged into it.
    merged: Vec<(Handle, Arc<Tree>)>,
}

/// The past of each version, as far as it is known.
#[derive(Clone, Default)]
pub struct Lineage(BTreeMap<Handle, Ancestry>);

impl Lineage {
    /// The lineage of a new filesystem.
    pub fn new(main: Handle) -> Self {
        Self([(main, Ancestry::default())].into())
    }

    /// Follows an operation that succeeded in the state `before`, and made the handle `fresh` if any.
    pub fn follow(&mut self, op: &Op, before: &Model, fresh: Handle) {
        match *op {
            Op::Snapshot { source, .. } | Op::Branch { source, .. } => self.fork(before, source, fresh),
            Op::Rollback { branch, snapshot, ref keep } => {
                if keep.is_some() {
                    self.fork(before, branch, fresh);
                }
                self.fork(before, snapshot, branch);
            }
            Op::Merge { source, target, .. } => match self.freeze(before, source).and_then(|mut it| it.frozen.pop()) {
                Some(state) => drop(self.0.entry(target).and_modify(|it| it.merged.push((source, state)))),
                None => drop(self.0.remove(&target)),
            },
            Op::DeleteVersion(version) => drop(self.0.remove(&version)),
            _ => {}
        }
    }

    /// The base for a merge, unless earlier merges leave room for more than one choice.
    pub fn base(&self, source: Handle, target: Handle) -> Option<&Tree> {
        let (ours, theirs) = (self.0.get(&target)?, self.0.get(&source)?);
        let shared = theirs.frozen.iter().zip(&ours.frozen).take_while(|(a, b)| Arc::ptr_eq(a, b)).count();
        let from_common = &theirs.frozen[shared.checked_sub(1)?..];
        if !theirs.merged.is_empty() || ours.merged.iter().any(|&(handle, _)| handle != source) {
            return None;
        }
        let base = match ours.merged.last() {
            None => from_common.first(),
            Some((_, last)) => from_common.iter().find(|state| Arc::ptr_eq(state, last)),
        };
        base.map(|base| &**base)
    }

    fn fork(&mut self, model: &Model, from: Handle, to: Handle) {
        match self.freeze(model, from) {
            Some(ancestry) => self.0.insert(to, ancestry),
            None => self.0.remove(&to),
        };
    }

    fn freeze(&mut self, model: &Model, version: Handle) -> Option<Ancestry> {
        let ancestry = self.0.get_mut(&version)?;
        if model.versions[&version].kind == VersionKind::Branch {
            ancestry.frozen.push(model.tree(version).without_orphans().into());
        }
        Some(ancestry.clone())
    }
}

/// What a merge must do.
pub enum Verdict {
    /// Find no conflict, and give this tree, but for the times that [`comparable`] leaves out.
    Clean(Tree),
    /// Find a conflict.
    Conflict,
    /// Either.
    Open,
}

type Places = BTreeSet<(u64, Name)>;

/// What one side did.
struct Side<'a> {
    tree: &'a Tree,
    /// Inodes of the base whose data or attributes changed.
    edited: BTreeSet<u64>,
    /// Inodes that gained or lost a name.
    moved: BTreeSet<u64>,
    /// The names that changed.
    places: Places,
    /// Their paths, before and after.
    paths: BTreeSet<Vec<u8>>,
}

impl<'a> Side<'a> {
    fn new(base: &Tree, tree: &'a Tree) -> Self {
        let is_edited = |inode: &u64| tree.get(*inode).is_some_and(|node| node.differs_from(&base.0[inode]));
        let edited = base.0.keys().copied().filter(is_edited).collect();
        let (moved, places, paths) = Default::default();
        let mut side = Self { tree, edited, moved, places, paths };
        for (one, other) in [(base, tree), (tree, base)] {
            for link in one.links().into_iter().filter(|it| other.entry(it.directory, &it.name) != Some(it.inode)) {
                side.moved.insert(link.inode);
                side.places.insert((link.directory, link.name));
                side.paths.insert(link.path);
            }
        }
        side
    }

    /// Whether nothing that it did depends on what `other` did.
    fn is_clear_of(&self, other: &Self, base: &Tree) -> bool {
        let survives = |inode: &u64| base.get(*inode).is_none() || other.tree.get(*inode).is_some();
        // A name that leads to a new inode may stand for the old one, as after saving by rename.
        let is_replaced = |inode: &u64| {
            let mut links = base.links().into_iter().filter(|link| link.inode == *inode);
            links.any(|link| other.tree.entry(link.directory, &link.name).is_some_and(|now| now != *inode))
        };
        self.edited.is_disjoint(&other.edited)
            && self.moved.is_disjoint(&other.moved)
            && self.places.is_disjoint(&other.places)
            && self.paths.is_disjoint(&other.paths)
            && self.edited.iter().all(|inode| survives(inode) && !is_replaced(inode))
            && self.places.iter().all(|(directory, _)| survives(directory))
    }
}

/// Decides the merge of `source` into `target`. None of the trees has orphans.
pub fn judge(base: &Tree, source: &Tree, target: &Tree) -> Verdict {
    let (theirs, ours) = (Side::new(base, source), Side::new(base, target));
    let clashes = |inode: &u64| {
        let [base, source, target] = [base, source, target].map(|tree| &tree.0[inode].contents);
        source != base && target != base && source != target
    };
    if theirs.edited.intersection(&ours.edited).any(clashes) {
        return Verdict::Conflict;
    }
    if !theirs.is_clear_of(&ours, base) || !ours.is_clear_of(&theirs, base) {
        return Verdict::Open;
    }
    let mut merged = target.clone();
    for (&inode, node) in &source.0 {
        if base.get(inode).is_none() || theirs.edited.contains(&inode) {
            let entries = target.get(inode).map(|node| node.entries.clone()).unwrap_or_default();
            merged.0.insert(inode, Node { entries, ..Node::clone(node) }.into());
        }
    }
    for (directory, name) in &theirs.places {
        let entries = &mut merged.edit(*directory).entries;
        match source.entry(*directory, name) {
            Some(inode) => entries.insert(name.clone(), inode),
            None => entries.remove(name),
        };
    }
    merged.0 =
        merged.0.into_iter().filter(|&(inode, _)| base.get(inode).is_none() || source.get(inode).is_some()).collect();
    // Directories that were moved into each other are cut off from the root.
    let reached: BTreeSet<_> = merged.links().iter().map(|link| link.inode).chain([ROOT]).collect();
    if reached.len() == merged.0.len() { Verdict::Clean(merged) } else { Verdict::Open }
}

/// A file whose bytes are new on one side, and are nowhere in `merged`.
pub fn lost_file(base: &Tree, sides: [&Tree; 2], merged: &Tree) -> Option<u64> {
    let holds = |tree: &Tree, file: &Node| tree.0.values().any(|node| node.contents == file.contents);
    let files = sides.into_iter().flat_map(|side| &side.0).filter(|(_, node)| node.kind == Kind::File);
    files.filter(|(_, file)| !holds(base, file) && !holds(merged, file)).map(|(&inode, _)| inode).next()
}

/// The tree without what a merge is free to choose: inode numbers, the times of change and birth, and those of
/// directories. Link counts go too, since `fsck` checks them.
pub fn comparable(tree: &Tree) -> Tree {
    let mut tree = tree.renumbered();
    for inode in ROOT..ROOT + tree.0.len() as u64 {
        let (node, never) = (tree.edit(inode), Timestamp::default());
        (node.links, node.ctime, node.btime) = (1, never, never);
        if node.is_directory() {
            (node.atime, node.mtime) = (never, never);
        }
    }
    tree
}
