//! The allocator's state: free space, by regions of 128 MiB.
//!
//! Each region's count of free blocks is always in memory. Its three bitmaps are loaded when it is first needed:
//!
//! - `recorded` has the blocks that the last checkpoint says are in use. Only this one is stored, and only a checkpoint
//!   changes it.
//! - `busy` has the blocks that may not be handed out: those that are recorded, allocated, waiting for a deferred free,
//!   or hold a page.
//! - `undiscarded` has the pending discards: free blocks that still take space on the host.
//!
//! The pages of the bitmaps and of the catalog are left out of `recorded`, since recording them would change the very
//! bitmaps that they hold. Opening an image finds them again by walking the catalog.

mod discard;
mod repair;
mod search;
mod stream;

use std::collections::BTreeSet;
use std::ops::Range;

pub(super) use search::Search;

use super::bitmap::{Bitmap, REGION_BLOCKS};
use super::{Disk, Mirror};
use crate::types::{BlockAddr, Extent};
use crate::{Error, Result};

/// Beyond this many regions in memory, at 12 KiB each, those that can be loaded again are dropped.
const LOADED_REGION_LIMIT: usize = 1024;

struct Maps {
    recorded: Bitmap,
    busy: Bitmap,
    undiscarded: Bitmap,
}

#[derive(Default)]
struct Region {
    page: Option<Mirror>,
    free_blocks: usize,
    /// No free run is longer.
    longest_run: usize,
    maps: Option<Maps>,
}

impl Region {
    fn may_fit(&self, blocks: usize) -> bool {
        self.free_blocks.min(self.longest_run) >= blocks
    }

    /// Whether looking at its bitmap would take a read.
    fn is_on_device_only(&self) -> bool {
        self.maps.is_none() && self.page.is_some()
    }
}

#[derive(Default)]
pub(crate) struct Space {
    total_blocks: u64,
    free_blocks: u64,
    regions: Vec<Region>,
    pages: BTreeSet<BlockAddr>,
    loaded: BTreeSet<usize>,
    /// Regions whose `recorded` differs from their page.
    unsaved: BTreeSet<usize>,
    /// Regions that may have pending discards.
    undiscarded: BTreeSet<usize>,
    /// Regions whose pending discards were all too short when last looked at. If such a region is evicted, they are
    /// forgotten.
    short_discards: BTreeSet<usize>,
    /// Regions that allocation passes over because they could not be loaded, until it finds nothing elsewhere.
    unreadable: Vec<(usize, Error)>,
    /// Where the next data write goes, if that is free, and where the stream ends.
    stream: Range<BlockAddr>,
    /// The part of the stream that has been provisioned.
    provisioned: Range<BlockAddr>,
    /// The rest of the range, within one region, whose holes small writes are filling.
    sweep: Range<BlockAddr>,
}

fn region_start(index: usize) -> BlockAddr {
    BlockAddr((index * REGION_BLOCKS) as u64)
}

/// The blocks for which `bits` of a region stand.
pub(crate) fn region_extent(index: usize, bits: Range<usize>) -> Extent {
    Extent { start: region_start(index).plus(bits.start as u64), blocks: bits.len() as u64 }
}

/// The regions that an extent crosses, each with its bits.
pub(crate) fn by_region(extent: Extent) -> impl Iterator<Item = (usize, Range<usize>)> {
    let (start, end) = (extent.start.0 as usize, extent.end().0 as usize);
    (start / REGION_BLOCKS..end.div_ceil(REGION_BLOCKS)).map(move |index| {
        let base = index * REGION_BLOCKS;
        (index, start.saturating_sub(base)..(end - base).min(REGION_BLOCKS))
    })
}

fn inconsistent(extent: Extent, fault: &str) -> Error {
    Error::damaged(format!("free-space map: {} blocks at {} {fault}", extent.blocks, extent.start.0))
}

impl Space {
    pub(crate) fn total_blocks(&self) -> u64 {
        self.total_blocks
    }

    pub(crate) fn free_blocks(&self) -> u64 {
        self.free_blocks
    }

    pub(crate) fn has_pending_discards(&self) -> bool {
        !self.undiscarded.is_empty() || !self.short_discards.is_empty()
    }

