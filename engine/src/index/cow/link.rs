//! How a parent refers to a child: by its place on the device, or in memory until a checkpoint has written it.
//!
//! A pending node is shared through its `Arc` by the versions, readers and checkpoint that see it, so a version owns
//! a node exactly when it holds the only `Arc`, and then changes it in place. A checkpoint gives the node a home and
//! then takes its contents away, which frees the memory without touching anything that links to it.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;

use super::node::Node;
use super::pager::Pager;
use crate::codec::{Decoder, Encode};
use crate::index::Buffered;
use crate::store::Placement;
use crate::types::BlockAddr;
use crate::{BLOCK_BYTES, Error, Result};

/// Bounds every recursion over a tree.
const LEVEL_LIMIT: u8 = 48;
/// Far above the largest node, whose children may all lie in single blocks.
const NODE_BLOCK_LIMIT: u64 = 256;

/// A node on the device.
#[derive(Clone)]
pub(super) struct Pointer {
    /// Known here so that a leaf can be freed without being read.
    pub(super) level: u8,
    pub(super) checksum: u64,
    pub(super) placement: Placement,
}

impl Pointer {
    pub(super) fn decode(bytes: &[u8]) -> Result<Self> {
        let mut decoder = Decoder::new(bytes, "B-tree pointer");
        let pointer =
            Self { level: decoder.u8()?, checksum: decoder.u64()?, placement: Placement::decode(&mut decoder)? };
        decoder.require(pointer.level < LEVEL_LIMIT && (1..=NODE_BLOCK_LIMIT).contains(&pointer.placement.blocks()))?;
        decoder.finish().map(|()| pointer)
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(24);
        bytes.put_u8(self.level);
        bytes.put_u64(self.checksum);
        self.placement.encode(&mut bytes);
        bytes
    }

    /// The first block, which names the node.
    pub(super) fn address(&self) -> BlockAddr {
        self.placement.0.first().map_or_else(BlockAddr::default, |extent| extent.start)
    }

    pub(super) fn damaged(&self, fault: &str) -> Error {
        Error::damaged(format!("B-tree node at block {}: {fault}", self.address().0))
    }
}

/// Adds up what a set of pending nodes costs.
#[derive(Default)]
pub(super) struct Meter {
    memory_bytes: AtomicUsize,
    device_bytes: AtomicUsize,
}

impl Meter {
    pub(super) fn add_to(&self, total: &mut Buffered) {
        total.memory_bytes += self.memory_bytes.load(Ordering::Relaxed);
        total.device_bytes += self.device_bytes.load(Ordering::Relaxed) as u64;
    }
}

/// One node's share of a [`Meter`].
struct Charge {
    meter: Arc<Meter>,
    memory_bytes: usize,
    device_bytes: usize,
}

impl Charge {
    fn cover(&mut self, node: &Node) {
        let blocks = node.encoded_bytes().div_ceil(BLOCK_BYTES);
        // Scattered blocks lengthen the parent's pointer, and a copied branch may add a count for every child.
        let spill_bytes = if node.is_leaf() { 0 } else { 2 * node.encoded_bytes() + BLOCK_BYTES };
        self.set(node.memory_bytes() + size_of::<Pending>(), blocks * (BLOCK_BYTES + 16) + spill_bytes);
    }

    fn set(&mut self, memory_bytes: usize, device_bytes: usize) {
        for (total, share, new) in [
            (&self.meter.memory_bytes, &mut self.memory_bytes, memory_bytes),
            (&self.meter.device_bytes, &mut self.device_bytes, device_bytes),
        ] {
            if *share != new {
                total.fetch_add(new.wrapping_sub(*share), Ordering::Relaxed);
                *share = new;
            }
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0, 0);
    }
}

/// A node that was made in memory. It has its contents, a home, or both.
pub(super) struct Pending {
    contents: RwLock<Option<(Arc<Node>, Charge)>>,
    home: OnceLock<Pointer>,
}

impl Pending {
    pub(super) fn home(&self) -> Option<&Pointer> {
        self.home.get()
    }

    pub(super) fn set_home(&self, home: Pointer) -> &Pointer {
        self.home.get_or_init(|| home)
    }

    /// Lets go of the contents, once they can be read from the home.
    pub(super) fn evict(&self) {
        let _contents = self.contents.write().take();
    }
}

#[derive(Clone)]
pub(super) enum Link {
    Stored(Pointer),
    Pending(Arc<Pending>),
}

/// Where a node's contents are now.
pub(super) enum Location<'a> {
    Memory(Arc<Node>),
    Device(&'a Pointer),
}

impl Link {
    pub(super) fn new(node: Node, meter: &Arc<Meter>) -> Self {
        let mut charge = Charge { meter: Arc::clone(meter), memory_bytes: 0, device_bytes: 0 };
        charge.cover(&node);
        Self::Pending(Arc::new(Pending {
            contents: RwLock::new(Some((Arc::new(node), charge))),
            home: OnceLock::new(),
        }))
    }

    pub(super) fn locate(&self) -> Location<'_> {
        match self {
            Self::Stored(pointer) => Location::Device(pointer),
            Self::Pending(pending) => match &*pending.contents.read() {
                Some((node, _)) => Location::Memory(Arc::clone(node)),
                // Eviction follows the home, so this never waits.
                None => Location::Device(pending.home.wait()),
            },
        }
    }

    /// Changes the node: in place if this link owns it, and otherwise in a copy that it then owns.
    pub(super) fn edit<T>(
        &mut self,
        pager: &Pager,
        meter: &Arc<Meter>,
        change: impl FnOnce(&mut Node) -> Result<T>,
    ) -> Result<T> {
        loop {
            if let Self::Pending(pending) = self
                && let Some(Pending { contents, home }) = Arc::get_mut(pending)
                && home.get().is_none()
                && let Some((node, charge)) = contents.get_mut()
            {
                let node = Arc::make_mut(node);
                let outcome = change(node);
                charge.cover(node);
                return outcome;
            }
            *self = Self::new(Arc::unwrap_or_clone(pager.follow(self)?), meter);
        }
    }
}
