//! The reference counts of shared nodes, in a tree of their own on the device.
//!
//! A node's count is the number of stored branches and catalog entries that point at it. As in Rodeh's "B-trees,
//! Shadowing, and Clones", counts are lazy: a clone raises only the root's, and a child's rises only when a shared
//! parent is copied. A node with one reference has no entry, so a tree without clones has no counts at all.
//! The nodes of this tree are never shared.

use std::sync::Arc;

use super::link::Meter;
use super::node::Link;
use super::pager::Pager;
use super::pointer::Pointer;
use super::scan::TreeScan;
use super::tree::{self, TreeEditor};
use crate::codec::{Decoder, Encode};
use crate::index::Scan;
use crate::types::BlockAddr;
use crate::{BLOCK_BYTES, Result};

#[derive(Clone)]
pub(super) struct RefCounts {
    root: Option<Link>,
    meter: Arc<Meter>,
}

impl RefCounts {
    pub(super) fn new(root: Option<Pointer>, meter: Arc<Meter>) -> Self {
        Self { root: root.map(Link::Stored), meter }
    }

    pub(super) fn root(&self) -> Option<&Link> {
        self.root.as_ref()
    }

    pub(super) fn clear(&mut self) {
        self.root = None;
    }

    pub(super) fn get(&self, pager: &Pager, node: BlockAddr) -> Result<u64> {
        let Some(root) = &self.root else { return Ok(1) };
        tree::get(pager, root, &encode_key(node))?.map_or(Ok(1), |value| decode_count(&value))
    }

    pub(super) fn set(&mut self, pager: &Pager, node: BlockAddr, count: u64) -> Result<()> {
        // Counts change in scattered places, so small nodes write the least.
        let editor = TreeEditor { pager, meter: &self.meter, node_bytes: BLOCK_BYTES };
        if count > 1 {
            let mut value = Vec::new();
            value.put_varint(count);
            editor.set(self.root.get_or_insert_with(|| editor.empty_tree()), &encode_key(node), Some(&value))?;
        } else if let Some(root) = &mut self.root {
            editor.set(root, &encode_key(node), None)?;
        }
        Ok(())
    }

    pub(super) fn for_each(&self, pager: &Pager, mut visit: impl FnMut(BlockAddr, u64)) -> Result<()> {
        let Some(root) = &self.root else { return Ok(()) };
        let mut scan = TreeScan::new(pager, root, &[], &[u8::MAX]);
        while let Some((key, value)) = scan.next()? {
            visit(BlockAddr(Decoder::new(key, "reference count").ordered()?), decode_count(value)?);
        }
        Ok(())
    }
}

fn encode_key(node: BlockAddr) -> Vec<u8> {
    let mut key = Vec::new();
    key.put_ordered(node.0);
    key
}

fn decode_count(value: &[u8]) -> Result<u64> {
    let mut decoder = Decoder::new(value, "reference count");
    let count = decoder.varint()?;
    // The upper bound keeps sums of counts from overflowing.
    decoder.require((2..1 << 62).contains(&count))?;
    decoder.finish().map(|()| count)
}
