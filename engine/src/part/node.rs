//! The layout of leaves and of the four kinds of inner node, and what can be done within one node.
//!
//! A leaf holds its whole key. An inner node holds the `depth` of the key byte that it branches on, and every key
//! below it shares the bytes before that. Paths are compressed: a node has at least two entries, and may lie any number
//! of bytes below its parent. Since nothing in a node is relative to its parent, a node is never touched when another
//! is put in or taken out above it.
//!
//! Slot 0 of a node holds the leaf whose key ends at the node, if there is one. The children follow in key order.

#![allow(unsafe_code)]

use std::mem::offset_of;
use std::{ptr, slice};

use super::pool::cell_bytes;
use super::search::{find_in_4, find_in_16, prefetch};

/// Nodes start on a cache line, which leaves six bits of a link free for tags.
pub(super) const NODE_ALIGN: usize = 64;
/// How many bytes of its path a node remembers. A longer compressed path is read from a leaf.
pub(super) const TAIL_BYTES: usize = 10;
/// The slot for the key that ends at a node.
pub(super) const END_SLOT: usize = 0;

/// Counts a tree's revisions, from 1. The first word of each node and leaf is the generation that made it.
pub(super) type Generation = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Node4,
    Node16,
    Node48,
    Node256,
}

impl Kind {
    #[inline]
    pub(super) fn bytes(self) -> usize {
        let sizes = [size_of::<Node4>(), size_of::<Node16>(), size_of::<Node48>(), size_of::<Node256>()];
        cell_bytes(sizes[self as usize], NODE_ALIGN)
    }

    /// The kind that a node with `count` children must become to take one more.
    #[inline]
    pub(super) fn grown(self, count: usize) -> Option<Self> {
        match (self, count) {
            (Self::Node4, 4) => Some(Self::Node16),
            (Self::Node16, 16) => Some(Self::Node48),
            (Self::Node48, 48) => Some(Self::Node256),
            _ => None,
        }
    }

    /// The kind that a node left with `count` children should become. The margins keep a node from changing kind at
    /// every step when one key comes and goes.
    pub(super) fn shrunk(self, count: usize) -> Option<Self> {
        match (self, count) {
            (Self::Node16, ..=3) => Some(Self::Node4),
            (Self::Node48, ..=12) => Some(Self::Node16),
            (Self::Node256, ..=40) => Some(Self::Node48),
            _ => None,
        }
    }
}

#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Header {
    pub(super) birth: Generation,
    pub(super) depth: u32,
    /// Children, without the end slot.
    pub(super) count: u16,
    /// The bytes of the path just before `depth`, aligned to the right.
    pub(super) tail: [u8; TAIL_BYTES],
}

#[repr(C)]
struct InnerNode<const KEYS: usize, const SLOTS: usize> {
    header: Header,
    keys: [u8; KEYS],
    slots: [Link; SLOTS],
}

/// `keys` is sorted, and `keys[i]` leads to slot `i + 1`.
type Node4 = InnerNode<4, 5>;
/// As [`Node4`].
type Node16 = InnerNode<16, 17>;
/// `keys[byte]` is the slot for `byte`, or 0.
type Node48 = InnerNode<256, 49>;
/// `byte` leads to slot `byte + 1`, which may be null.
type Node256 = InnerNode<0, 257>;

const _: () = assert!(size_of::<Node4>() <= NODE_ALIGN);

/// The key follows the value directly.
#[repr(C)]
pub(super) struct Leaf<V> {
    pub(super) birth: Generation,
    pub(super) key_bytes: u32,
    pub(super) value: V,
}

impl<V> Leaf<V> {
    pub(super) const ALIGN: usize = if align_of::<V>() > 8 { align_of::<V>() } else { 8 };
    pub(super) const KEY_OFFSET: usize = offset_of!(Self, value) + size_of::<V>();

    #[inline]
    pub(super) fn bytes(key_bytes: usize) -> usize {
        cell_bytes(Self::KEY_OFFSET + key_bytes, Self::ALIGN)
    }
}

/// Null, the address of a leaf, or the tagged address of a node.
///
/// Bit 0 marks a node, bits 1 and 2 give its kind, and bits 3 to 5 its depth, capped. With these a lookup reads only
/// one cache line of a Node256 near the root, and not its header first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub(super) struct Link(*mut u8);

const DEPTH_CAP: usize = 7;

impl Link {
    pub(super) const NULL: Self = Self(ptr::null_mut());

    #[inline]
    pub(super) fn to_leaf(cell: *mut u8) -> Self {
        Self(cell)
    }

    #[inline]
    pub(super) fn to_node(cell: *mut u8, kind: Kind, depth: usize) -> Self {
        Self(cell.map_addr(|address| address | 1 | (kind as usize) << 1 | depth.min(DEPTH_CAP) << 3))
    }

    #[inline]
    pub(super) fn is_null(self) -> bool {
        self.0.is_null()
    }

    #[inline]
    pub(super) fn is_node(self) -> bool {
        self.0.addr() & 1 == 1
    }

