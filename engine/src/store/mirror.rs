//! Mirrored pages. A *page* is one block of the catalog or of the free-space map. Each is stored twice, and a copy that
//! fails its checksum is rewritten from the other.

use super::Disk;
use crate::codec::{Decoder, Encode};
use crate::device::AlignedBuf;
use crate::part::PageRef;
use crate::types::{BlockAddr, Extent, checksum};
use crate::{Error, Result};

/// The two blocks that hold a page, and its checksum.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(crate) struct Mirror {
    pub(crate) copies: [BlockAddr; 2],
    pub(crate) checksum: u64,
}

impl Mirror {
    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        self.copies.iter().for_each(|copy| out.put_u64(copy.0));
        out.put_u64(self.checksum);
    }

    pub(crate) fn decode(decoder: &mut Decoder<'_>) -> Result<Self> {
        Ok(Self { copies: [BlockAddr(decoder.u64()?), BlockAddr(decoder.u64()?)], checksum: decoder.u64()? })
    }

    /// Reads the first copy that is intact.
    pub(crate) fn read(self, disk: &Disk) -> Result<AlignedBuf> {
        let [first, second] = self.copies;
        self.read_copy(disk, first).or_else(|_| {
            let page = self.read_copy(disk, second)?;
            self.heal(disk, first, &page).map(|()| page)
        })
    }

    /// As [`read`](Self::read) for each page, with one batch of reads unless a first copy is damaged.
    pub(crate) fn read_many(pages: &[Self], disk: &Disk) -> Vec<Result<AlignedBuf>> {
        let placements: Vec<_> = pages.iter().map(|page| Extent::block(page.copies[0]).into()).collect();
        let mut copies = disk.read_many(&placements).unwrap_or_default().into_iter();
        let read = |page: &Self| {
            copies.next().filter(|copy| checksum(copy) == page.checksum).map_or_else(|| page.read(disk), Ok)
        };
        pages.iter().map(read).collect()
    }

    /// Reads both copies, and returns whether one had to be healed from the other.
    pub(crate) fn verify(self, disk: &Disk) -> Result<bool> {
        match self.copies.map(|copy| self.read_copy(disk, copy)) {
            [Ok(_), Ok(_)] => Ok(false),
            [Ok(page), Err(_)] => self.heal(disk, self.copies[1], &page).map(|()| true),
            [Err(_), Ok(page)] => self.heal(disk, self.copies[0], &page).map(|()| true),
            [Err(error), Err(_)] => Err(error),
        }
    }

    fn read_copy(self, disk: &Disk, copy: BlockAddr) -> Result<AlignedBuf> {
        let page = disk.read_extent(Extent::block(copy))?;
        if checksum(&page) != self.checksum {
            return Err(Error::damaged(format!("page at blocks {} and {}", self.copies[0].0, self.copies[1].0)));
        }
        Ok(page)
    }

    fn heal(self, disk: &Disk, copy: BlockAddr, page: &[u8]) -> Result<()> {
        disk.note_healed(&format!("page at block {}, from its second copy", copy.0));
        if disk.check_writable().is_ok() && copy.offset_bytes() < disk.size_bytes() {
            disk.write(&[(copy.offset_bytes(), page)])?;
        }
        Ok(())
    }
}

impl From<Mirror> for PageRef {
    fn from(mirror: Mirror) -> Self {
        let mut bytes = Vec::new();
        mirror.encode(&mut bytes);
        Self(std::array::from_fn(|index| bytes[index]))
    }
}

impl From<PageRef> for Mirror {
    fn from(page: PageRef) -> Self {
        Self::decode(&mut Decoder::new(&page.0, "page pointer")).unwrap_or_default()
    }
}
