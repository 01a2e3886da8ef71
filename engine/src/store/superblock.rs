//! The superblock, from which all of an image is reached.
//!
//! There are two copies. They are written one after the other, each followed by a flush, so a power cut can tear only
//! one. The blocks that a checkpoint releases are reused only after both copies name that checkpoint, so either copy
//! alone opens the image.

use uuid::Uuid;

use super::{Disk, Mirror};
use crate::codec::{Decoder, Encode};
use crate::device::AlignedBuf;
use crate::feature::{Compatibility, Feature, FeatureSet, no_room_for};
use crate::options::{Compression, FormatOptions, IndexKind, MAX_IMAGE_BYTES, MIN_IMAGE_BYTES};
use crate::types::{BlockAddr, Extent, checksum};
use crate::{BLOCK_BYTES, Error, Result};

const MAGIC: [u8; 8] = *b"STRATAFS";
const FORMAT_VERSION: u32 = 1;
/// The checksum is in the last eight bytes, and covers all before them.
const CHECKED_BYTES: usize = BLOCK_BYTES - 8;
const MAX_LOG_BLOCKS: u64 = 1 << 15;

/// The first MiB and the block at 16 MiB. Each starts with a copy of the superblock and holds nothing else.
pub(crate) const FIXED_EXTENTS: [Extent; 2] =
    [Extent { start: BlockAddr(0), blocks: 256 }, Extent { start: BlockAddr(4096), blocks: 1 }];

/// Where replay begins.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LogStart {
    pub(crate) ring: Extent,
    /// Rises by one each time that the image is opened for writing. Blocks of another incarnation are not part of the
    /// log.
    pub(crate) incarnation: u64,
    /// How many blocks had been appended in this incarnation when the checkpoint began.
    pub(crate) position: u64,
}

#[derive(Clone, Debug)]
pub(crate) struct Superblock {
    pub(crate) format: FormatOptions,
    pub(crate) features: FeatureSet,
    pub(crate) total_blocks: u64,
    pub(crate) generation: u64,
    /// Whether the image was closed, so that the log is empty.
    pub(crate) clean: bool,
    pub(crate) log: LogStart,
    pub(crate) catalog: Mirror,
}

impl Superblock {
    /// For checkpoints of a store that has no log.
    #[cfg(test)]
    pub(crate) fn for_test(size_bytes: u64) -> Self {
        Self {
            format: FormatOptions::default(),
            features: FeatureSet::default(),
            total_blocks: size_bytes / BLOCK_BYTES as u64,
            generation: 0,
            clean: false,
            log: LogStart { ring: FIXED_EXTENTS[0], incarnation: 0, position: 0 },
            catalog: Mirror::default(),
        }
    }

    /// Returns the newer copy, and which copy must [catch up](Self::catch_up) with it, if one is behind or damaged.
    ///
    /// The caller does that only once the rest of the image has proved to be there. A lone copy may be left over on a
    /// device that another filesystem has taken since, which must not be written to.
    pub(crate) fn read(disk: &Disk, declared: &[Feature]) -> Result<(Self, Option<usize>)> {
        let [first, second] = FIXED_EXTENTS.map(|extent| Self::read_copy(disk, extent.start));
        for copy in [&first, &second].into_iter().flatten().flatten() {
            copy.features.require_known(Compatibility::Incompatible, declared)?;
        }
        let (newest, behind) = match (first, second) {
            (Err(error @ Error::Unrecognized(_)), _) | (_, Err(error @ Error::Unrecognized(_))) => return Err(error),
            (Ok(Some(first)), Ok(Some(second))) if first.generation == second.generation => (first, None),
            (Ok(Some(first)), Ok(Some(second))) if first.generation > second.generation => (first, Some(1)),
            (_, Ok(Some(second))) => (second, Some(0)),
            (Ok(Some(first)), _) => (first, Some(1)),
            (Err(error), _) | (_, Err(error)) => return Err(error),
            (Ok(None), Ok(None)) if disk.size_bytes() == 0 => return Err(unrecognized("the image is empty")),
            (Ok(None), Ok(None)) => return Err(unrecognized("not a stratafs image")),
        };
        let (has, needs) = (disk.size_bytes(), newest.total_blocks * BLOCK_BYTES as u64);
        if has < needs {
            return Err(unrecognized(format!("the image is truncated: it has {has} of its {needs} bytes")));
        }
        if disk.check_writable().is_ok() {
            newest.features.require_known(Compatibility::ReadOnly, declared)?;
        }
        Ok((newest, behind))
    }

    pub(crate) fn catch_up(&self, disk: &Disk, index: usize) -> Result<()> {
        let address = FIXED_EXTENTS[index].start;
        disk.note_healed(&format!("superblock at block {}, from its second copy", address.0));
        if disk.check_writable().is_ok() {
            // The newer copy may have been written just before a kill, and never flushed.
            disk.flush()?;
            disk.write(&[(address.offset_bytes(), &self.encode())])?;
            disk.flush()?;
        }
        Ok(())
    }