    #[inline]
    pub(super) fn kind(self) -> Kind {
        match self.0.addr() >> 1 & 3 {
            0 => Kind::Node4,
            1 => Kind::Node16,
            2 => Kind::Node48,
            _ => Kind::Node256,
        }
    }

    #[inline]
    pub(super) fn leaf_cell<V>(self) -> *mut Leaf<V> {
        self.0.cast()
    }

    #[inline]
    pub(super) fn node_cell(self) -> *mut u8 {
        self.0.map_addr(|address| address & !(NODE_ALIGN - 1))
    }

    #[inline]
    pub(super) fn prefetch(self) {
        prefetch(self.0);
    }

    /// # Safety
    /// The link is to a live node or leaf.
    #[inline]
    pub(super) unsafe fn birth(self) -> Generation {
        // SAFETY: both start with their generation.
        unsafe { if self.is_node() { self.node_cell() } else { self.0 }.cast::<Generation>().read() }
    }

    /// # Safety
    /// The link is to a leaf of `V` that lives, unchanged, for `'a`.
    #[inline]
    pub(super) unsafe fn entry<'a, V>(self) -> (&'a [u8], &'a V) {
        let leaf = self.leaf_cell::<V>();
        // SAFETY: the leaf's cell holds its value, then `key_bytes` of key.
        unsafe {
            (slice::from_raw_parts(self.0.add(Leaf::<V>::KEY_OFFSET), (*leaf).key_bytes as usize), &(*leaf).value)
        }
    }

    /// # Safety
    /// The link is to a live node.
    #[inline]
    pub(super) unsafe fn depth(self) -> usize {
        match self.0.addr() >> 3 & DEPTH_CAP {
            // SAFETY: every node starts with a header.
            DEPTH_CAP => unsafe { (*self.node_cell().cast::<Header>()).depth as usize },
            depth => depth,
        }
    }

    /// The slot that `key` leads to, which may hold null. The bytes that the path skips are not compared.
    ///
    /// # Safety
    /// The link is to a live node.
    #[inline(always)]
    pub(super) unsafe fn slot_for(self, key: &[u8]) -> Option<*mut Link> {
        let cell = self.node_cell();
        // SAFETY: the tag names the node's layout, and each search gives a slot within that layout.
        unsafe {
            let Some(&byte) = key.get(self.depth()) else {
                return Some(self.parts().1.cast::<Link>().add(END_SLOT));
            };
            // Tests of single bits, which the compiler does not turn into a jump table, as it would a `match`.
            let (indexed, larger) = (self.0.addr() & 4 != 0, self.0.addr() & 2 != 0);
            let (slots, slot): (*mut Link, _) = if indexed && larger {
                ((&raw mut (*cell.cast::<Node256>()).slots).cast(), usize::from(byte) + 1)
            } else if indexed {
                let node = cell.cast::<Node48>();
                match (*node).keys[usize::from(byte)] {
                    0 => return None,
                    slot => ((&raw mut (*node).slots).cast(), usize::from(slot)),
                }
            } else if larger {
                let node = cell.cast::<Node16>();
                ((&raw mut (*node).slots).cast(), find_in_16(&(*node).keys, (*node).header.count.into(), byte)? + 1)
            } else {
                let node = cell.cast::<Node4>();
                ((&raw mut (*node).slots).cast(), find_in_4(&(*node).keys, (*node).header.count.into(), byte)? + 1)
            };
            Some(slots.add(slot))
        }
    }

    /// Where a node's keys and slots are.
    #[inline]
    fn parts(self) -> (*mut [u8], *mut [Link]) {
        const fn shape<const KEYS: usize, const SLOTS: usize>(_: *const InnerNode<KEYS, SLOTS>) -> [usize; 3] {
            [KEYS, offset_of!(InnerNode<KEYS, SLOTS>, slots), SLOTS]
        }
        static SHAPES: [[usize; 3]; 4] = [
            shape(ptr::null::<Node4>()),
            shape(ptr::null::<Node16>()),
            shape(ptr::null::<Node48>()),
            shape(ptr::null::<Node256>()),
        ];
        let ([keys, slots_offset, slots], cell) = (SHAPES[self.kind() as usize], self.node_cell());
        (
            ptr::slice_from_raw_parts_mut(cell.wrapping_add(size_of::<Header>()), keys),
            ptr::slice_from_raw_parts_mut(cell.wrapping_add(slots_offset).cast(), slots),
        )
    }

    /// # Safety
    /// The link is to a node that lives, unchanged, for `'a`.
    #[inline]
    pub(super) unsafe fn node<'a>(self) -> NodeRef<'a> {
        let (keys, slots) = self.parts();
        // SAFETY: the three parts lie within the node, and are initialised.
        unsafe { NodeRef { kind: self.kind(), header: &*self.node_cell().cast(), keys: &*keys, slots: &*slots } }
    }

    /// # Safety
    /// The link is to a node that lives for `'a`, and that nothing else uses meanwhile.
    #[inline]
    pub(super) unsafe fn node_mut<'a>(self) -> NodeMut<'a> {
        let ((keys, slots), header) = (self.parts(), self.node_cell().cast());
        // SAFETY: the three parts lie within the node, are initialised, and do not overlap.
        unsafe { NodeMut { kind: self.kind(), header: &mut *header, keys: &mut *keys, slots: &mut *slots } }
    }
}

