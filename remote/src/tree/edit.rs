//! Changing a tree. Changes collect in memory, and are then written as new nodes that share all the others.
//!
//! Nodes that shrink are not joined with their neighbours, unless those are rewritten too.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::forest::Forest;
use super::node::{Child, Entry, Node, OUT_OF_ORDER, Root};
use crate::Result;
use crate::pack::{PackWriter, Series};

/// How many changed keys are looked up at a time.
const STEP_KEYS: usize = 1024;
/// Neighbouring nodes are rewritten as one run, which packs them well. A run is cut off at this length.
const RUN_ENTRIES: usize = 16 << 10;

/// The new value of each key, or `None` to remove it.
type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// A stored tree with changes that are not stored yet.
pub(crate) struct Draft {
    pub(crate) root: Option<Root>,
    changes: Changes,
    /// About how much memory the changes take.
    pub(crate) memory_bytes: usize,
}

impl Draft {
    pub(crate) fn new(root: Option<Root>) -> Self {
        Self { root, changes: Changes::new(), memory_bytes: 0 }
    }

    pub(crate) fn set(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) {
        self.memory_bytes += 2 * size_of::<Entry>() + key.len() + value.as_ref().map_or(0, Vec::len);
        self.changes.insert(key, value);
    }

    pub(crate) fn get(&self, forest: &mut Forest<'_>, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.changes.get(key).map_or_else(|| forest.get(self.root, key), |value| Ok(value.clone()))
    }

    /// The first entry whose key is from `first` to `last`.
    pub(crate) fn first(&self, forest: &mut Forest<'_>, first: &[u8], last: &[u8]) -> Result<Option<Entry>> {
        let mut first = first.to_vec();
        while &first[..] <= last {
            let stored = forest.first(self.root, &first, last)?;
            let limit = stored.as_ref().map_or(last, |(key, _)| key);
            let mut changes = self.changes.range::<[u8], _>((Bound::Included(&first[..]), Bound::Included(limit)));
            if let Some(changed) = changes.find_map(|(key, value)| value.clone().map(|value| (key.clone(), value))) {
                return Ok(Some(changed));
            }
            match stored {
                Some((removed, _)) if self.changes.contains_key(&removed) => first = [&removed[..], &[0]].concat(),
                stored => return Ok(stored),
            }
        }
        Ok(None)
    }

    /// Adds the new nodes to `packs`. The tree can be read again once they have been uploaded.
    pub(crate) fn flush(&mut self, forest: &mut Forest<'_>, packs: &mut PackWriter<'_, '_>) -> Result<()> {
        let mut changes = std::mem::take(&mut self.changes);
        self.memory_bytes = 0;
        if changes.is_empty() {
            return Ok(());
        }
        for level in 0.. {
            let mut writer = LevelWriter { packs, level, run: Vec::new(), above: Changes::new() };
            match self.root.filter(|root| level <= root.level) {
                Some(root) => writer.merge(forest, root, changes)?,
                None => writer.run.extend(changes.into_iter().filter_map(|(key, value)| Some((key, value?)))),
            }
            writer.end_run()?;
            changes = writer.above;
            // From the old root's level up, the changes list every node of the level.
            let mut nodes = changes.iter().filter_map(|(key, value)| Some((key, value.as_ref()?)));
            if self.root.is_none_or(|root| level >= root.level)
                && let (top, None) = (nodes.next(), nodes.next())
            {
                let top = top.map(|(key, value)| Child::of(level, key, value)).transpose()?;
                self.root = top.map(|top| Root { level, address: top.address });
                break;
            }
        }
        Ok(())
    }
}

/// Writes the new nodes of one level.
struct LevelWriter<'a, 'scope, 'env> {
    packs: &'a mut PackWriter<'scope, 'env>,
    level: u8,
    /// Entries that follow each other in the new tree, and are in no node yet.
    run: Vec<Entry>,
    /// What must change in the level above.
    above: Changes,
}

impl LevelWriter<'_, '_, '_> {
    /// Rewrites each node of the old tree that a change falls in.
    fn merge(&mut self, forest: &mut Forest<'_>, root: Root, mut changes: Changes) -> Result<()> {
        let mut previous_bound = None;
        while !changes.is_empty() {
            let keys: Vec<_> = changes.keys().take(STEP_KEYS).map(|key| (key.clone(), key.clone())).collect();
            let count = changes.len();
            for (node, bound) in forest.covering(root, self.level, &keys)? {
                let first_key = &node.entries[0].0;
                if previous_bound.as_ref() != Some(first_key) || self.run.len() >= RUN_ENTRIES {
                    self.end_run()?;
                }
                self.above.entry(first_key.clone()).or_insert(None);
                let mut old = node.entries.iter().peekable();
                let is_inside = |key: &Vec<u8>| bound.as_ref().is_none_or(|bound| key < bound);
                while let Some(change) = changes.first_entry().filter(|change| is_inside(change.key())) {
                    let (key, value) = change.remove_entry();
                    self.run.extend(std::iter::from_fn(|| old.next_if(|(old, _)| *old < key).cloned()));
                    old.next_if(|(old, _)| *old == key);
                    self.run.extend(value.map(|value| (key, value)));
                }
                self.run.extend(old.cloned());
                previous_bound = bound;
            }
            if changes.len() == count {
                return Err(OUT_OF_ORDER);
            }
        }
        Ok(())
    }

    fn end_run(&mut self) -> Result<()> {
        if !self.run.is_sorted_by(|a, b| a.0 < b.0) {
            return Err(OUT_OF_ORDER);
        }
        for entries in Node::split(&self.run) {
            let mut value = Vec::new();
            self.packs.add(Series::Nodes, &Node::encode(self.level, entries), 0)?.encode(&mut value);
            self.above.insert(entries[0].0.clone(), Some(value));
        }
        self.run.clear();
        Ok(())
    }
}
