//! What the kernel holds: how often it has been given each node, and which files it has open for writing.
//!
//! The kernel trusts its own size and mtime of a file above ours. When a rollback or merge changes the file, the only
//! way to correct them is a new generation, on which the kernel discards its inode and makes another. Until it has
//! asked for the new one, and afterwards for handles opened before, the node is stale and requests are refused.
//!
//! Invariant: a node's attributes and its generation are read under one hold of its version lock, and a change of
//! both is made under one exclusive hold.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicU32, Ordering};

use parking_lot::{Mutex, MutexGuard, RwLock};

use crate::{Error, Handle, NodeId, Result};

const SHARD_COUNT: usize = 16;
const VERSION_LOCK_COUNT: usize = 64;
/// Files made together have adjacent numbers and are used together, so counts are kept in runs: a few bytes a node.
const RUN_NODES: u64 = 8;

/// The handle of an open file. It holds all that is known of the opening, so there is no table of them.
#[derive(Clone, Copy)]
pub(super) struct OpenFile(pub(super) u64);

impl OpenFile {
    fn new(generation: u32, writes: bool) -> Self {
        Self(u64::from(generation) << 1 | u64::from(writes))
    }

    fn generation(self) -> u32 {
        (self.0 >> 1) as u32
    }

    fn writes(self) -> bool {
        self.0 & 1 == 1
    }
}

/// A file of which the kernel may hold dirty pages.
#[derive(Default)]
pub(super) struct Writer {
    handles: usize,
    /// Data has arrived since the kernel last sent an mtime.
    pub(super) owes_mtime: bool,
    /// The kernel has been told of a block that is not there.
    pub(super) overstated: bool,
    /// Why a delayed write failed, until a command has reported it.
    pub(super) failure: Option<Error>,
}

#[derive(Clone, Copy, Default)]
struct Generation {
    number: u32,
    stale: bool,
}

#[derive(Default)]
struct Shard {
    /// A count that saturates stays, and the node is never forgotten.
    lookups: BTreeMap<u64, [u32; RUN_NODES as usize]>,
    /// Only of nodes that the kernel holds, and whose generation is not 0.
    generations: HashMap<NodeId, Generation>,
    writers: HashMap<NodeId, Writer>,
}

impl Shard {
    fn generation(&self, node: NodeId) -> Generation {
        self.generations.get(&node).copied().unwrap_or_default()
    }

    fn is_cached(&self, node: NodeId) -> bool {
        let (run, index) = locate(node);
        self.lookups.get(&run).is_some_and(|counts| counts[index] > 0)
    }
}

fn locate(node: NodeId) -> (u64, usize) {
    (node.0 / RUN_NODES, (node.0 % RUN_NODES) as usize)
}

fn stale() -> Error {
    Error::new(libc::ESTALE, "the file was replaced by a rollback or merge")
}

pub(super) struct Nodes {
    shards: [Mutex<Shard>; SHARD_COUNT],
    version_locks: [RwLock<()>; VERSION_LOCK_COUNT],
    last_generation: AtomicU32,
}

impl Nodes {
    pub(super) fn new() -> Self {
        Self {
            shards: Default::default(),
            version_locks: [const { RwLock::new(()) }; _],
            last_generation: AtomicU32::new(0),
        }
    }

