//! First fit, without waiting for the device.
//!
//! The search runs under the allocator's lock, so it looks only at regions whose bitmaps are in memory or are empty. If
//! it passes one on the device that might have served, it says so in its [`Search`]. The caller then drops the lock,
//! reads one batch of bitmaps, and searches again, this time passing over those that are still not loaded. So an
//! allocation waits for one batch of reads, however large and fragmented the image is, and other threads for none.
//!
//! A batch has the first regions that might serve, which keeps a sparse image compact, and the emptiest ones, where
//! long runs are likeliest.

use std::cmp::Reverse;

use super::{Bitmap, Mirror, REGION_BLOCKS, Space, by_region, region_extent, region_start};
use crate::store::Placement;
use crate::types::{BlockAddr, Extent};
use crate::{Error, Result};

/// How many bitmaps of each of the two kinds are read in one batch.
const BATCH_REGIONS: usize = 16;
/// How far the second copy of a page tries to be from the first: 256 KiB.
const MIRROR_DISTANCE_BLOCKS: usize = 64;

/// The state of one attempt to allocate.
#[derive(Default)]
pub(in crate::store) struct Search {
    /// Whether to go past regions that are not loaded, instead of giving up at the first.
    pub(in crate::store) skips_unloaded: bool,
    /// If such a region was met: the length of the run that was sought there.
    pub(in crate::store) missed_run: Option<usize>,
}

impl Space {
    /// The start of the first free run of at least `blocks`.
    pub(super) fn first_fit(&mut self, search: &mut Search, blocks: u64) -> Option<BlockAddr> {
        if search.missed_run.is_some() && !search.skips_unloaded {
            return None;
        }
        let wanted = blocks as usize;
        for index in 0..self.regions.len() {
            if !self.regions[index].may_fit(wanted) {
                continue;
            }
            if self.regions[index].is_on_device_only() {
                search.missed_run = Some(wanted);
                if search.skips_unloaded {
                    continue;
                }
                return None;
            }
            if self.regions[index].maps.is_none() {
                self.install(index, Ok(Bitmap::default()));
            }
            let Some(maps) = &self.regions[index].maps else { continue };
            let mut longest_run = 0;
            for run in maps.busy.runs(false) {
                if run.len() >= wanted {
                    return Some(region_extent(index, run).start);
                }
                longest_run = longest_run.max(run.len());
            }
            self.regions[index].longest_run = longest_run;
        }
        None
    }

    /// The first run of `blocks`, or failing that of half as many, and so on.
    pub(super) fn longest_fit(&mut self, search: &mut Search, blocks: u64) -> Option<BlockAddr> {
        let mut lengths = std::iter::successors(Some(blocks), |&length| (length > 1).then_some(length / 2));
        lengths.find_map(|length| self.first_fit(search, length))
    }

    /// The batch of regions to load when a search has missed a run of `blocks`.
    pub(in crate::store) fn regions_to_search(&self, blocks: usize) -> Vec<usize> {
        let may_serve = |&index: &usize| self.regions[index].is_on_device_only() && self.regions[index].may_fit(blocks);
        let mut indexes: Vec<_> = (0..self.regions.len()).filter(may_serve).collect();
        if let Some(rest) = indexes.get_mut(BATCH_REGIONS..).filter(|rest| rest.len() > BATCH_REGIONS) {
            rest.select_nth_unstable_by_key(BATCH_REGIONS, |&index| (Reverse(self.regions[index].free_blocks), index));
        }
        indexes.truncate(2 * BATCH_REGIONS);
        indexes
    }

    /// Where a region's bitmap is, if using the region means reading that.
    pub(in crate::store) fn page_to_load(&self, index: usize) -> Option<Mirror> {
        self.regions.get(index).filter(|region| region.maps.is_none())?.page
    }

    /// Takes a region's bitmap as it was read. If that failed, searches pass the region over for the time being.
    pub(in crate::store) fn install(&mut self, index: usize, recorded: Result<Bitmap>) -> Option<&Error> {
        match recorded.and_then(|recorded| self.maps_of(index, recorded)) {
            Ok(maps) => {
                self.regions[index].maps = Some(maps);
                self.loaded.insert(index);
                None
            }
            Err(error) => {
                self.regions[index].longest_run = 0;
                self.unreadable.push((index, error));
                self.unreadable.last().map(|(_, error)| error)
            }
        }
    }

    /// Why nothing could be allocated. The next search tries the unreadable regions again.
    pub(in crate::store) fn take_failure(&mut self) -> Error {
        self.unreadable.iter().for_each(|&(index, _)| self.regions[index].longest_run = REGION_BLOCKS);
        self.unreadable.drain(..).next().map_or(Error::NoSpace, |(_, error)| error)
    }

    /// Takes the free blocks at `start`, up to `limit` of them and within one region.
    pub(super) fn take_at(&mut self, start: BlockAddr, limit: u64) -> Option<Extent> {
        let (index, bits) = by_region(Extent { start, blocks: limit }).next()?;
        let end = self.regions.get(index)?.maps.as_ref()?.busy.find(bits.clone(), true);
        let taken = self.set_busy(index, bits.start..end);
        debug_assert_eq!(taken, end - bits.start, "only free blocks are handed out");
        (taken > 0).then_some(Extent { start, blocks: taken as u64 })
    }

    /// Calls `take` with the number of blocks still missing until there are `blocks`, or gives all back.
    pub(super) fn gather(
        &mut self,
        blocks: u64,
        mut take: impl FnMut(&mut Self, u64) -> Option<Extent>,
    ) -> Option<Placement> {
        let mut placement = Placement::default();
        let mut missing = blocks;
        while missing > 0 {
            let Some(extent) = take(self, missing) else {
                placement.extents().for_each(|extent| self.give_back(extent));
                return None;
            };
            missing -= extent.blocks;
            placement.0.push(extent);
        }
        Some(placement)
    }

    /// The first run that fits, or else the largest pieces there are.
    pub(in crate::store) fn allocate(&mut self, search: &mut Search, blocks: u64) -> Option<Placement> {
        self.gather(blocks, |space, missing| {
            let start = space.longest_fit(search, missing)?;
            space.take_at(start, missing)
        })
    }

    /// One run, or nothing.
    pub(in crate::store) fn allocate_run(&mut self, search: &mut Search, blocks: u64) -> Option<Extent> {
        let start = self.first_fit(search, blocks)?;
        self.take_at(start, blocks)
    }

    /// The two blocks of a new page: apart where there is room, so that one bad spot of the device cannot hold both.
    pub(in crate::store) fn allocate_page(&mut self, search: &mut Search) -> Option<[BlockAddr; 2]> {
        let first = self.allocate_run(search, 1)?;
        let (index, bit) = (first.start.0 as usize / REGION_BLOCKS, first.start.0 as usize % REGION_BLOCKS);
        let beyond = (bit + MIRROR_DISTANCE_BLOCKS).min(REGION_BLOCKS)..REGION_BLOCKS;
        let far = self.regions[index].maps.as_ref()?.busy.find(beyond, false);
        let second = self.take_at(region_start(index).plus(far as u64), 1).or_else(|| self.allocate_run(search, 1));
        let Some(second) = second else {
            self.give_back(first);
            return None;
        };
        let copies = [first.start, second.start];
        self.pages.extend(copies);
        Some(copies)
    }
}
