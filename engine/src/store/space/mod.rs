//! Free space, by region.
//!
//! A region has three bitmaps, loaded when it is first needed:
//!
//! - `recorded` is what the last checkpoint says is in use, and only a checkpoint changes it.
//! - `busy` is what may not be handed out: all that is recorded, being written, in limbo, or a *page*.
//! - `undiscarded` is what has been freed and not yet discarded.
//!
//! Pages hold the bitmaps and the catalog. They are left out of `recorded`, since recording them would change what
//! they hold. Opening an image finds them again by walking the catalog.

mod discard;
mod repair;
mod stream;

use std::collections::BTreeSet;
use std::ops::Range;

use super::bitmap::{Bitmap, REGION_BLOCKS};
use super::{Disk, Mirror, Placement};
use crate::types::{BlockAddr, Extent};
use crate::{Error, Result};

/// How far the second copy of a page tries to be from the first: 256 KiB.
const MIRROR_DISTANCE_BLOCKS: usize = 64;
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

#[derive(Default)]
pub(crate) struct Space {
    total_blocks: u64,
    free_blocks: u64,
    regions: Vec<Region>,
    pages: BTreeSet<BlockAddr>,
    loaded: BTreeSet<usize>,
    /// Regions whose `recorded` differs from their page.
    unsaved: BTreeSet<usize>,
    /// Regions that may have stale blocks.
    undiscarded: BTreeSet<usize>,
    /// Regions whose stale runs were all too short when last looked at. Eviction may forget those.
    short_discards: BTreeSet<usize>,
    /// Regions that allocation passes over because they could not be loaded, until it finds nothing elsewhere.
    unreadable: Vec<(usize, Error)>,
    /// Where the next data write goes, if that is free, and where the stream ends.
    stream: Range<BlockAddr>,
    /// The part of the stream that has been provisioned.
    provisioned: Range<BlockAddr>,
    /// What is left of the stretch of one region whose holes small writes are filling.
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

    /// What `busy` is when nothing is in flight.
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

    fn maps(&mut self, disk: &Disk, index: usize) -> Result<&mut Maps> {
        let maps = match self.regions[index].maps.take() {
            Some(maps) => maps,
            None => self.load(disk, index)?,
        };
        Ok(self.regions[index].maps.insert(maps))
    }

