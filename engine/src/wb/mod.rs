//! The Write Buffer tree: a map for random keys and many inserts, in under two bytes of memory a key.
//!
//! After Amur, *Storage and Aggregation for Fast Analytics Systems* (chapter 3). It is a buffer tree whose lists are
//! paged. A lookup asks the root's buffer, then each list on the path to one leaf, newest first. Keys are
//! words that the caller has hashed already. There is no log: [`WbTree::save`] gives a manifest to open it from.

mod buffer_tree;
mod image;
mod paged;
mod row;
mod storage;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

pub use buffer_tree::Shape;
pub(crate) use buffer_tree::{BufferTree, Drain, Lists};
pub use image::ImageStorage;
pub(crate) use paged::{Paged, PagedList};
pub(crate) use row::Collapse;
pub use row::Row;
pub use storage::{FileId, Storage, TemporaryStorage};

use crate::Result;
use crate::codec::{Decoder, Encode};
use paged::Probes;

/// No tree is higher, since every inner node has at least two children.
const MAX_HEIGHT: usize = 64;

type WbNode = buffer_tree::BufferNode<PagedList, 1>;
type Filtered<S, const V: usize> = Paged<S, 1, V, true>;

/// A map from 64-bit hashes to values of `V` words, not all zero. After an error it must be dropped.
pub struct WbTree<S: Storage, const V: usize> {
    tree: BufferTree<Filtered<S, V>, 1, V>,
    /// The newest row for each key among the first `indexed_rows` of the root's buffer. Lookups extend it, so that
    /// inserts alone do not pay for it.
    buffer_index: HashMap<u64, usize>,
    indexed_rows: usize,
}

/// Sizes and counters of a [`WbTree`].
#[derive(Clone, Copy, Debug, Default)]
pub struct WbStats {
    /// Rows stored, outdated ones included. A page that two leaves share counts twice.
    pub rows: u64,
    /// Memory that grows with the keys: nodes, filters and page indexes. The root's buffer is apart.
    pub index_bytes: u64,
    /// Pages that lookups have read.
    pub lookup_reads: u64,
}

impl<S: Storage, const V: usize> WbTree<S, V> {
    /// An empty tree.
    pub fn new(storage: S, shape: Shape) -> Self {
        let tree = BufferTree::new(Paged::new(storage), shape, Collapse::Newest);
        Self { tree, buffer_index: HashMap::new(), indexed_rows: 0 }
    }

    /// The tree as it was when [`save`](Self::save) returned `manifest`.
    pub fn open(storage: S, shape: Shape, manifest: &[u8]) -> Result<Self> {
        let mut opened = Self::new(storage, shape);
        let mut decoder = Decoder::new(manifest, "WB tree manifest");
        opened.tree.top = opened.decode_nodes(&mut decoder, 0, 0)?;
        decoder.finish().map(|()| opened)
    }

    /// Sets the value of a key.
    #[inline]
    pub fn insert(&mut self, key: u64, value: [u64; V]) -> Result<()> {
        if self.tree.insert(Row { key: [key], value })? {
            self.forget_buffer();
        }
        Ok(())
    }

    /// Removes a key.
    pub fn delete(&mut self, key: u64) -> Result<()> {
        self.insert(key, [0; V])
    }

    /// The value of a key.
    pub fn get(&mut self, key: u64) -> Result<Option<[u64; V]>> {
        let positions = self.tree.buffer.iter().enumerate().skip(self.indexed_rows);
        self.buffer_index.extend(positions.map(|(position, row)| (row.key[0], position)));
        self.indexed_rows = self.tree.buffer.len();
        let row = match self.buffer_index.get(&key) {
            Some(&position) => Some(self.tree.buffer[position]),
            None => self.find_in_lists([key])?,
        };
        Ok(row.filter(|row| !row.is_absent()).map(|row| row.value))
    }

    fn find_in_lists(&self, key: [u64; 1]) -> Result<Option<Row<1, V>>> {
        let probes = Probes::new(&key);
        let mut level = &self.tree.top;
        while let Some(node) = level[..level.partition_point(|node| node.low <= key)].last() {
            for list in node.lists.iter().rev() {
                if let Some(row) = self.tree.lists.find(list, &key, &probes)? {
                    return Ok(Some(row));
                }
            }
            level = &node.children;
        }
        Ok(None)
    }

    /// Collects garbage: rewrites the tree with the newest row of each key that `keep` accepts.
    pub fn retain(&mut self, mut keep: impl FnMut(u64, &[u64; V]) -> Result<bool>) -> Result<()> {
        let mut drain = self.tree.drain()?;
        self.forget_buffer();
        while let Some(rows) = self.tree.next_rows(&mut drain)? {
            for row in rows {
                if keep(row.key[0], &row.value)? {
                    self.tree.insert(row)?;
                }
            }
        }
        Ok(())
    }

    /// Stores the buffered rows, and returns a manifest that holds for as long as the present [`files`](Self::files).
    pub fn save(&mut self) -> Result<Vec<u8>> {
        self.tree.spill_root()?;
        self.forget_buffer();
        let mut manifest = Vec::new();
        Self::encode_nodes(&self.tree.top, &mut manifest);
        Ok(manifest)
    }

    /// The files that the tree refers to, in order.
    pub fn files(&self) -> Vec<FileId> {
        self.tree.lists.references.keys().copied().collect()
    }

    /// What holds the lists.
    pub fn storage(&mut self) -> &mut S {
        &mut self.tree.lists.storage
    }

    /// Sizes and counters.
    pub fn stats(&self) -> WbStats {
        let (mut rows, mut index_bytes) = (self.tree.buffer.len(), 0);
        let mut nodes: Vec<&WbNode> = self.tree.top.iter().collect();
        while let Some(node) = nodes.pop() {
            rows += node.lists.iter().map(Filtered::<S, V>::row_count).sum::<usize>();
            index_bytes += size_of::<WbNode>() + node.lists.iter().map(Filtered::<S, V>::memory_bytes).sum::<usize>();
            nodes.extend(&node.children);
        }
        index_bytes += self.tree.lists.references.len() * size_of::<(FileId, u32)>();
        WbStats { rows: rows as u64, index_bytes: index_bytes as u64, lookup_reads: self.tree.lists.lookup_reads.get() }
    }

    fn forget_buffer(&mut self) {
        self.buffer_index.clear();
        self.indexed_rows = 0;
    }

    fn encode_nodes(nodes: &[WbNode], out: &mut Vec<u8>) {
        out.put_varint(nodes.len() as u64);
        for node in nodes {
            out.put_u64(node.low[0]);
            out.put_u8(node.fast_splits);
            out.put_varint(node.lists.len() as u64);
            node.lists.iter().for_each(|list| Filtered::<S, V>::encode(list, out));
            Self::encode_nodes(&node.children, out);
        }
    }

    fn decode_nodes(&mut self, decoder: &mut Decoder<'_>, first_low: u64, depth: usize) -> Result<Vec<WbNode>> {
        decoder.require(depth < MAX_HEIGHT)?;
        let mut nodes: Vec<WbNode> = Vec::new();
        for _ in 0..decoder.varint()? {
            let (low, fast_splits) = (decoder.u64()?, decoder.u8()?);
            decoder.require(nodes.last().map_or(low == first_low, |previous| previous.low[0] < low))?;
            let lists = (0..decoder.varint()?).map(|_| self.tree.lists.decode(decoder)).collect::<Result<_>>()?;
            nodes.push(WbNode {
                low: [low],
                lists,
                children: self.decode_nodes(decoder, low, depth + 1)?,
                fast_splits,
            });
        }
        Ok(nodes)
    }
}
