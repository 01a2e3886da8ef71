//! The pool that nodes and leaves are cut from.
//!
//! Cells are cut in order from chunks, so what is made together lies together. A freed cell goes on the list for its
//! size and is the next of that size to be used. Cells are never split or joined, and a free cell keeps its first
//! eight bytes, so the owner can walk a chunk from cell to cell. Chunks grow with the pool: small ones come from the
//! allocator, and large ones are mappings, which return to the system the moment the pool is dropped.

#![allow(unsafe_code)]

use std::alloc::{Layout, handle_alloc_error};
use std::ops::Range;
use std::ptr;

use memmap2::{Advice, MmapMut};

const MIN_CHUNK_BYTES: usize = 512;
const MIN_MAPPED_BYTES: usize = 64 << 10;
const HUGE_PAGE_BYTES: usize = 2 << 20;
/// Larger cells are rounded up to a power of two, to keep the free lists few.
const MAX_EXACT_BYTES: usize = 4096;
/// The words of a free cell that stay readable: the owner's, then the link to the next free cell.
const MIN_CELL_BYTES: usize = 16;

/// The size of the cell that holds `bytes` in a pool aligned to `align`.
#[inline]
pub(super) const fn cell_bytes(bytes: usize, align: usize) -> usize {
    let bytes = if bytes < MIN_CELL_BYTES { MIN_CELL_BYTES } else { bytes }.next_multiple_of(align);
    if bytes <= MAX_EXACT_BYTES { bytes } else { bytes.next_power_of_two() }
}

#[inline]
fn size_class(cell_bytes: usize) -> usize {
    if cell_bytes <= MAX_EXACT_BYTES { cell_bytes / 8 } else { MAX_EXACT_BYTES / 8 + cell_bytes.ilog2() as usize }
}

#[expect(dead_code, reason = "the memory is reached through raw pointers; these only own it")]
enum Memory {
    Allocated(Vec<u8>),
    Mapped(MmapMut),
}

struct Chunk {
    _memory: Memory,
    /// The cells cut so far. For the last chunk, the pool's `unused` is ahead of this.
    cells: Range<*mut u8>,
}

pub(super) struct Pool {
    align: usize,
    unused: Range<*mut u8>,
    free_lists: Vec<*mut u8>,
    chunks: Vec<Chunk>,
    reserved_bytes: usize,
    free_bytes: usize,
}

impl Pool {
    /// `align` is a power of two, and at least 8.
    pub(super) fn new(align: usize) -> Self {
        let unused = ptr::null_mut()..ptr::null_mut();
        Self { align, unused, free_lists: Vec::new(), chunks: Vec::new(), reserved_bytes: 0, free_bytes: 0 }
    }

    pub(super) fn reserved_bytes(&self) -> usize {
        self.reserved_bytes
    }

    /// The size of all cells that were freed and not used again.
    pub(super) fn free_bytes(&self) -> usize {
        self.free_bytes
    }

    /// An uninitialised cell. `bytes` comes from [`cell_bytes`].
    #[inline]
    pub(super) fn allocate(&mut self, bytes: usize) -> *mut u8 {
        let cell = match self.free_lists.get_mut(size_class(bytes)) {
            Some(head) if !head.is_null() => {
                let cell = *head;
                // SAFETY: `free` left the next cell's address in this one's second word.
                *head = unsafe { cell.cast::<*mut u8>().add(1).read() };
                self.free_bytes -= bytes;
                cell
            }
            _ => {
                if self.unused.end.addr() - self.unused.start.addr() < bytes {
                    self.add_chunk(bytes);
                }
                let cell = self.unused.start;
                self.unused.start = cell.wrapping_add(bytes);
                cell
            }
        };
        #[cfg(test)]
        super::tests::memcheck::mark_uninitialised(cell, bytes);
        cell
    }

    /// # Safety
    /// `cell` came from this pool's `allocate(bytes)`, and nothing uses it any more.
    #[inline]
    pub(super) unsafe fn free(&mut self, cell: *mut u8, bytes: usize) {
        let class = size_class(bytes);
        if class >= self.free_lists.len() {
            self.free_lists.resize(class + 1, ptr::null_mut());
        }
        // SAFETY: a cell is aligned to 8 and holds at least two words.
        unsafe {
            cell.cast::<*mut u8>().add(1).write(self.free_lists[class]);
            #[cfg(test)]
            super::tests::memcheck::poison(cell.add(MIN_CELL_BYTES), bytes - MIN_CELL_BYTES);
        }
        self.free_lists[class] = cell;
        self.free_bytes += bytes;
    }

    /// Each run of adjacent cells, used or free.
    pub(super) fn runs(&mut self) -> impl Iterator<Item = Range<*mut u8>> {
        self.close_chunk();
        self.chunks.iter().map(|chunk| chunk.cells.clone())
    }

    fn close_chunk(&mut self) {
        if let Some(last) = self.chunks.last_mut() {
            last.cells.end = self.unused.start;
        }
    }

    #[cold]
    fn add_chunk(&mut self, cell_bytes: usize) {
        self.close_chunk();
        let usual_bytes = (self.reserved_bytes / 4).next_power_of_two().clamp(MIN_CHUNK_BYTES, HUGE_PAGE_BYTES);
        let bytes = usual_bytes.max(cell_bytes + self.align);
        let (start, memory) = if bytes < MIN_MAPPED_BYTES {
            let mut buffer = Vec::with_capacity(bytes);
            (buffer.as_mut_ptr(), Memory::Allocated(buffer))
        } else {
            let mut map = MmapMut::map_anon(bytes).unwrap_or_else(|_| handle_alloc_error(Layout::new::<u8>()));
            if bytes >= HUGE_PAGE_BYTES {
                // Only a hint: without huge pages the tree is slower, and still right.
                let _ = map.advise(Advice::HugePage);
            }
            (map.as_mut_ptr(), Memory::Mapped(map))
        };
        let first = start.map_addr(|address| address.next_multiple_of(self.align));
        self.unused = first..start.wrapping_add(bytes);
        self.chunks.push(Chunk { _memory: memory, cells: first..first });
        self.reserved_bytes += bytes;
    }
}
