//! The root of an image.
//!
//! There are two copies, written one after the other with a flush behind each, so that one is always whole. Space
//! that a checkpoint releases is reused only when both name it, so either copy alone opens the image.

use uuid::Uuid;

use super::{Disk, Mirror};
use crate::codec::{Decoder, Encode};
use crate::device::AlignedBuf;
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
    /// Counts writable opens. Blocks of another epoch are not part of the log.
    pub(crate) epoch: u64,
    /// Counts blocks appended in this epoch.
    pub(crate) position: u64,
}

/// What a later release has added that this one can live with.
#[derive(Clone, Debug, Default)]
pub(crate) struct Extensions {
    /// Features that may be ignored only for reading.
    read_only_features: Vec<Vec<u8>>,
    /// Everything after the incompatible features, which is written back as it is.
    encoded: Vec<u8>,
}

#[derive(Clone, Debug)]
pub(crate) struct Superblock {
    pub(crate) format: FormatOptions,
    pub(crate) extensions: Extensions,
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
            extensions: Extensions::default(),
            total_blocks: size_bytes / BLOCK_BYTES as u64,
            generation: 0,
            clean: false,
            log: LogStart { ring: FIXED_EXTENTS[0], epoch: 0, position: 0 },
            catalog: Mirror::default(),
        }
    }

    /// Reads the newer copy, and says which copy must [catch up](Self::catch_up) with it. That is left until the rest
    /// of the image has proved to be there, since the device may have been given to another filesystem.
    pub(crate) fn read(disk: &Disk) -> Result<(Self, Option<usize>)> {
        let [first, second] = FIXED_EXTENTS.map(|extent| Self::read_copy(disk, extent.start));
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
            refuse_features(&newest.extensions.read_only_features, " for writing; mount it with -o ro")?;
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

    fn encode(&self) -> AlignedBuf {
        let mut out = MAGIC.to_vec();
        out.put_u32(FORMAT_VERSION);
        out.extend_from_slice(self.format.uuid.as_bytes());
        for field in [self.generation, self.total_blocks, self.log.epoch, self.log.position] {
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
        // This release defines no incompatible feature.
        out.put_u8(0);
        out.extend_from_slice(&self.extensions.encoded);
        out.resize(CHECKED_BYTES, 0);
        out.put_u64(checksum(&out));
        AlignedBuf::padded(&out)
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
        let (epoch, position) = (decoder.u64()?, decoder.u64()?);
        let ring = Extent { start: BlockAddr(decoder.u64()?), blocks: decoder.u64()? };
        let catalog = Mirror::decode(decoder)?;
        let (node_bytes, level_ratio) = (decoder.u32()? as usize, decoder.u32()?);
        let [index, compression, stratify, clean] = decoder.array()?;
        let label = String::from_utf8(decoder.bytes()?.to_vec()).map_err(|_| decoder.malformed())?;
        let incompatible = decode_names(decoder)?;
        refuse_features(&incompatible, "")?;
        let encoded = decoder.rest().to_vec();
        let _compatible = decode_names(decoder)?;
        let extensions = Extensions { read_only_features: decode_names(decoder)?, encoded };
        let index = IndexKind::from_code(index).ok_or_else(|| decoder.malformed())?;
        let compression = Compression::from_code(compression).ok_or_else(|| decoder.malformed())?;
        let format =
            FormatOptions { index, node_bytes, compression, label, uuid, level_ratio, stratify: stratify != 0 };
        decoder.require(
            format.validate().is_ok()
                && (MIN_IMAGE_BYTES..=MAX_IMAGE_BYTES).contains(&total_blocks.saturating_mul(BLOCK_BYTES as u64))
                && (8..=MAX_LOG_BLOCKS).contains(&ring.blocks)
                && ring.end().0 <= total_blocks
                && position < 1 << 62,
        )?;
        let log = LogStart { ring, epoch, position };
        Ok(Self { format, extensions, total_blocks, generation, clean: clean != 0, log, catalog })
    }
}

fn decode_names(decoder: &mut Decoder<'_>) -> Result<Vec<Vec<u8>>> {
    (0..decoder.u8()?).map(|_| decoder.bytes().map(<[u8]>::to_vec)).collect()
}

fn refuse_features(names: &[Vec<u8>], purpose: &str) -> Result<()> {
    if names.is_empty() {
        return Ok(());
    }
    let names = names.join(&b", "[..]).escape_ascii().to_string();
    Err(unrecognized(format!("the image uses features that need a newer stratafs{purpose}: {names}")))
}

fn unrecognized(why: impl Into<String>) -> Error {
    Error::Unrecognized(why.into())
}
