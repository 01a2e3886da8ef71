//! What the checker needs of the store: verifying both copies of the superblock and of each page, and reading and
//! overruling the free-space map.

use super::{FIXED_EXTENTS, Mirror, Store, Superblock};
use crate::part::{PageRef, PagedPart, Pages};
use crate::types::Extent;
use crate::{Error, Result};

/// What [`Store::verify_roots`] finds.
pub(crate) enum RootFinding {
    /// A copy of the superblock is as a power cut can leave it.
    Behind(String),
    /// A copy is damaged, and the other is intact.
    Healed(String),
    /// Both copies are damaged.
    Lost(String),
}

impl Store {
    /// Reads both copies of the superblock and of every page, and heals what it can if the image is writable.
    /// The caller holds the checkpoint lock.
    pub(crate) fn verify_roots(&self, superblock: &Superblock) -> Result<Vec<RootFinding>> {
        let mut findings = Vec::new();
        for (index, extent) in FIXED_EXTENTS.into_iter().enumerate() {
            let copy = format!("the copy of the superblock at block {}", extent.start.0);
            findings.push(match Superblock::read_copy(&self.disk, extent.start) {
                Ok(Some(found)) if found.generation == superblock.generation => continue,
                Ok(Some(found)) if found.generation.wrapping_add(1) == superblock.generation => {
                    RootFinding::Behind(format!("{copy} is one checkpoint behind"))
                }
                Err(Error::Damaged(_)) => RootFinding::Behind(format!("{copy} is torn or damaged")),
                _ => RootFinding::Healed(format!("{copy} is lost")),
            });
            superblock.catch_up(&self.disk, index)?;
        }
        let mut pages = Verifier { store: self, findings };
        let regions = self.space.lock().region_pages();
        regions.into_iter().for_each(|page| drop(pages.read(page.into())));
        // A page that cannot be read is among the findings already.
        drop(PagedPart::load(superblock.catalog.into(), &mut pages));
        self.disk
            .check_writable()
            .or_else(|error| if matches!(error, Error::ReadOnly) { Ok(()) } else { Err(error) })?;
        Ok(pages.findings)
    }

    /// The blocks that hold pages.
    pub(crate) fn page_blocks(&self) -> Vec<Extent> {
        self.space.lock().page_blocks()
    }

    /// The blocks of a region that the last checkpoint says are in use.
    pub(crate) fn recorded(&self, region: usize) -> Result<Vec<Extent>> {
        self.space.lock().recorded(&self.disk, region)
    }

    /// Starts again, as empty, each region whose bitmap cannot be loaded.
    pub(crate) fn reset_damaged_regions(&self) {
        self.space.lock().reset_damaged(&self.disk);
    }

    /// Makes the next checkpoint say that blocks are in use or free, whatever the last said. Blocks that this frees
    /// are not handed out until the image is next opened.
    pub(crate) fn overrule(&self, extent: Extent, used: bool) -> Result<()> {
        self.space.lock().overrule(&self.disk, extent, used)
    }
}

struct Verifier<'a> {
    store: &'a Store,
    findings: Vec<RootFinding>,
}

impl Pages for Verifier<'_> {
    fn read(&mut self, page: PageRef) -> Result<Vec<u8>> {
        let mirror = Mirror::from(page);
        let [first, second] = mirror.copies.map(|copy| copy.0);
        match mirror.verify(&self.store.disk) {
            Ok(false) => {}
            Ok(true) => {
                let what = format!("one copy of the page at blocks {first} and {second} is damaged");
                self.findings.push(RootFinding::Healed(what));
            }
            Err(error) => self.findings.push(RootFinding::Lost(error.to_string())),
        }
        Ok(mirror.read(&self.store.disk)?.to_vec())
    }

    fn write(&mut self, _page: &[u8]) -> Result<PageRef> {
        Err(Error::ReadOnly)
    }

    fn release(&mut self, _page: PageRef) {}
}
