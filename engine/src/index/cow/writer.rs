//! Writes pending nodes, children before parents, in large batches.
//!
//! A node takes only the blocks that its entries fill. Nodes that land side by side go out as one request.

use std::collections::HashMap;
use std::sync::Arc;

use super::link::{Location, Pending};
use super::node::{Link, Node};
use super::pager::Pager;
use super::pointer::Pointer;
use crate::device::AlignedBuf;
use crate::store::{Checkpoint, Placement, Purpose};
use crate::types::{BlockAddr, Extent, checksum};
use crate::{BLOCK_BYTES, Result};

const BATCH_BYTES: usize = 4 << 20;

/// How many references each node gained, apart from the first one to a new node.
pub(super) type Gains = HashMap<BlockAddr, u64>;

pub(super) struct NodeWriter<'a, 'c> {
    pager: &'a Pager,
    checkpoint: &'a mut Checkpoint<'c>,
    gains: Gains,
    written_blocks: u64,
    /// The batch being gathered: its bytes, where they go, and whose they are.
    bytes: Vec<u8>,
    extents: Vec<Extent>,
    nodes: Vec<Arc<Pending<Node>>>,
}

impl<'a, 'c> NodeWriter<'a, 'c> {
    pub(super) fn new(pager: &'a Pager, checkpoint: &'a mut Checkpoint<'c>) -> Self {
        let (bytes, extents, nodes) = Default::default();
        Self { pager, checkpoint, gains: Gains::default(), written_blocks: 0, bytes, extents, nodes }
    }

    /// Makes one new reference on the device to `link`, after writing whatever is pending below it.
    pub(super) fn refer(&mut self, link: &Link) -> Result<Pointer> {
        let pointer = match link {
            Link::Stored(pointer) => pointer,
            Link::Pending(pending) => match (pending.home(), link.locate()) {
                (Some(home), _) | (None, Location::Device(home)) => home,
                (None, Location::Memory(node)) => return self.write(pending, &node),
            },
        };
        *self.gains.entry(pointer.address()).or_default() += 1;
        Ok(pointer.clone())
    }

    /// Returns the references gained, and how many blocks were written.
    pub(super) fn finish(mut self) -> Result<(Gains, u64)> {
        self.flush()?;
        Ok((self.gains, self.written_blocks))
    }

    fn write(&mut self, pending: &Arc<Pending<Node>>, node: &Node) -> Result<Pointer> {
        if !node.is_leaf() {
            for index in 0..node.len() {
                self.refer(&node.child(index)?)?;
            }
        }
        let start = self.bytes.len();
        node.encode(&mut self.bytes);
        self.bytes.resize(self.bytes.len().next_multiple_of(BLOCK_BYTES), 0);
        let encoded = &self.bytes[start..];
        let placement = self.pager.store.allocate((encoded.len() / BLOCK_BYTES) as u64, Purpose::Checkpoint)?;
        self.written_blocks += placement.blocks();
        for &extent in &placement.0 {
            self.checkpoint.claim(extent);
            match self.extents.last_mut() {
                Some(last) if last.end() == extent.start => last.blocks += extent.blocks,
                _ => self.extents.push(extent),
            }
        }
        let pointer = pending.set_home(Pointer { level: node.level(), checksum: checksum(encoded), placement }).clone();
        // Decoding also keeps a node that could not be read back from ever reaching the device.
        self.pager.remember(&pointer, Node::decode(encoded)?);
        self.nodes.push(Arc::clone(pending));
        if self.bytes.len() >= BATCH_BYTES {
            self.flush()?;
        }
        Ok(pointer)
    }

    fn flush(&mut self) -> Result<()> {
        if !self.bytes.is_empty() {
            let placement = Placement(self.extents.drain(..).collect());
            self.pager.store.write(&[(&placement, &AlignedBuf::padded(&self.bytes))])?;
            self.bytes.clear();
        }
        self.nodes.drain(..).for_each(|pending| pending.evict());
        Ok(())
    }
}
