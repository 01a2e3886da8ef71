//! The write buffer, or memtable.
//!
//! A version's first write after a clone or a checkpoint opens a *layer*: a radix tree of changes, under a new tag, on
//! top of the tag that the version had.
//!
//! Many clones between two checkpoints would make a tall stack of layers. So a layer on top of another of the same
//! checkpoint also keeps a *combined* tree, which starts as a snapshot of the lower one's. A query thus reads one tree
//! for each checkpoint that has not been written yet.

use std::mem;
use std::ops::Deref;
use std::sync::Arc;

use super::entry::weight;
use super::ids::Tag;
use crate::BLOCK_BYTES;
use crate::index::Buffered;
use crate::part::{Iter, MAX_BASES, Part};

/// Values by key. `None` is a tombstone.
pub(super) type Changes = Part<Option<Value>>;

/// The fixed cost of a layer: itself, its tag, and the first chunks of its trees.
const LAYER_BYTES: usize = 1024;
/// About the nodes that a write copies from a tree that it shares.
const PATH_BYTES: usize = 1024;

/// A value, left in the batch that brought it. That makes one allocation for a transaction, and not one for each key.
#[derive(Clone)]
pub(super) struct Value {
    batch: Arc<[u8]>,
    start: u32,
    length: u32,
}

impl Value {
    /// `value` is a part of `original`, and `batch` is a copy of that.
    #[inline]
    pub(super) fn within(batch: &Arc<[u8]>, original: &[u8], value: &[u8]) -> Self {
        let start = value.as_ptr().addr() - original.as_ptr().addr();
        Self { batch: batch.clone(), start: start as u32, length: value.len() as u32 }
    }
}

impl Deref for Value {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.batch[self.start as usize..][..self.length as usize]
    }
}

pub(super) struct Layer {
    /// What was written under its own tag.
    pub(super) own: Changes,
    /// That, laid over the layers of the same checkpoint beneath it, if there are any.
    combined: Option<Changes>,
    pub(super) below: Option<Tag>,
    /// The first tag below it that is not a layer of the same checkpoint.
    pub(super) bottom: Option<Tag>,
    /// The number of the checkpoint that will write it.
    pub(super) generation: u64,
    /// The weight of `own`.
    pub(super) size: u64,
    /// How often the combined tree has been forked on the way to this layer. After [`MAX_BASES`] forks the radix tree
    /// is copied and no longer shared, which costs more memory.
    branches: usize,
    is_covered: bool,
}

impl Layer {
    /// A layer on `below`, which is the tag of `parent` if it is in the buffer.
    pub(super) fn new(generation: u64, below: Option<Tag>, parent: Option<&mut Self>) -> Self {
        let mut parent = parent.filter(|parent| parent.generation == generation);
        let branches = parent
            .as_mut()
            .map_or(0, |parent| parent.branches + usize::from(mem::replace(&mut parent.is_covered, true)));
        let parent = parent.as_deref();
        Self {
            own: Changes::new(),
            combined: parent.map(|parent| parent.view().clone()),
            below,
            bottom: parent.map_or(below, |parent| parent.bottom),
            generation,
            size: 0,
            branches,
            is_covered: false,
        }
    }

    /// All that it sees above `bottom`.
    pub(super) fn view(&self) -> &Changes {
        self.combined.as_ref().unwrap_or(&self.own)
    }

    /// Sets a value or a tombstone.
    pub(super) fn write(&mut self, key: &[u8], value: Option<Value>) {
        self.size += weight(key.len(), value.as_ref().map_or(0, |value| value.len()));
        if let Some(combined) = &mut self.combined {
            combined.insert(key, value.clone());
        }
        let old = self.own.insert(key, value);
        self.discount(key, old);
    }

    /// Takes out a key that nothing beneath has an entry for.
    pub(super) fn erase(&mut self, key: &[u8]) {
        if let Some(combined) = &mut self.combined {
            combined.remove(key);
        }
        let old = self.own.remove(key);
        self.discount(key, old);
    }

    fn discount(&mut self, key: &[u8], old: Option<Option<Value>>) {
        self.size -= old.map_or(0, |old| weight(key.len(), old.map_or(0, |value| value.len())));
    }

    /// Its cost, not counting the batches that hold its values.
    pub(super) fn cost(&self) -> Buffered {
        let limit = if self.branches > MAX_BASES { usize::MAX } else { self.own.len() * PATH_BYTES };
        let copied = self.combined.as_ref().map_or(0, |combined| combined.memory_bytes().min(limit));
        // Padding and parity take two blocks at most, and only an array too large for the catalog has any.
        let padding = (12 * self.size).min(2 * BLOCK_BYTES as u64);
        Buffered {
            memory_bytes: LAYER_BYTES + self.own.memory_bytes() + copied,
            device_bytes: self.size + self.size / 4 + padding,
        }
    }
}

/// A position in a layer's changes.
pub(super) struct BufferCursor<'a> {
    rest: Iter<'a, Option<Value>>,
    /// The key, and the value unless it is a tombstone.
    pub(super) entry: Option<(&'a [u8], Option<&'a [u8]>)>,
}

impl<'a> BufferCursor<'a> {
    pub(super) fn new(changes: &'a Changes, start: &[u8]) -> Self {
        let mut cursor = Self { rest: changes.range_from(start), entry: None };
        cursor.advance();
        cursor
    }

    #[inline]
    pub(super) fn advance(&mut self) {
        self.entry = self.rest.next().map(|(key, value)| (key, value.as_deref()));
    }
}
