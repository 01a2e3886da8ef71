//! Buffers aligned for direct I/O.
//!
//! Each buffer is an anonymous mapping whose size is a power of two. Creating a mapping and faulting its pages in costs
//! more than the I/O that it is used for, so dropped buffers are kept for reuse. The pool has a free list for each size
//! class, and a limit on their total size.

use std::alloc::{Layout, handle_alloc_error};
use std::ops::{Deref, DerefMut};

use memmap2::MmapMut;
use parking_lot::Mutex;

use crate::BLOCK_BYTES;

const POOL_LIMIT_BYTES: usize = 64 << 20;
const LARGEST_POOLED_BYTES: usize = 8 << 20;
const CLASS_COUNT: usize = LARGEST_POOLED_BYTES.ilog2() as usize + 1;

struct Pool {
    classes: [Vec<MmapMut>; CLASS_COUNT],
    size_bytes: usize,
}

static POOL: Mutex<Pool> = Mutex::new(Pool { classes: [const { Vec::new() }; CLASS_COUNT], size_bytes: 0 });

impl Pool {
    fn take(&mut self, capacity: usize) -> Option<MmapMut> {
        let map = self.classes.get_mut(capacity.ilog2() as usize)?.pop()?;
        self.size_bytes -= capacity;
        Some(map)
    }

    /// Adds a mapping to the pool. Returns any mapping that has to go, for the caller to unmap outside the lock.
    fn give(&mut self, map: MmapMut) -> Option<MmapMut> {
        if map.len() > LARGEST_POOLED_BYTES {
            return Some(map);
        }
        self.size_bytes += map.len();
        self.classes[map.len().ilog2() as usize].push(map);
        if self.size_bytes <= POOL_LIMIT_BYTES {
            return None;
        }
        // Evict from the class that holds the most bytes, so that sizes which are out of use cannot fill the pool.
        let fullest = (0..CLASS_COUNT).max_by_key(|&class| self.classes[class].len() << class)?;
        self.take(1 << fullest)
    }
}

/// A whole number of blocks, at an address aligned to a block.
pub struct AlignedBuf {
    /// `None` only while being dropped.
    map: Option<MmapMut>,
    length: usize,
}

impl AlignedBuf {
    /// A buffer of `length` bytes, rounded up to blocks. It is not zeroed, and may hold an earlier buffer's data.
    pub fn for_overwrite(length: usize) -> Self {
        let length = length.next_multiple_of(BLOCK_BYTES);
        let capacity = length.next_power_of_two().max(BLOCK_BYTES);
        let pooled = POOL.lock().take(capacity);
        let map = pooled.or_else(|| MmapMut::map_anon(capacity).ok());
        if map.is_none() {
            handle_alloc_error(Layout::array::<u8>(capacity).unwrap_or(Layout::new::<u8>()));
        }
        Self { map, length }
    }

    /// A buffer of `length` zeros, rounded up to blocks.
    pub fn zeroed(length: usize) -> Self {
        let mut buffer = Self::for_overwrite(length);
        buffer.fill(0);
        buffer
    }

    /// A copy of `bytes`, padded with zeros to a whole number of blocks.
    pub fn padded(bytes: &[u8]) -> Self {
        let mut buffer = Self::for_overwrite(bytes.len());
        let (head, padding) = buffer.split_at_mut(bytes.len());
        head.copy_from_slice(bytes);
        padding.fill(0);
        buffer
    }
}

impl Deref for AlignedBuf {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.map.as_ref().map_or(&[], |map| &map[..self.length])
    }
}

impl DerefMut for AlignedBuf {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        self.map.as_mut().map_or(&mut [], |map| &mut map[..self.length])
    }
}

impl Drop for AlignedBuf {
    fn drop(&mut self) {
        let _surplus = self.map.take().and_then(|map| POOL.lock().give(map));
    }
}
