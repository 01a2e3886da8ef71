//! The reference model: what a filesystem with versions should hold, kept in plain maps.
//!
//! It shares no logic with the filesystem. Where that is free to choose (inode numbers, handles), the model is told
//! the choice. A clone is cheap, so a test can keep the state after every operation.

mod contents;
mod diff;
mod effects;
mod lineage;
mod merge;
mod merge_choices;
mod op;
mod refusals;
mod restore;
mod tree;

use std::collections::BTreeMap;

use stratafs_fs::{Handle, NodeId, Rule, Settings, VersionKind};

pub use contents::Contents;
pub use diff::{describe_mismatch, diff};
pub use lineage::{Base, Lineage};
pub use merge::{Merging, Verdict, comparable, lost_file};
pub use merge_choices::{MergeChoices, PathRule};
pub use op::{Name, Op, Pattern, Place, RenameMode, settings_at, symlink_target};
pub use restore::{Graft, Restored};
pub use tree::{Link, Node, ROOT, Tree};

/// A snapshot or a branch.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs)]
pub struct Version {
    pub name: Name,
    pub kind: VersionKind,
    pub rules: Vec<Rule>,
    pub settings: Settings,
    pub tree: Tree,
}

impl Version {
    /// A version without retention rules or settings.
    pub fn new(name: Name, kind: VersionKind, tree: Tree) -> Self {
        Self { name, kind, rules: Vec::new(), settings: Settings::default(), tree }
    }
}

/// Everything that can be seen of a filesystem.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Model {
    /// The named versions.
    pub versions: BTreeMap<Handle, Version>,
}

impl Model {
    /// The tree of a version that exists.
    pub fn tree(&self, version: Handle) -> &Tree {
        &self.versions[&version].tree
    }

    /// A node, if it exists.
    pub fn node(&self, node: NodeId) -> Option<&Node> {
        self.versions.get(&node.handle())?.tree.get(node.inode())
    }

    /// What a restart leaves.
    pub fn without_orphans(&self) -> Self {
        let mut model = self.clone();
        model.versions.values_mut().for_each(|version| version.tree = version.tree.without_orphans());
        model
    }

    /// Says how `self`, which was found, differs from `expected`.
    pub fn mismatch(&self, expected: &Self) -> Option<String> {
        let names = |model: &Self| -> Vec<_> {
            model
                .versions
                .iter()
                .map(|(handle, it)| (handle.0, it.name.clone(), it.kind, it.rules.clone(), it.settings))
                .collect()
        };
        if names(self) != names(expected) {
            return Some(format!("found the versions {:?}, expected {:?}", names(self), names(expected)));
        }
        self.versions.iter().find_map(|(handle, version)| {
            Some(format!("in {handle:?}, {}", version.tree.mismatch(expected.tree(*handle))?))
        })
    }

    /// Whether `self` could be left by interrupting `op`, which leads from `before` to `after`.
    pub fn is_on_the_way(&self, op: &Op, before: &Self, after: &Self) -> bool {
        if matches!(op, Op::Retain | Op::Expire { .. }) {
            let mut handles = [self, before, after].into_iter().flat_map(|model| model.versions.keys());
            return handles.all(|it| [before, after].iter().any(|end| end.versions.get(it) == self.versions.get(it)));
        }
        op.divisible().is_some_and(|file| self.lies_between(before, after, file))
    }

    fn lies_between(&self, before: &Self, after: &Self, file: NodeId) -> bool {
        let (Some(found), Some(old), Some(new)) = (self.node(file), before.node(file), after.node(file)) else {
            return false;
        };
        let with_contents = |model: &Self| {
            let mut model = model.clone();
            model.tree_mut(file.handle()).edit(file.inode()).contents = found.contents.clone();
            model
        };
        (*self == with_contents(before) || *self == with_contents(after))
            && found.contents.lies_between(&old.contents, &new.contents)
    }

    /// The tree of a version that exists, for changing.
    pub fn tree_mut(&mut self, version: Handle) -> &mut Tree {
        &mut self.versions.get_mut(&version).expect("the version exists").tree
    }
}
