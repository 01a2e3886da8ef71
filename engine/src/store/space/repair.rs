//! Reading and overruling the free-space map, for the checker.

use super::{Bitmap, Disk, Maps, Mirror, REGION_BLOCKS, Space, by_region, region_extent};
use crate::Result;
use crate::types::{BlockAddr, Extent};

impl Space {
    pub(in crate::store) fn region_pages(&self) -> Vec<Mirror> {
        self.regions.iter().filter_map(|region| region.page).collect()
    }

    pub(in crate::store) fn page_blocks(&self) -> Vec<Extent> {
        self.pages.iter().copied().map(Extent::block).collect()
    }

    /// The extents that the last checkpoint says are in use. A bitmap that this has to read is not kept in memory.
    pub(in crate::store) fn recorded(&self, disk: &Disk, index: usize) -> Result<Vec<Extent>> {
        let runs = |maps: &Maps| maps.recorded.runs(true).map(|run| region_extent(index, run)).collect();
        if let Some(maps) = &self.regions[index].maps {
            return Ok(runs(maps));
        }
        Ok(runs(&self.read_maps(disk, index)?))
    }

    pub(in crate::store) fn reset_damaged(&mut self, disk: &Disk) {
        for index in 0..self.regions.len() {
            if self.recorded(disk, index).is_ok() {
                continue;
            }
            let busy = self.resting_busy(index, &Bitmap::default());
            let (free_blocks, region) = (REGION_BLOCKS - busy.count(), &mut self.regions[index]);
            self.free_blocks = self.free_blocks - region.free_blocks as u64 + free_blocks as u64;
            region.free_blocks = free_blocks;
            region.maps = Some(Maps { recorded: Bitmap::default(), busy, undiscarded: Bitmap::default() });
            self.loaded.insert(index);
            self.unsaved.insert(index);
        }
    }

    pub(in crate::store) fn overrule(&mut self, disk: &Disk, extent: Extent, used: bool) -> Result<()> {
        let end = extent.end().min(BlockAddr(self.total_blocks));
        let Some(blocks @ 1..) = end.0.checked_sub(extent.start.0) else { return Ok(()) };
        for (index, bits) in by_region(Extent { blocks, ..extent }) {
            self.maps(disk, index)?.recorded.fill(bits.clone(), used);
            self.set_busy(index, bits);
            self.unsaved.insert(index);
        }
        // Pages are never recorded.
        for page in self.pages.range(extent.start..end).copied().collect::<Vec<_>>() {
            let bit = page.0 as usize % REGION_BLOCKS;
            self.maps(disk, page.0 as usize / REGION_BLOCKS)?.recorded.fill(bit..bit + 1, false);
        }
        Ok(())
    }
}
