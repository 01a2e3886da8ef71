//! One node of a tree: a sorted list of entries.
//!
//! A leaf's entries are keys and their values. A branch's entry is the lowest key that a child may hold, and a
//! [`Pointer`] to that child. So a branch's first key is its own lower bound, and nodes of both kinds are split by
//! cutting the list and merged by concatenating two.
//!
//! Keys and values lie in one buffer and are found through an array of slots, so that a node is read or copied without
//! an allocation for each entry.

use std::sync::Arc;

use super::link::{Contents, LinkTo, Pending};
use super::pointer::Pointer;
use crate::codec::{Decoder, Encode, shared_bytes};
use crate::index::{Buffered, INDEX_KEY_LIMIT, INDEX_VALUE_LIMIT};
use crate::{BLOCK_BYTES, Result};

/// The level, and the count of entries.
const HEADER_BYTES: usize = 5;
/// Stands for the pointer to a child that was never written, so that its parent's size is about right.
const UNWRITTEN_POINTER: [u8; 16] = [0; 16];

pub(super) type Link = LinkTo<Node>;

#[derive(Clone, Copy)]
struct Slot {
    key_offset: u32,
    value_offset: u32,
    key_bytes: u16,
    value_bytes: u16,
}

impl Slot {
    fn encoded_bytes(self) -> usize {
        let field = |length: u16| usize::from(length) + if length < 0x80 { 1 } else { 2 };
        field(self.key_bytes) + field(self.value_bytes)
    }
}

/// The keys that a node may hold: from `low`, and below `high` if there is one.
#[derive(Clone, Copy, Default)]
pub(super) struct Bounds<'a> {
    pub(super) low: &'a [u8],
    pub(super) high: Option<&'a [u8]>,
}

#[derive(Clone)]
pub(super) struct Node {
    /// Zero for a leaf.
    level: u8,
    heap: Vec<u8>,
    slots: Vec<Slot>,
    /// In a branch, one for each slot. Where it is set, the slot's pointer is out of date.
    pending: Vec<Option<Arc<Pending<Node>>>>,
    encoded_bytes: usize,
    /// Where the next entry lands if keys arrive in ascending order.
    next_in_run: usize,
    /// How many entries in a row have landed there.
    run_length: u8,
}

impl Node {
    pub(super) fn new(level: u8) -> Self {
        Self {
            level,
            heap: Vec::new(),
            slots: Vec::new(),
            pending: Vec::new(),
            encoded_bytes: HEADER_BYTES,
            next_in_run: 0,
            run_length: 0,
        }
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self> {
        let mut decoder = Decoder::new(bytes, "B-tree node");
        let mut node = Self::new(decoder.u8()?);
        let count = decoder.u32()? as usize;
        decoder.require(count <= bytes.len() / 2 && (node.is_leaf() || count > 0))?;
        node.slots.reserve_exact(count);
        let mut previous: Option<&[u8]> = node.is_leaf().then_some(&[]);
        for _ in 0..count {
            let key = decoder.bytes()?;
            let key_offset = (bytes.len() - decoder.rest().len() - key.len()) as u32;
            let value = decoder.bytes()?;
            let value_offset = (bytes.len() - decoder.rest().len() - value.len()) as u32;
            decoder
                .require(key.len() <= INDEX_KEY_LIMIT && value.len() <= INDEX_VALUE_LIMIT && previous < Some(key))?;
            previous = Some(key);
            let slot = Slot { key_offset, value_offset, key_bytes: key.len() as u16, value_bytes: value.len() as u16 };
            node.encoded_bytes += slot.encoded_bytes();
            node.slots.push(slot);
        }
        node.heap = bytes[..bytes.len() - decoder.rest().len()].to_vec();
        if !node.is_leaf() {
            node.pending.resize(count, None);
        }
        Ok(node)
    }

    /// Every pending child must have been given a home.
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_u8(self.level);
        out.put_u32(self.len() as u32);
        for index in 0..self.len() {
            out.put_bytes(self.key(index));
            match self.pending_child(index).and_then(|child| child.home()) {
                Some(home) => out.put_bytes(&home.encode()),
                None => out.put_bytes(self.value(index)),
            }
        }
    }

    pub(super) fn level(&self) -> u8 {
        self.level
    }

    pub(super) fn is_leaf(&self) -> bool {
        self.level == 0
    }

    pub(super) fn len(&self) -> usize {
        self.slots.len()
    }