    fn load(&mut self, disk: &Disk, index: usize) -> Result<Maps> {
        let region = &self.regions[index];
        let recorded = match region.page {
            Some(page) => Bitmap::decode(&page.read(disk)?),
            None => Bitmap::default(),
        };
        let busy = self.resting_busy(index, &recorded);
        if REGION_BLOCKS - busy.count() != region.free_blocks {
            return Err(Error::damaged(format!("free-space map: region {index} disagrees with its summary")));
        }
        self.loaded.insert(index);
        Ok(Maps { recorded, busy, undiscarded: Bitmap::default() })
    }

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
    }

    fn check_inside(&self, extent: Extent) -> Result<()> {
        if extent.end().0 > self.total_blocks { Err(inconsistent(extent, "lie past the end")) } else { Ok(()) }
    }

    /// The start of the first free run of at least `blocks`.
    fn first_fit(&mut self, disk: &Disk, blocks: u64) -> Option<BlockAddr> {
        let wanted = blocks as usize;
        for index in 0..self.regions.len() {
            let region = &self.regions[index];
            if region.free_blocks.min(region.longest_run) < wanted {
                continue;
            }
            let mut longest_run = 0;
            match self.maps(disk, index) {
                Ok(maps) => {
                    for run in maps.busy.runs(false) {
                        if run.len() >= wanted {
                            return Some(region_extent(index, run).start);
                        }
                        longest_run = longest_run.max(run.len());
                    }
                }
                Err(error) => {
                    disk.note_damage(&error.to_string());
                    self.unreadable.push((index, error));
                }
            }
            self.regions[index].longest_run = longest_run;
        }
        None
    }

    /// The first run of `blocks`, or failing that of half as many, and so on.
    fn longest_fit(&mut self, disk: &Disk, blocks: u64) -> Option<BlockAddr> {
        let mut lengths = std::iter::successors(Some(blocks), |&length| (length > 1).then_some(length / 2));
        lengths.find_map(|length| self.first_fit(disk, length))
    }

    /// Takes the free blocks at `start`, up to `limit` of them and within one region.
    fn take_at(&mut self, start: BlockAddr, limit: u64) -> Option<Extent> {
        let (index, bits) = by_region(Extent { start, blocks: limit }).next()?;
        let end = self.regions.get(index)?.maps.as_ref()?.busy.find(bits.clone(), true);
        let taken = self.set_busy(index, bits.start..end);
        (taken > 0).then_some(Extent { start, blocks: taken as u64 })
    }

    fn gather(&mut self, blocks: u64, mut take: impl FnMut(&mut Self, u64) -> Option<Extent>) -> Result<Placement> {
        let mut placement = Placement::default();
        let mut missing = blocks;
        while missing > 0 {
            let Some(extent) = take(self, missing) else {
                placement.extents().for_each(|extent| self.give_back(extent));
                self.unreadable.iter().for_each(|&(index, _)| self.regions[index].longest_run = REGION_BLOCKS);
                return Err(self.unreadable.drain(..).next().map_or(Error::NoSpace, |(_, error)| error));
            };
            missing -= extent.blocks;
            placement.0.push(extent);
        }
        Ok(placement)
    }

    /// The first run that fits, or else the largest pieces there are.
    pub(super) fn allocate(&mut self, disk: &Disk, blocks: u64) -> Result<Placement> {
        self.gather(blocks, |space, missing| {
            let start = space.longest_fit(disk, missing)?;
            space.take_at(start, missing)
        })
    }

    /// One run, or nothing.
    pub(super) fn allocate_run(&mut self, disk: &Disk, blocks: u64) -> Option<Extent> {
        let start = self.first_fit(disk, blocks)?;
        self.take_at(start, blocks)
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

    /// Frees blocks that hold nothing to discard.
    pub(super) fn give_back(&mut self, extent: Extent) {
        by_region(extent).for_each(|(index, bits)| self.set_free(index, bits));
    }

    /// Frees blocks that were allocated, or that a checkpoint has released. Their regions are loaded, by either.
    pub(super) fn free(&mut self, extent: Extent) {
        for (index, bits) in by_region(extent) {
            if let Some(maps) = self.regions.get_mut(index).and_then(|region| region.maps.as_mut()) {
                maps.undiscarded.fill(bits.clone(), true);
                self.undiscarded.insert(index);
                self.set_free(index, bits);
            }
        }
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

    fn allocate_block(&mut self, disk: &Disk) -> Result<BlockAddr> {
        self.allocate(disk, 1)?.extents().next().map(|extent| extent.start).ok_or(Error::NoSpace)
    }

    /// The two blocks of a new page: apart where there is room, so that one bad spot of the device cannot hold both.
    pub(super) fn allocate_page(&mut self, disk: &Disk) -> Result<[BlockAddr; 2]> {
        let first = self.allocate_block(disk)?;
        let (index, bit) = (first.0 as usize / REGION_BLOCKS, first.0 as usize % REGION_BLOCKS);
        let beyond = (bit + MIRROR_DISTANCE_BLOCKS).min(REGION_BLOCKS)..REGION_BLOCKS;
        let far = self.maps(disk, index)?.busy.find(beyond, false);
        let second = match self.take_at(region_start(index).plus(far as u64), 1) {
            Some(extent) => extent.start,
            None => self.allocate_block(disk).inspect_err(|_| self.give_back(Extent::block(first)))?,
        };
        let copies = [first, second];
        self.pages.extend(copies);
        Ok(copies)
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

    /// Drops from memory the regions that loading would bring back as they are. No checkpoint may be under way.
    pub(super) fn evict(&mut self) {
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
