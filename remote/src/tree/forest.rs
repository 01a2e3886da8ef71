//! Reading the trees of a store, through one cache of nodes.

use std::collections::HashMap;
use std::rc::Rc;

use super::node::{Child, Entry, Node, Root};
use crate::Result;
use crate::pack::{Address, PackReader};

const CACHE_BYTES: usize = 64 << 20;
/// How many bytes of nodes are loaded at a time.
const BATCH_BYTES: u64 = 2 << 20;

/// The keys from the first to the second, both included.
pub(crate) type KeyRange = (Vec<u8>, Vec<u8>);

/// How many of these nodes make a batch: at least one, if there is any.
pub(crate) fn batch_length<'a>(children: impl IntoIterator<Item = &'a Child>) -> usize {
    let mut bytes = 0;
    let fits = |child: &&Child| {
        let had_room = bytes < BATCH_BYTES;
        bytes += u64::from(child.address.length);
        had_room
    };
    children.into_iter().take_while(fits).count()
}

/// A node with the first key of the next node of its level, if there is one.
type Bounded = (Rc<Node>, Option<Vec<u8>>);

pub(crate) struct Forest<'a> {
    pub(crate) packs: PackReader<'a>,
    cache: HashMap<Address, Rc<Node>>,
    cached_bytes: usize,
}

impl<'a> Forest<'a> {
    pub(crate) fn new(packs: PackReader<'a>) -> Self {
        Self { packs, cache: HashMap::new(), cached_bytes: 0 }
    }

    /// Loads nodes side by side. The caller keeps to [`batch_length`].
    pub(crate) fn load(&mut self, children: &[Child]) -> Result<Vec<Rc<Node>>> {
        if self.cached_bytes > CACHE_BYTES && !children.iter().all(|child| self.cache.contains_key(&child.address)) {
            (self.cache, self.cached_bytes) = Default::default();
        }
        let addresses = children.iter().map(|child| child.address);
        let missing: Vec<_> = addresses.filter(|address| !self.cache.contains_key(address)).collect();
        for (address, bytes) in missing.iter().zip(self.packs.read(&missing)?) {
            let node = Node::decode(&bytes)?;
            self.cached_bytes += node.memory_bytes();
            self.cache.insert(*address, Rc::new(node));
        }
        let cached = children.iter().map(|child| (child, &self.cache[&child.address]));
        cached.map(|(child, node)| child.check(node).map(|()| node.clone())).collect()
    }

    /// The nodes of `level` in which the keys of `ranges` are or would go, in order. `ranges` is sorted.
    ///
    /// If they are more than a batch, only the first are returned.
    pub(super) fn covering(&mut self, root: Root, level: u8, ranges: &[KeyRange]) -> Result<Vec<Bounded>> {
        let (mut children, mut bounds) = (vec![Child::from(root)], vec![None]);
        for _ in level..root.level {
            let (nodes, mut pending) = (self.load(&children)?, ranges);
            children.clear();
            for (node, node_bound) in nodes.iter().zip(std::mem::take(&mut bounds)) {
                for (index, (key, value)) in node.entries.iter().enumerate() {
                    // Keys below all others belong to the first node.
                    while !children.is_empty() && pending.first().is_some_and(|(_, last)| last < key) {
                        pending = &pending[1..];
                    }
                    let bound = node.entries.get(index + 1).map(|(next, _)| next).or(node_bound.as_ref());
                    if pending.first().is_some_and(|(first, _)| bound.is_none_or(|bound| first < bound)) {
                        children.push(Child::of(node.level - 1, key, value)?);
                        bounds.push(bound.cloned());
                    }
                }
            }
            children.truncate(batch_length(&children));
        }
        Ok(self.load(&children)?.into_iter().zip(bounds).collect())
    }

    /// Loads the nodes that lookups in `ranges` will need. Lookups work without this, with a request for each node.
    pub(crate) fn prefetch(&mut self, root: Option<Root>, mut ranges: Vec<KeyRange>) -> Result<()> {
        let Some(root) = root else { return Ok(()) };
        ranges.sort_unstable();
        ranges.dedup();
        ranges.chunks(1024).try_for_each(|ranges| self.covering(root, 0, ranges).map(drop))
    }

    /// The first entry whose key is from `first` to `last`.
    pub(crate) fn first(&mut self, root: Option<Root>, first: &[u8], last: &[u8]) -> Result<Option<Entry>> {
        root.map_or(Ok(None), |root| self.first_under(root.into(), first, last))
    }

    fn first_under(&mut self, child: Child, first: &[u8], last: &[u8]) -> Result<Option<Entry>> {
        let node = match self.cache.get(&child.address) {
            Some(node) => child.check(node).map(|()| node.clone())?,
            None => self.load(&[child])?.remove(0),
        };
        if node.level == 0 {
            let index = node.entries.partition_point(|(key, _)| &key[..] < first);
            return Ok(node.entries.get(index).filter(|(key, _)| &key[..] <= last).cloned());
        }
        let index = node.entries.partition_point(|(key, _)| &key[..] <= first).saturating_sub(1);
        // If the node in which `first` would be has nothing after it, the answer is the first entry of the next.
        for (key, value) in node.entries[index..].iter().take(2).take_while(|(key, _)| &key[..] <= last) {
            if let Some(found) = self.first_under(Child::of(node.level - 1, key, value)?, first, last)? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    pub(crate) fn get(&mut self, root: Option<Root>, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.first(root, key, key)?.map(|(_, value)| value))
    }
}