    /// Exact, but for the pointers to pending children.
    pub(super) fn encoded_bytes(&self) -> usize {
        self.encoded_bytes
    }

    pub(super) fn memory_bytes(&self) -> usize {
        size_of::<Self>()
            + self.heap.capacity()
            + self.slots.capacity() * size_of::<Slot>()
            + self.pending.capacity() * size_of::<Option<Arc<Pending<Node>>>>()
    }

    fn key_of(&self, slot: &Slot) -> &[u8] {
        &self.heap[slot.key_offset as usize..][..usize::from(slot.key_bytes)]
    }

    pub(super) fn key(&self, index: usize) -> &[u8] {
        self.key_of(&self.slots[index])
    }

    pub(super) fn value(&self, index: usize) -> &[u8] {
        let slot = self.slots[index];
        &self.heap[slot.value_offset as usize..][..usize::from(slot.value_bytes)]
    }

    /// Where `key` is, or else where it would go.
    pub(super) fn search(&self, key: &[u8]) -> Result<usize, usize> {
        self.slots.binary_search_by(|slot| self.key_of(slot).cmp(key))
    }

    pub(super) fn fits(&self, bounds: Bounds<'_>) -> bool {
        let Some(last) = self.slots.last() else { return true };
        let starts_well = if self.is_leaf() { self.key(0) >= bounds.low } else { self.key(0) == bounds.low };
        starts_well && bounds.high.is_none_or(|high| self.key_of(last) < high)
    }

    /// The child that would hold `key`.
    pub(super) fn child_index(&self, key: &[u8]) -> usize {
        self.search(key).unwrap_or_else(|index| index.saturating_sub(1))
    }

    pub(super) fn child_bounds<'a>(&'a self, index: usize, own: Bounds<'a>) -> Bounds<'a> {
        Bounds { low: self.key(index), high: self.slots.get(index + 1).map(|slot| self.key_of(slot)).or(own.high) }
    }

    fn pending_child(&self, index: usize) -> Option<&Arc<Pending<Node>>> {
        self.pending.get(index)?.as_ref()
    }

    pub(super) fn child(&self, index: usize) -> Result<Link> {
        match self.pending_child(index) {
            Some(child) => Ok(Link::Pending(Arc::clone(child))),
            None => self.stored_child(index).map(Link::Stored),
        }
    }

    fn stored_child(&self, index: usize) -> Result<Pointer> {
        let pointer = Pointer::decode(self.value(index))?;
        Decoder::new(&[], "B-tree branch").require(pointer.level + 1 == self.level)?;
        Ok(pointer)
    }

    /// The children of a node that came from the device. A leaf has none.
    pub(super) fn stored_children(&self) -> Result<Vec<Pointer>> {
        (0..self.pending.len()).map(|index| self.stored_child(index)).collect()
    }

    /// Lends out a child without adding an owner to it, so that it can be changed in place.
    pub(super) fn with_child<T>(&mut self, index: usize, action: impl FnOnce(&mut Link) -> Result<T>) -> Result<T> {
        let mut child = match self.pending[index].take() {
            Some(child) => Link::Pending(child),
            None => Link::Stored(self.stored_child(index)?),
        };
        let outcome = action(&mut child);
        if let Link::Pending(child) = child {
            self.pending[index] = Some(child);
        }
        outcome
    }

    pub(super) fn insert_child(&mut self, index: usize, low: &[u8], child: Link) {
        match child {
            Link::Stored(pointer) => self.insert(index, low, &pointer.encode()),
            Link::Pending(child) => {
                self.insert(index, low, &UNWRITTEN_POINTER);
                self.pending[index] = Some(child);
            }
        }
    }

    pub(super) fn insert(&mut self, index: usize, key: &[u8], value: &[u8]) {
        self.make_room(key.len() + value.len());
        let key_offset = self.heap.len() as u32;
        let value_offset = key_offset + key.len() as u32;
        let slot = Slot { key_offset, value_offset, key_bytes: key.len() as u16, value_bytes: value.len() as u16 };
        self.heap.extend_from_slice(key);
        self.heap.extend_from_slice(value);
        self.slots.insert(index, slot);
        if !self.is_leaf() {
            self.pending.insert(index, None);
        }
        self.encoded_bytes += slot.encoded_bytes();
        self.run_length = if index == self.next_in_run { self.run_length.saturating_add(1) } else { 0 };
        self.next_in_run = index + 1;
    }

