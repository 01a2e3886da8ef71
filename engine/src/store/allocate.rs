//! Allocating blocks. Bitmaps are read with the allocator's lock released, so only the thread that needs them waits.

use super::bitmap::Bitmap;
use super::space::{Search, Space};
use super::{Mirror, Placement, Store, Watermark};
use crate::types::{BlockAddr, Extent};
use crate::{Error, Result};

/// The most bitmaps that are read at once.
const LOAD_BATCH: usize = 256;

/// What blocks are wanted for, which decides how far into the reserve they may reach.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Purpose {
    /// Data of a transaction that has been admitted.
    Data,
    /// A compaction, which can wait.
    Background,
    /// A checkpoint, which must not fail.
    Checkpoint,
}

impl Store {
    /// Allocates blocks: one extent, unless free space is too fragmented.
    pub(crate) fn allocate(&self, blocks: u64, purpose: Purpose) -> Result<Placement> {
        self.collect();
        self.search(|space, search| {
            let allowed_blocks = self.headroom_in(space).above(Watermark::Allocation).unwrap_or(0);
            match purpose {
                Purpose::Data | Purpose::Background if blocks > allowed_blocks => Err(Error::NoSpace),
                Purpose::Data => Ok(space.allocate_in_stream(search, blocks)),
                Purpose::Background | Purpose::Checkpoint => Ok(space.allocate(search, blocks)),
            }
        })
    }

    /// Allocates one extent, if there is a free run of that length.
    pub(crate) fn allocate_run(&self, blocks: u64) -> Option<Extent> {
        self.search(|space, search| Ok(space.allocate_run(search, blocks))).ok()
    }

    pub(super) fn allocate_page(&self) -> Result<[BlockAddr; 2]> {
        self.search(|space, search| Ok(space.allocate_page(search)))
    }

    /// Repeats `attempt` until it finds something, or no region is left to load.
    fn search<T>(&self, mut attempt: impl FnMut(&mut Space, &mut Search) -> Result<Option<T>>) -> Result<T> {
        let mut search = Search::default();
        loop {
            let mut space = self.space.lock();
            if let Some(found) = attempt(&mut space, &mut search)? {
                return Ok(found);
            }
            let Some(blocks) = search.missed_run.take() else { return Err(space.take_failure()) };
            let indexes = space.regions_to_search(blocks);
            drop(space);
            self.load_regions(&indexes);
            search.skips_unloaded = true;
        }
    }

    /// Brings the bitmaps of these regions into memory. One that cannot be read fails again when it is needed.
    pub(super) fn load_regions(&self, indexes: &[usize]) {
        // A checkpoint may replace a page meanwhile. Its blocks must not be reused, since healing writes to them.
        let _epoch = self.enter_epoch();
        for batch in indexes.chunks(LOAD_BATCH) {
            let space = self.space.lock();
            let (indexes, pages): (Vec<_>, Vec<_>) =
                batch.iter().filter_map(|&index| Some((index, space.page_to_load(index)?))).unzip();
            drop(space);
            let contents = Mirror::read_many(&pages, &self.disk);
            let mut space = self.space.lock();
            for ((index, page), bytes) in indexes.into_iter().zip(pages).zip(contents) {
                if space.page_to_load(index) == Some(page)
                    && let Some(error) = space.install(index, bytes.map(|bytes| Bitmap::decode(&bytes)))
                {
                    self.disk.note_damage(&error.to_string());
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io;
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
    use std::sync::{Arc, OnceLock, Weak};

    use super::*;
    use crate::BLOCK_BYTES;
    use crate::device::{Device, MemoryDevice};
    use crate::store::{Catalog, Checkpoint, Disk, FIXED_EXTENTS, REGION_BLOCKS, Superblock};

    const REGIONS: u64 = 200;
    const TOTAL_BLOCKS: u64 = REGIONS * REGION_BLOCKS as u64;

    /// Counts batches of reads, and fails the test if one is made under the allocator's lock.
    struct Watched {
        memory: Arc<MemoryDevice>,
        store: OnceLock<Weak<Store>>,
        batches: AtomicUsize,
    }

    impl Device for Watched {
        fn read(&self, requests: &mut [(u64, &mut [u8])]) -> io::Result<()> {
            if let Some(store) = self.store.get().and_then(Weak::upgrade) {
                assert!(!store.space.is_locked(), "a read under the allocator's lock");
                self.batches.fetch_add(1, Relaxed);
            }
            self.memory.read(requests)
        }

        fn size_bytes(&self) -> u64 {
            self.memory.size_bytes()
        }

        fn write(&self, requests: &[(u64, &[u8])]) -> io::Result<()> {
            self.memory.write(requests)
        }

        fn flush(&self) -> io::Result<()> {
            Ok(())
        }

        fn discard(&self, _offset: u64, _length_bytes: u64) -> io::Result<()> {
            Ok(())
        }

        fn grow(&self, _size_bytes: u64) -> io::Result<()> {
            Ok(())
        }

        fn backend(&self) -> String {
            "watched".into()
        }
    }

    /// A freshly opened image in which no run has 256 free blocks, but in the last region, which is half empty.
    #[test]
    fn a_cold_fragmented_image_costs_an_allocation_one_batch_of_reads_and_none_under_the_lock() -> Result<()> {
        let size_bytes = TOTAL_BLOCKS * BLOCK_BYTES as u64;
        let (memory, mut superblock) = (Arc::new(MemoryDevice::new(size_bytes)), Superblock::for_test(size_bytes));
        let (store, mut catalog) = (Store::new(Disk::new(memory.clone(), false), TOTAL_BLOCKS), Catalog::default());
        let mut checkpoint = Checkpoint::new(&store, &mut catalog);
        let last_used = TOTAL_BLOCKS - REGION_BLOCKS as u64 / 2;
        let used: Vec<_> =
            (8192..last_used).step_by(512).map(|n| Extent { start: BlockAddr(n), blocks: 400 }).collect();
        for &extent in used.iter().chain([&Extent { blocks: 8192, ..FIXED_EXTENTS[0] }]) {
            store.occupy(extent)?;
            checkpoint.claim(extent);
        }
        checkpoint.publish(&mut superblock)?;

        let device = Arc::new(Watched { memory, store: OnceLock::new(), batches: AtomicUsize::new(0) });
        let store = Arc::new(Store::new(Disk::new(device.clone(), false), TOTAL_BLOCKS));
        let mut catalog = Catalog::load(&store, superblock.catalog)?;
        device.store.get_or_init(|| Arc::downgrade(&store));
        let placement = store.allocate(256, Purpose::Data)?;
        assert_eq!((placement.0.len(), device.batches.swap(0, Relaxed)), (1, 1));

        // A checkpoint that frees blocks in every region reads their bitmaps together.
        let mut checkpoint = Checkpoint::new(&store, &mut catalog);
        used.iter().step_by(32).for_each(|&extent| checkpoint.release(extent));
        checkpoint.publish(&mut superblock)?;
        assert_eq!(device.batches.load(Relaxed), 1);
        Ok(())
    }
}