#[derive(Clone, Copy)]
pub(super) struct NodeRef<'a> {
    kind: Kind,
    pub(super) header: &'a Header,
    keys: &'a [u8],
    slots: &'a [Link],
}

impl<'a> NodeRef<'a> {
    #[inline]
    pub(super) fn count(self) -> usize {
        self.header.count.into()
    }

    /// The slots in key order. The end slot may be null, and so may any of a Node256.
    #[inline]
    pub(super) fn slots(self) -> &'a [Link] {
        if self.kind == Kind::Node256 { self.slots } else { &self.slots[..=self.count()] }
    }

    /// The slot that `byte` has (`Ok`), or would take (`Err`).
    #[inline]
    pub(super) fn locate(self, byte: u8) -> Result<usize, usize> {
        match self.kind {
            Kind::Node4 | Kind::Node16 => {
                let keys = &self.keys[..self.count()];
                let below = keys.iter().filter(|&&key| key < byte).count();
                if keys.get(below) == Some(&byte) { Ok(below + 1) } else { Err(below + 1) }
            }
            Kind::Node48 => match self.keys[usize::from(byte)] {
                0 => {
                    let previous = self.keys[..usize::from(byte)].iter().rfind(|&&slot| slot != 0);
                    Err(previous.map_or(1, |&slot| usize::from(slot) + 1))
                }
                slot => Ok(slot.into()),
            },
            Kind::Node256 => {
                let slot = usize::from(byte) + 1;
                if self.slots[slot].is_null() { Err(slot) } else { Ok(slot) }
            }
        }
    }

    /// Copies the entries into `empty`, a node of any kind that has room for them.
    pub(super) fn copy_into(self, mut empty: NodeMut<'_>) {
        empty.slots[END_SLOT] = self.slots[END_SLOT];
        let mut append = |byte, child| empty.append(byte, child);
        match self.kind {
            Kind::Node4 | Kind::Node16 => {
                self.keys.iter().zip(&self.slots()[1..]).for_each(|(&byte, &child)| append(byte, child));
            }
            Kind::Node48 => (0..=u8::MAX)
                .zip(self.keys)
                .filter(|&(_, &slot)| slot != 0)
                .for_each(|(byte, &slot)| append(byte, self.slots[usize::from(slot)])),
            Kind::Node256 => (0..=u8::MAX)
                .zip(&self.slots[1..])
                .filter(|(_, child)| !child.is_null())
                .for_each(|(byte, &child)| append(byte, child)),
        }
    }
}

pub(super) struct NodeMut<'a> {
    kind: Kind,
    header: &'a mut Header,
    keys: &'a mut [u8],
    pub(super) slots: &'a mut [Link],
}

impl NodeMut<'_> {
    #[inline]
    pub(super) fn as_ref(&self) -> NodeRef<'_> {
        NodeRef { kind: self.kind, header: self.header, keys: self.keys, slots: self.slots }
    }

    /// Adds a child after all others. There must be room.
    #[inline]
    pub(super) fn append(&mut self, byte: u8, child: Link) {
        self.header.count += 1;
        let mut slot = usize::from(self.header.count);
        match self.kind {
            Kind::Node4 | Kind::Node16 => self.keys[slot - 1] = byte,
            Kind::Node48 => self.keys[usize::from(byte)] = slot as u8,
            Kind::Node256 => slot = usize::from(byte) + 1,
        }
        self.slots[slot] = child;
    }

    /// Adds a child for a new byte. There must be room.
    #[inline]
    pub(super) fn insert(&mut self, byte: u8, child: Link) {
        let (Ok(slot) | Err(slot)) = self.as_ref().locate(byte);
        let count = usize::from(self.header.count);
        if self.kind == Kind::Node256 || slot > count {
            return self.append(byte, child);
        }
        if self.kind == Kind::Node48 {
            self.keys.iter_mut().for_each(|key| *key += u8::from(*key >= slot as u8));
            self.keys[usize::from(byte)] = slot as u8;
        } else {
            self.keys.copy_within(slot - 1..count, slot);
            self.keys[slot - 1] = byte;
        }
        self.slots.copy_within(slot..=count, slot + 1);
        self.slots[slot] = child;
        self.header.count += 1;
    }

    /// Takes out the child for `byte`, if there is one.
    pub(super) fn remove(&mut self, byte: u8) {
        let Ok(slot) = self.as_ref().locate(byte) else { return };
        let count = usize::from(self.header.count);
        self.header.count -= 1;
        match self.kind {
            Kind::Node4 | Kind::Node16 => self.keys.copy_within(slot..count, slot - 1),
            Kind::Node48 => {
                self.keys[usize::from(byte)] = 0;
                self.keys.iter_mut().for_each(|key| *key -= u8::from(*key > slot as u8));
            }
            Kind::Node256 => return self.slots[slot] = Link::NULL,
        }
        self.slots.copy_within(slot + 1..count + 1, slot);
        self.slots[count] = Link::NULL;
    }
}
