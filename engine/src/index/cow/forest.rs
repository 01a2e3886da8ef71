//! The present root of every version, and applying batches to them.
//!
//! A clone is one more link to its parent's root. After that the two trees are independent, so the forest does not
//! track ancestry: removing a version does nothing to its child.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};
use std::mem;

use super::node::Link;
use super::tree::TreeEditor;
use crate::index::{Batch, Op};
use crate::{Error, Result, Version};

#[derive(Default)]
pub(super) struct Forest {
    roots: HashMap<Version, Link>,
    /// The versions made, changed or removed since the last freeze.
    changed: BTreeSet<Version>,
    has_removals: bool,
}

/// How to take back one operation.
enum Undo<'a> {
    Value { version: Version, key: &'a [u8], value: Option<Vec<u8>> },
    Addition(Version),
    Removal(Version, Link),
}

impl Forest {
    pub(super) fn new(roots: HashMap<Version, Link>) -> Self {
        Self { roots, ..Self::default() }
    }

    pub(super) fn root(&self, version: Version) -> Result<&Link> {
        self.roots.get(&version).ok_or(Error::NoSuchVersion(version))
    }

    pub(super) fn versions(&self) -> impl Iterator<Item = Version> {
        self.roots.keys().copied()
    }

    pub(super) fn changed_count(&self) -> usize {
        self.changed.len()
    }

    /// Whether a version has been removed since the last freeze.
    pub(super) fn has_removals(&self) -> bool {
        self.has_removals
    }

    /// The root of each version that changed since the last freeze, or `None` if it was removed.
    pub(super) fn freeze(&mut self) -> Vec<(Version, Option<Link>)> {
        self.has_removals = false;
        mem::take(&mut self.changed).into_iter().map(|version| (version, self.roots.get(&version).cloned())).collect()
    }

    /// Replaces each root for which `replacement` gives another.
    pub(super) fn replace_roots(&mut self, mut replacement: impl FnMut(&Link) -> Result<Option<Link>>) -> Result<()> {
        for (version, root) in &mut self.roots {
            if let Some(new) = replacement(root)? {
                *root = new;
                self.changed.insert(*version);
            }
        }
        Ok(())
    }

    /// Applies all of a batch or none of it.
    pub(super) fn apply(&mut self, editor: TreeEditor<'_>, batch: &Batch) -> Result<()> {
        let mut done = Vec::new();
        let outcome = batch.iter().try_for_each(|op| self.apply_one(editor, op).map(|undo| done.push(undo)));
        if outcome.is_err() {
            // The path to each key that was changed is in memory now, so going back needs nothing from the device.
            for undo in done.into_iter().rev() {
                match undo {
                    Undo::Value { version, key, value } => drop(self.set(editor, version, key, value.as_deref())?),
                    Undo::Addition(version) => drop(self.roots.remove(&version)),
                    Undo::Removal(version, root) => drop(self.roots.insert(version, root)),
                }
            }
        }
        outcome
    }

    fn apply_one<'a>(&mut self, editor: TreeEditor<'_>, op: Op<'a>) -> Result<Undo<'a>> {
        match op {
            Op::Put { version, key, value } => self.set(editor, version, key, Some(value)),
            Op::Delete { version, key } => self.set(editor, version, key, None),
            Op::Create { version } => self.add(version, editor.empty_tree()),
            Op::Clone { parent, child } => self.add(child, self.root(parent)?.clone()),
            Op::Remove { version } => {
                let root = self.roots.remove(&version).ok_or(Error::NoSuchVersion(version))?;
                self.changed.insert(version);
                self.has_removals = true;
                Ok(Undo::Removal(version, root))
            }
        }
    }

    fn set<'a>(
        &mut self,
        editor: TreeEditor<'_>,
        version: Version,
        key: &'a [u8],
        value: Option<&[u8]>,
    ) -> Result<Undo<'a>> {
        let root = self.roots.get_mut(&version).ok_or(Error::NoSuchVersion(version))?;
        self.changed.insert(version);
        Ok(Undo::Value { version, key, value: editor.set(root, key, value)? })
    }

    fn add(&mut self, version: Version, root: Link) -> Result<Undo<'static>> {
        let Entry::Vacant(entry) = self.roots.entry(version) else {
            return Err(Error::Invalid(format!("version {version} exists already")));
        };
        entry.insert(root);
        self.changed.insert(version);
        Ok(Undo::Addition(version))
    }
}
