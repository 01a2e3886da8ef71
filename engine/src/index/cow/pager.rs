//! Reads nodes from the device, through the cache of clean nodes.

use std::sync::Arc;

use super::link::Location;
use super::node::{Link, Node};
use super::pointer::Pointer;
use crate::cache::{BlockCache, Cached};
use crate::store::Store;
use crate::types::checksum;
use crate::{Error, Result};

pub(super) struct Pager {
    pub(super) store: Arc<Store>,
    pub(super) cache: BlockCache,
}

impl Pager {
    pub(super) fn follow(&self, link: &Link) -> Result<Arc<Node>> {
        match link.locate() {
            Location::Memory(node) => Ok(node),
            Location::Device(pointer) => self.load(pointer),
        }
    }

    /// Follows every link, with one trip to the device for all that are not in memory.
    pub(super) fn follow_all(&self, links: &[Link]) -> Result<Vec<Arc<Node>>> {
        let mut missing = Vec::new();
        let find = |link| match Link::locate(link) {
            Location::Memory(node) => Some(node),
            Location::Device(pointer) => self.cached(pointer).or_else(|| {
                missing.push(pointer);
                None
            }),
        };
        let found: Vec<_> = links.iter().map(find).collect();
        missing.sort_unstable_by_key(|pointer| pointer.address());
        missing.dedup_by_key(|pointer| pointer.address());
        if missing.len() > 1 {
            // One that fails is read again below, which reports it.
            for (pointer, node) in missing.iter().zip(self.read_many(&missing)) {
                drop(node.map(|node| self.remember(pointer, node)));
            }
        }
        links.iter().zip(found).map(|(link, node)| node.map_or_else(|| self.follow(link), Ok)).collect()
    }

    fn cached(&self, pointer: &Pointer) -> Option<Arc<Node>> {
        self.cache.get(cache_key(pointer))?.decoded::<Node>().filter(|node| node.level() == pointer.level)
    }

    pub(super) fn load(&self, pointer: &Pointer) -> Result<Arc<Node>> {
        if let Some(node) = self.cached(pointer) {
            return Ok(node);
        }
        let read = self.store.read(&pointer.placement).and_then(|bytes| check(pointer, &bytes));
        if let Err(Error::Damaged(what)) = &read {
            self.store.note_damage(what);
        }
        Ok(self.remember(pointer, read?))
    }

    /// Reads in one batch, past the cache. Each node succeeds or fails alone.
    pub(super) fn read_many(&self, pointers: &[&Pointer]) -> Vec<Result<Node>> {
        let placements: Vec<_> = pointers.iter().map(|pointer| pointer.placement.clone()).collect();
        match self.store.disk.read_many(&placements) {
            Ok(buffers) => pointers.iter().zip(buffers).map(|(pointer, bytes)| check(pointer, &bytes)).collect(),
            Err(_) => pointers.iter().map(|pointer| check(pointer, &self.store.read(&pointer.placement)?)).collect(),
        }
    }

    pub(super) fn is_cached(&self, pointer: &Pointer) -> bool {
        self.cache.contains(cache_key(pointer))
    }

    pub(super) fn remember(&self, pointer: &Pointer, node: Node) -> Arc<Node> {
        let node = Arc::new(node);
        self.cache.insert(cache_key(pointer), Cached::Decoded(node.clone()), node.memory_bytes());
        node
    }

    pub(super) fn forget(&self, pointer: &Pointer) {
        self.cache.remove(cache_key(pointer));
    }
}

fn cache_key(pointer: &Pointer) -> (u64, u64) {
    (pointer.address().0, pointer.checksum)
}

fn check(pointer: &Pointer, bytes: &[u8]) -> Result<Node> {
    if checksum(bytes) != pointer.checksum {
        return Err(pointer.damaged("wrong checksum"));
    }
    Node::decode(bytes).ok().filter(|node| node.level() == pointer.level).ok_or_else(|| pointer.damaged("malformed"))
}