    fn shard(&self, node: NodeId) -> MutexGuard<'_, Shard> {
        self.shards[(locate(node).0 ^ u64::from(node.handle().0)) as usize % SHARD_COUNT].lock()
    }

    pub(super) fn version_lock(&self, version: Handle) -> &RwLock<()> {
        &self.version_locks[version.0 as usize % VERSION_LOCK_COUNT]
    }

    /// Counts a reply that gives the kernel `node`, and returns the generation to send with it.
    pub(super) fn add_lookup(&self, node: NodeId) -> u32 {
        let (run, index) = locate(node);
        let mut shard = self.shard(node);
        let count = &mut shard.lookups.entry(run).or_default()[index];
        *count = count.saturating_add(1);
        shard.generations.get_mut(&node).map_or(0, |generation| {
            generation.stale = false;
            generation.number
        })
    }

    /// Returns whether the kernel has now let go of `node`.
    pub(super) fn forget(&self, node: NodeId, lookups: u64) -> bool {
        let (run, index) = locate(node);
        let mut shard = self.shard(node);
        let Some(counts) = shard.lookups.get_mut(&run) else { return false };
        if counts[index] == 0 || counts[index] == u32::MAX {
            return false;
        }
        counts[index] = u64::from(counts[index]).saturating_sub(lookups) as u32;
        if counts[index] > 0 {
            return false;
        }
        if counts.iter().all(|&count| count == 0) {
            shard.lookups.remove(&run);
        }
        shard.generations.remove(&node);
        true
    }

    pub(super) fn is_cached(&self, node: NodeId) -> bool {
        self.shard(node).is_cached(node)
    }

    pub(super) fn cached_in(&self, version: Handle) -> Vec<NodeId> {
        let first_run = locate(NodeId::new(version, 0)).0;
        let mut cached = Vec::new();
        for shard in &self.shards {
            let shard = shard.lock();
            let counts = shard.lookups.range(first_run..).flat_map(|(run, counts)| (run * RUN_NODES..).zip(counts));
            let counts = counts.take_while(|&(node, _)| NodeId(node).handle() == version);
            cached.extend(counts.filter(|&(_, &count)| count > 0).map(|(node, _)| NodeId(node)));
        }
        cached
    }

    /// Makes the kernel start afresh when it is next given `node`. If `stale`, its present inode is of no more use.
    pub(super) fn renew(&self, node: NodeId, stale: bool) {
        let mut shard = self.shard(node);
        if shard.is_cached(node) {
            let number = self.last_generation.fetch_add(1, Ordering::Relaxed).wrapping_add(1);
            shard.generations.insert(node, Generation { number, stale });
        }
    }

    /// Refuses a request that comes from an inode of an earlier generation.
    pub(super) fn check(&self, node: NodeId, file: Option<OpenFile>) -> Result<()> {
        let current = self.shard(node).generation(node);
        if current.stale || file.is_some_and(|file| file.generation() != current.number) {
            Err(stale())
        } else {
            Ok(())
        }
    }

    pub(super) fn open(&self, node: NodeId, writes: bool) -> OpenFile {
        let mut shard = self.shard(node);
        if writes {
            shard.writers.entry(node).or_default().handles += 1;
        }
        OpenFile::new(shard.generation(node).number, writes)
    }

    /// Returns what was noted of the file's writing, if this was the last handle that could write.
    pub(super) fn release(&self, node: NodeId, file: OpenFile) -> Option<Writer> {
        let mut shard = file.writes().then(|| self.shard(node))?;
        let writer = shard.writers.get_mut(&node)?;
        writer.handles -= 1;
        if writer.handles == 0 { shard.writers.remove(&node) } else { None }
    }

    /// Calls `visit` if `node` is open for writing.
    pub(super) fn with_writer<T>(&self, node: NodeId, visit: impl FnOnce(&mut Writer) -> T) -> Option<T> {
        self.shard(node).writers.get_mut(&node).map(visit)
    }

    pub(super) fn writers(&self) -> Vec<NodeId> {
        self.shards.iter().flat_map(|shard| shard.lock().writers.keys().copied().collect::<Vec<_>>()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_is_cached_until_every_lookup_is_forgotten() {
        let nodes = Nodes::new();
        let [node, neighbour, foreign] = [(1, 9), (1, 10), (2, 9)].map(|(handle, n)| NodeId::new(Handle(handle), n));
        for node in [node, node, node, neighbour, foreign] {
            nodes.add_lookup(node);
        }
        assert_eq!(nodes.cached_in(Handle(1)), [node, neighbour]);
        assert!(!nodes.forget(node, 2));
        assert!(nodes.forget(node, 1));
        assert!(!nodes.forget(node, 1));
        assert_eq!(nodes.cached_in(Handle(1)), [neighbour]);
    }

    #[test]
    fn a_handle_from_before_a_renewal_stays_stale() {
        let (nodes, node) = (Nodes::new(), NodeId::new(Handle(1), 9));
        let generation = nodes.add_lookup(node);
        let old = nodes.open(node, true);
        nodes.renew(node, true);
        assert!(nodes.check(node, None).is_err());
        assert_ne!(nodes.add_lookup(node), generation);
        assert!(nodes.check(node, None).is_ok());
        assert!(nodes.check(node, Some(nodes.open(node, false))).is_ok());
        assert!(nodes.check(node, Some(old)).is_err());
    }
}