    /// Adds free blocks at the end.
    pub(super) fn grow(&mut self, total_blocks: u64) {
        let added = Extent { start: BlockAddr(self.total_blocks), blocks: total_blocks - self.total_blocks };
        self.regions.resize_with((total_blocks as usize).div_ceil(REGION_BLOCKS), Region::default);
        self.total_blocks = total_blocks;
        by_region(added).for_each(|(index, bits)| self.set_free(index, bits));
    }

    /// While opening: the catalog says that a region has `used_blocks`, by the bitmap in `page`.
    pub(super) fn restore_region(&mut self, index: usize, page: Mirror, used_blocks: usize) -> Result<()> {
        self.deduct(index, used_blocks)?;
        self.regions[index].page = Some(page);
        self.restore_page(page)
    }

    /// While opening: a page is in use.
    pub(super) fn restore_page(&mut self, page: Mirror) -> Result<()> {
        for copy in page.copies {
            if copy.0 >= self.total_blocks || !self.pages.insert(copy) {
                return Err(inconsistent(Extent::block(copy), "cannot hold a page"));
            }
            self.deduct(copy.0 as usize / REGION_BLOCKS, 1)?;
        }
        Ok(())
    }

    fn deduct(&mut self, index: usize, blocks: usize) -> Result<()> {
        let region = self.regions.get_mut(index).filter(|region| region.free_blocks >= blocks);
        region.ok_or_else(|| Error::damaged(format!("summary of region {index}")))?.free_blocks -= blocks;
        self.free_blocks -= blocks as u64;
        Ok(())
    }

    /// What `busy` would be with no allocation or deferred free under way.
    fn resting_busy(&self, index: usize, recorded: &Bitmap) -> Bitmap {
        let mut busy = recorded.clone();
        for page in self.pages.range(region_start(index)..region_start(index + 1)) {
            let bit = page.0 as usize % REGION_BLOCKS;
            busy.fill(bit..bit + 1, true);
        }
        let inside = (self.total_blocks - region_start(index).0).min(REGION_BLOCKS as u64);
        busy.fill(inside as usize..REGION_BLOCKS, true);
        busy
    }

    /// A region's bitmaps. If they are not in memory this reads under the lock, so a running image loads them first.
    fn maps(&mut self, disk: &Disk, index: usize) -> Result<&mut Maps> {
        let maps = match self.regions[index].maps.take() {
            Some(maps) => maps,
            None => self.read_maps(disk, index).inspect(|_| _ = self.loaded.insert(index))?,
        };
        Ok(self.regions[index].maps.insert(maps))
    }

    fn read_maps(&self, disk: &Disk, index: usize) -> Result<Maps> {
        let page = self.regions[index].page.map(|page| page.read(disk)).transpose()?;
        self.maps_of(index, page.map_or_else(Bitmap::default, |page| Bitmap::decode(&page)))
    }

    /// The bitmaps of a region that is not loaded, given the stored one.
    fn maps_of(&self, index: usize, recorded: Bitmap) -> Result<Maps> {
        let busy = self.resting_busy(index, &recorded);
        if REGION_BLOCKS - busy.count() != self.regions[index].free_blocks {
            return Err(Error::damaged(format!("free-space map: region {index} disagrees with its summary")));
        }
        Ok(Maps { recorded, busy, undiscarded: Bitmap::default() })
    }

    /// Whether every count of free blocks agrees with the bitmaps. For assertions.
    fn counts_agree(&self) -> bool {
        let agrees = |region: &Region| {
            region.maps.as_ref().is_none_or(|maps| maps.busy.count() + region.free_blocks == REGION_BLOCKS)
        };
        self.regions.iter().all(agrees)
            && self.regions.iter().map(|region| region.free_blocks as u64).sum::<u64>() == self.free_blocks
    }

    /// Returns how many of the blocks were free.
    fn set_busy(&mut self, index: usize, bits: Range<usize>) -> usize {
        let region = &mut self.regions[index];
        let Some(maps) = &mut region.maps else { return 0 };
        maps.undiscarded.fill(bits.clone(), false);
        let changed = maps.busy.fill(bits, true);
        region.free_blocks -= changed;
        self.free_blocks -= changed as u64;
        changed
    }