    /// `None` if the block does not start as a superblock does.
    pub(crate) fn read_copy(disk: &Disk, address: BlockAddr) -> Result<Option<Self>> {
        if disk.size_bytes() < address.plus(1).offset_bytes() {
            return Ok(None);
        }
        let block = disk.read_extent(Extent::block(address))?;
        if !block.starts_with(&MAGIC) {
            return Ok(None);
        }
        let (checked, stored) = block.split_at(CHECKED_BYTES);
        if checksum(checked).to_le_bytes() != stored {
            return Err(Error::damaged("superblock: wrong checksum"));
        }
        Self::decode(&checked[MAGIC.len()..]).map(Some)
    }

    pub(crate) fn write(&self, disk: &Disk) -> Result<()> {
        let block = self.encode();
        for extent in FIXED_EXTENTS {
            disk.write(&[(extent.start.offset_bytes(), &block)])?;
            disk.flush()?;
        }
        Ok(())
    }

    /// Fails if the block has no room for the feature's name. The superblock must not be written then.
    pub(crate) fn add_feature(&mut self, feature: Feature) -> Result<()> {
        self.features.insert(feature)?;
        if self.encode_fields().len() > CHECKED_BYTES { Err(no_room_for(feature)) } else { Ok(()) }
    }

    fn encode(&self) -> AlignedBuf {
        let mut out = self.encode_fields();
        debug_assert!(out.len() <= CHECKED_BYTES);
        out.resize(CHECKED_BYTES, 0);
        out.put_u64(checksum(&out));
        AlignedBuf::padded(&out)
    }

    fn encode_fields(&self) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        out.put_u32(FORMAT_VERSION);
        out.extend_from_slice(self.format.uuid.as_bytes());
        for field in [self.generation, self.total_blocks, self.log.incarnation, self.log.position] {
            out.put_u64(field);
        }
        out.put_u64(self.log.ring.start.0);
        out.put_u64(self.log.ring.blocks);
        self.catalog.encode(&mut out);
        out.put_u32(self.format.node_bytes as u32);
        out.put_u32(self.format.level_ratio);
        out.extend([self.format.index as u8, self.format.compression as u8]);
        out.extend([self.format.stratify, self.clean].map(u8::from));
        out.put_bytes(self.format.label.as_bytes());
        self.features.encode(&mut out);
        out
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        let decoder = &mut Decoder::new(bytes, "superblock");
        let version = decoder.u32()?;
        if version != FORMAT_VERSION {
            return Err(unrecognized(format!(
                "the image has format version {version}, and this release reads version {FORMAT_VERSION}: \
                 use a newer stratafs"
            )));
        }
        let uuid = Uuid::from_bytes(decoder.array()?);
        let (generation, total_blocks) = (decoder.u64()?, decoder.u64()?);
        let (incarnation, position) = (decoder.u64()?, decoder.u64()?);
        let ring = Extent { start: BlockAddr(decoder.u64()?), blocks: decoder.u64()? };
        let catalog = Mirror::decode(decoder)?;
        let (node_bytes, level_ratio) = (decoder.u32()? as usize, decoder.u32()?);
        let [index, compression, stratify, clean] = decoder.array()?;
        let label = String::from_utf8(decoder.bytes()?.to_vec()).map_err(|_| decoder.malformed())?;
        let features = FeatureSet::decode(decoder)?;
        let format =
            IndexKind::from_code(index).zip(Compression::from_code(compression)).map(|(index, compression)| {
                let stratify = stratify != 0;
                FormatOptions {
                    index,
                    node_bytes,
                    compression,
                    label,
                    uuid,
                    level_ratio,
                    stratify,
                    features: Vec::new(),
                }
            });
        let is_in_range = (MIN_IMAGE_BYTES..=MAX_IMAGE_BYTES)
            .contains(&total_blocks.saturating_mul(BLOCK_BYTES as u64))
            && (8..=MAX_LOG_BLOCKS).contains(&ring.blocks)
            && ring.end().0 <= total_blocks
            && position < 1 << 62;
        let Some(format) = format.filter(|format| is_in_range && format.validate().is_ok()) else {
            // A later release may have given these fields more values, and then has named a feature.
            features.require_known(Compatibility::Incompatible, &[])?;
            return Err(decoder.malformed());
        };
        let log = LogStart { ring, incarnation, position };
        Ok(Self { format, features, total_blocks, generation, clean: clean != 0, log, catalog })
    }
}

fn unrecognized(why: impl Into<String>) -> Error {
    Error::Unrecognized(why.into())
}
