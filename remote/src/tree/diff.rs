//! The entries in which two trees differ, in order of key, at a cost that follows their number.
//!
//! The entries of one level are merged, and those that both trees have are dropped: above the leaves, each stands for a
//! whole shared subtree. The rest say which nodes to load for the level below. Each level holds about one batch.

use std::cmp::Ordering;
use std::collections::VecDeque;

use super::forest::{Forest, batch_length};
use super::node::{Child, Entry, OUT_OF_ORDER, Root};
use crate::Result;

/// How many differences of a level are taken at a time.
const STEP_DIFFERENCES: usize = 2048;

/// A key with its value in the old tree and in the new.
#[derive(Debug, PartialEq)]
pub(crate) struct Difference {
    pub(crate) key: Vec<u8>,
    pub(crate) old: Option<Vec<u8>>,
    pub(crate) new: Option<Vec<u8>>,
}

/// In each pair here, the old tree is 0 and the new one is 1.
#[derive(Default)]
struct Level {
    /// The nodes that are still to be loaded, in order, each with its tree.
    waiting: VecDeque<(usize, Child)>,
    /// The entries of loaded nodes that have not been compared yet.
    loaded: [VecDeque<Entry>; 2],
    last_loaded_key: [Vec<u8>; 2],
}

pub(crate) struct Diff(Vec<Level>);

impl Diff {
    pub(crate) fn new(old: Option<Root>, new: Option<Root>) -> Self {
        let roots = [old, new].map(|root| root.filter(|_| old != new));
        let top = roots.iter().flatten().map(|root| root.level).max().unwrap_or_default();
        let mut levels: Vec<Level> = (0..=top).map(|_| Level::default()).collect();
        for (tree, root) in roots.into_iter().enumerate() {
            root.into_iter().for_each(|root| levels[usize::from(root.level)].waiting.push_back((tree, root.into())));
        }
        Self(levels)
    }

    /// The next few differences, or none at the end.
    pub(crate) fn next_batch(&mut self, forest: &mut Forest<'_>) -> Result<Vec<Difference>> {
        self.take(forest, 0)
    }

    fn take(&mut self, forest: &mut Forest<'_>, level: usize) -> Result<Vec<Difference>> {
        let mut differences = Vec::new();
        while level < self.0.len() && differences.len() < STEP_DIFFERENCES {
            if self.0[level].waiting.is_empty() {
                self.find_waiting(forest, level)?;
            }
            let Level { waiting, loaded: [old, new], .. } = &mut self.0[level];
            let (order, key) = match (old.front(), new.front()) {
                (Some((old, _)), Some((new, _))) => (old.cmp(new), Some(old.min(new))),
                (Some((old, _)), None) => (Ordering::Less, Some(old)),
                (None, new) => (Ordering::Greater, new.map(|(key, _)| key)),
            };
            // An entry can be compared only when no node that could hold its key is still waiting.
            if waiting.front().is_some_and(|(_, next)| key.is_none() || next.first_key.as_ref() <= key) {
                // Values may be large, so a batch of records comes from one batch of leaves.
                if level == 0 && !differences.is_empty() {
                    break;
                }
                self.load_waiting(forest, level)?;
                continue;
            }
            let Some(key) = key.cloned() else { break };
            let [old, new] = [(old, order.is_le()), (new, order.is_ge())]
                .map(|(entries, has_key)| entries.pop_front_if(|_| has_key).map(|(_, value)| value));
            differences.extend((old != new).then_some(Difference { key, old, new }));
        }
        Ok(differences)
    }

    fn find_waiting(&mut self, forest: &mut Forest<'_>, level: usize) -> Result<()> {
        for Difference { key, old, new } in self.take(forest, level + 1)? {
            for (tree, value) in [old, new].into_iter().enumerate() {
                let child = value.map(|value| Child::of(level as u8, &key, &value)).transpose()?;
                self.0[level].waiting.extend(child.map(|child| (tree, child)));
            }
        }
        Ok(())
    }

    fn load_waiting(&mut self, forest: &mut Forest<'_>, level: usize) -> Result<()> {
        let Level { waiting, loaded, last_loaded_key } = &mut self.0[level];
        let count = batch_length(waiting.iter().map(|(_, child)| child));
        let (trees, children): (Vec<_>, Vec<_>) = waiting.drain(..count).unzip();
        for (tree, node) in trees.into_iter().zip(forest.load(&children)?) {
            if node.entries[0].0 <= last_loaded_key[tree] {
                return Err(OUT_OF_ORDER);
            }
            last_loaded_key[tree].clone_from(&node.entries[node.entries.len() - 1].0);
            loaded[tree].extend(node.entries.iter().cloned());
        }
        Ok(())
    }
}