    fn set_free(&mut self, index: usize, bits: Range<usize>) {
        let region = &mut self.regions[index];
        let changed = region.maps.as_mut().map_or(bits.len(), |maps| maps.busy.fill(bits, false));
        region.free_blocks += changed;
        region.longest_run = REGION_BLOCKS;
        self.free_blocks += changed as u64;
        debug_assert!(region.free_blocks <= REGION_BLOCKS && self.free_blocks <= self.total_blocks);
    }

    fn check_inside(&self, extent: Extent) -> Result<()> {
        if extent.end().0 > self.total_blocks { Err(inconsistent(extent, "lie past the end")) } else { Ok(()) }
    }

    /// Allocates particular blocks, which must be free.
    pub(super) fn occupy(&mut self, disk: &Disk, extent: Extent) -> Result<()> {
        self.check_inside(extent)?;
        for (index, bits) in by_region(extent) {
            self.maps(disk, index)?;
            if self.set_busy(index, bits.clone()) != bits.len() {
                return Err(inconsistent(extent, "are taken twice"));
            }
        }
        Ok(())
    }

    /// Frees blocks that have not been written since they were allocated, and so need no discard.
    pub(super) fn give_back(&mut self, extent: Extent) {
        by_region(extent).for_each(|(index, bits)| self.set_free(index, bits));
    }

    /// Frees blocks that were allocated, or that a checkpoint has released, either of which has loaded their regions.
    /// Returns whether they were all busy, as they should be.
    pub(super) fn free(&mut self, extent: Extent) -> bool {
        let free_before = self.free_blocks;
        for (index, bits) in by_region(extent) {
            if let Some(maps) = self.regions.get_mut(index).and_then(|region| region.maps.as_mut()) {
                maps.undiscarded.fill(bits.clone(), true);
                self.undiscarded.insert(index);
                self.set_free(index, bits);
            }
        }
        self.free_blocks - free_before == extent.blocks
    }

    /// Changes what the next checkpoint says of some blocks.
    pub(super) fn record(&mut self, disk: &Disk, extent: Extent, used: bool) -> Result<()> {
        self.check_inside(extent)?;
        for (index, bits) in by_region(extent) {
            self.unsaved.insert(index);
            if self.maps(disk, index)?.recorded.fill(bits.clone(), used) != bits.len() {
                return Err(inconsistent(extent, if used { "are claimed twice" } else { "are released twice" }));
            }
        }
        Ok(())
    }

    /// Leaves the blocks of a replaced page busy, as released blocks are until they are freed.
    pub(super) fn release_page(&mut self, disk: &Disk, page: Mirror) -> Result<()> {
        for copy in page.copies {
            self.check_inside(Extent::block(copy))?;
            self.maps(disk, copy.0 as usize / REGION_BLOCKS)?;
            self.pages.remove(&copy);
        }
        Ok(())
    }

    /// A region that the checkpoint must write, with its bitmap and the page that this replaces.
    pub(super) fn pop_unsaved(&mut self) -> Option<(usize, Bitmap, Option<Mirror>)> {
        let index = self.unsaved.pop_first()?;
        let region = &mut self.regions[index];
        Some((index, region.maps.as_ref()?.recorded.clone(), region.page.take()))
    }

    pub(super) fn set_page(&mut self, index: usize, page: Mirror) {
        self.regions[index].page = Some(page);
    }

    /// Drops bitmaps from memory if there are many, but only those that loading would restore exactly. No checkpoint
    /// may be under way.
    pub(super) fn evict(&mut self) {
        debug_assert!(self.unsaved.is_empty() && self.counts_agree());
        if self.loaded.len() <= LOADED_REGION_LIMIT {
            return;
        }
        for index in self.loaded.clone() {
            let at_rest = |maps: &Maps| maps.busy == self.resting_busy(index, &maps.recorded);
            if !self.undiscarded.contains(&index) && self.regions[index].maps.as_ref().is_some_and(at_rest) {
                self.regions[index].maps = None;
                self.loaded.remove(&index);
            }
        }
    }
}
