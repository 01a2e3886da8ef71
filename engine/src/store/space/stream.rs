//! Where data goes.
//!
//! Writes take consecutive blocks from one free run, the *stream*, so that even random writes reach the device in
//! sequence.
//!
//! That alone would fragment an old image. The blocks of small writes are freed one by one, and data is never moved, so
//! a run that small writes have passed through never becomes whole again. Therefore small writes stay below a
//! *ceiling*, which is set so that three quarters of the free space would fit above it. When no long run is left below
//! the ceiling, they *sweep* through the holes there in order of address. Large writes may go anywhere.

use std::ops::Range;

use super::{Search, Space, by_region, region_extent};
use crate::store::{PROVISION_BLOCKS, Placement};
use crate::types::{BlockAddr, Extent};

/// The run that the stream looks for when it needs a new place: 1 MiB.
const CHUNK_BLOCKS: u64 = 256;
/// After this many blocks the stream starts again at the first free run, which keeps a sparse image compact: 32 MiB.
const STREAM_BLOCKS: u64 = 8192;
/// A write of at least this size is large: the hole that it leaves when freed is long enough to be useful. 64 KiB.
const LARGE_BLOCKS: u64 = 16;

impl Space {
    pub(in crate::store) fn allocate_in_stream(&mut self, search: &mut Search, blocks: u64) -> Option<Placement> {
        self.gather(blocks, |space, missing| {
            let low = (blocks < LARGE_BLOCKS).then(|| space.take_below_ceiling(search, missing)).flatten();
            low.or_else(|| space.continue_stream(missing)).or_else(|| {
                let start = space.longest_fit(search, missing.max(CHUNK_BLOCKS))?;
                space.start_stream(start, missing)
            })
        })
    }

    /// Takes the free blocks that the stream will reach next, unless enough have been provisioned. They must be freed.
    pub(in crate::store) fn take_ahead_of_stream(&mut self) -> Option<Extent> {
        let next = (!self.stream.is_empty()).then_some(self.stream.start)?;
        let start = if self.provisioned.contains(&next) { self.provisioned.end } else { next };
        let extent = (start < next.plus(LARGE_BLOCKS)).then(|| self.take_at(start, PROVISION_BLOCKS))??;
        self.provisioned = next..extent.end();
        Some(extent)
    }

    fn start_stream(&mut self, start: BlockAddr, limit: u64) -> Option<Extent> {
        self.stream = start..start.plus(STREAM_BLOCKS);
        self.continue_stream(limit)
    }

    fn continue_stream(&mut self, limit: u64) -> Option<Extent> {
        let next = (!self.stream.is_empty()).then_some(self.stream.start)?;
        self.take_at(next, limit).inspect(|extent| self.stream.start = extent.end())
    }

    fn take_below_ceiling(&mut self, search: &mut Search, blocks: u64) -> Option<Extent> {
        let ceiling = BlockAddr(self.total_blocks - self.free_blocks / 4 * 3);
        let in_stream = (self.stream.start < ceiling).then(|| self.continue_stream(blocks)).flatten();
        in_stream.or_else(|| self.continue_sweep(blocks)).or_else(|| {
            let hole = self.first_fit(search, blocks).filter(|&hole| hole < ceiling)?;
            if let Some(chunk) = self.first_fit(search, CHUNK_BLOCKS).filter(|&chunk| chunk < ceiling) {
                return self.start_stream(chunk, blocks);
            }
            self.sweep = hole..ceiling;
            self.continue_sweep(blocks)
        })
    }

    /// Takes the next hole that fits. A sweep ends with its region, and the next looks for a run first.
    fn continue_sweep(&mut self, blocks: u64) -> Option<Extent> {
        let Range { start, end } = std::mem::take(&mut self.sweep);
        let (index, mut bits) = by_region(Extent { start, blocks: end.0.checked_sub(start.0)? }).next()?;
        let busy = &self.regions[index].maps.as_ref()?.busy;
        let hole = loop {
            let first = busy.find(bits.clone(), false);
            let wanted = Some(first..first + blocks as usize).filter(|wanted| wanted.end <= bits.end)?;
            bits.start = busy.find(wanted.clone(), true);
            if bits.start == wanted.end {
                break region_extent(index, wanted);
            }
        };
        self.sweep = hole.end()..region_extent(index, bits).end();
        self.take_at(hole.start, blocks)
    }
}

#[cfg(test)]
mod tests {
    use crate::store::{Purpose, Store};

    #[test]
    fn small_writes_follow_one_another_while_there_is_room() {
        let store = Store::for_test(256 << 20);
        let allocate = || store.allocate(1, Purpose::Data).unwrap().0[0];
        let extents: Vec<_> = (0..5_000).map(|_| allocate()).collect();
        extents.iter().step_by(2).for_each(|&extent| store.abandon(extent));
        assert!((5_000..10_000).all(|block| allocate().start.0 == block));
    }

    #[test]
    fn small_overwrites_of_a_nearly_full_image_leave_long_runs_for_large_writes() {
        let (store, mut rng) = (Store::for_test(160 << 20), fastrand::Rng::with_seed(1));
        let total = store.headroom().total as usize;
        let allocate = |blocks| store.allocate(blocks, Purpose::Data).unwrap();
        let mut file: Vec<_> = (0..total / 5 * 4).map(|_| allocate(1)).collect();
        for _ in 0..3 * total / 500 {
            // As at a checkpoint, what was overwritten comes free together.
            let overwrite = |_| std::mem::replace(&mut file[rng.usize(..total / 5 * 4)], allocate(1));
            let old: Vec<_> = (0..500).map(overwrite).collect();
            old.iter().flat_map(|old| old.extents()).for_each(|extent| store.abandon(extent));
        }
        let window_count = total / 10 / 32;
        let piece_count: usize = (0..window_count).map(|_| allocate(32).0.len()).sum();
        assert!(piece_count <= window_count + 4, "{piece_count} pieces for {window_count} windows");
    }
}