    pub(super) fn replace(&mut self, index: usize, key: &[u8], value: &[u8]) {
        let slot = self.slots[index];
        if usize::from(slot.value_bytes) == value.len() {
            self.heap[slot.value_offset as usize..][..value.len()].copy_from_slice(value);
        } else {
            self.remove(index);
            self.insert(index, key, value);
        }
    }

    pub(super) fn remove(&mut self, index: usize) {
        self.encoded_bytes -= self.slots.remove(index).encoded_bytes();
        if !self.is_leaf() {
            self.pending.remove(index);
        }
    }

    /// Grows the heap by an eighth and not by doubling, since the write buffer pays for its capacity.
    fn make_room(&mut self, extra_bytes: usize) {
        if self.heap.capacity() - self.heap.len() >= extra_bytes {
            return;
        }
        let headroom_bytes = extra_bytes + self.encoded_bytes / 8;
        if self.heap.len() <= self.encoded_bytes {
            self.heap.reserve_exact(headroom_bytes);
        } else {
            self.compact(headroom_bytes);
        }
    }

    /// Leaves behind the bytes of entries that are gone.
    fn compact(&mut self, headroom_bytes: usize) {
        let mut heap = Vec::with_capacity(self.encoded_bytes + headroom_bytes);
        for slot in &mut self.slots {
            for (offset, length) in [(&mut slot.key_offset, slot.key_bytes), (&mut slot.value_offset, slot.value_bytes)]
            {
                let field = &self.heap[*offset as usize..][..usize::from(length)];
                *offset = heap.len() as u32;
                heap.extend_from_slice(field);
            }
        }
        self.heap = heap;
    }

    /// Adds the entries of `other` from `first` on, which all come after this node's.
    pub(super) fn append(&mut self, other: &Self, first: usize) {
        self.make_room(other.slots[first..].iter().map(|slot| slot.encoded_bytes()).sum());
        for index in first..other.len() {
            match other.pending_child(index) {
                Some(child) => self.insert_child(self.len(), other.key(index), Link::Pending(Arc::clone(child))),
                None => self.insert(self.len(), other.key(index), other.value(index)),
            }
        }
        self.run_length = 0;
    }

    /// A branch keeps two children, or a tree of long keys could grow without end.
    fn fewest_entries(&self) -> usize {
        if self.is_leaf() { 1 } else { 2 }
    }

    pub(super) fn can_split(&self) -> bool {
        self.len() >= 2 * self.fewest_entries()
    }

    /// Moves the upper part into a new node, and returns it with its lower bound.
    pub(super) fn split(&mut self) -> (Vec<u8>, Self) {
        let cut = self.split_point();
        let mut right = Self::new(self.level);
        right.append(self, cut);
        let low = if self.is_leaf() { separator(self.key(cut - 1), self.key(cut)) } else { self.key(cut) }.to_vec();
        self.encoded_bytes -= self.slots.drain(cut..).map(Slot::encoded_bytes).sum::<usize>();
        self.pending.truncate(cut);
        self.run_length = 0;
        self.compact(0);
        (low, right)
    }

    /// Where to split: in the middle by bytes, or further right if keys are arriving in ascending order there. Such a
    /// run never comes back to fill the left node, so that is left full.
    fn split_point(&self) -> usize {
        let mut left_bytes = 0;
        let in_left_half = |slot: &&Slot| {
            left_bytes += slot.encoded_bytes();
            left_bytes - slot.encoded_bytes() / 2 <= self.encoded_bytes / 2
        };
        let middle = self.slots.iter().take_while(in_left_half).count();
        let cut = if self.run_length >= 2 { middle.max(self.next_in_run) } else { middle };
        cut.clamp(self.fewest_entries(), self.len() - self.fewest_entries())
    }
}

impl Contents for Node {
    fn cost(&self) -> Buffered {
        let blocks = self.encoded_bytes.div_ceil(BLOCK_BYTES);
        // Scattered blocks lengthen the parent's pointer, and a copied branch may add a count for every child.
        let spill_bytes = if self.is_leaf() { 0 } else { 2 * self.encoded_bytes + BLOCK_BYTES };
        Buffered { memory_bytes: self.memory_bytes(), device_bytes: (blocks * (BLOCK_BYTES + 16) + spill_bytes) as u64 }
    }
}

/// The shortest prefix of `right` that is above `left`.
fn separator<'a>(left: &[u8], right: &'a [u8]) -> &'a [u8] {
    right.get(..=shared_bytes(left, right)).unwrap_or(right)
}
