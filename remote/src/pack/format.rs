//! The bytes of a pack: a salt, the length of the index, the sealed index, and the sealed chunks.

use std::ops::Range;

use stratafs_engine::BLOCK_BYTES;
use stratafs_engine::codec::Encode;
use zstd::bulk::{Compressor, Decompressor};

use super::{PACK_BYTES, PackId};
use crate::error::{Fault, decode};
use crate::seal::{SALT_BYTES, Salt, Seal, StoreKey, TAG_BYTES, random};
use crate::{Error, Result};

const HEADER_BYTES: usize = SALT_BYTES + 4;
const MAX_INDEX_BYTES: usize = 2 << 20;
/// No object of a pack is longer: the data, the index, and a tag for each chunk.
pub(super) const MAX_OBJECT_BYTES: u64 = 2 * PACK_BYTES as u64;
const ZSTD_LEVEL: i32 = 3;

/// A hash of all the bytes that the pack was first written with.
pub(super) type Digest = [u8; 16];

#[derive(Clone, Debug)]
pub(super) struct Chunk {
    /// Its range of addresses.
    pub(super) range: Range<u32>,
    /// Where it is in the object, with its tag.
    pub(super) stored: Range<u32>,
}

pub(super) struct Index {
    pub(super) id: PackId,
    /// Differs each time that the pack is written.
    pub(super) salt: Salt,
    seal: Seal,
    pub(super) digest: Digest,
    /// In order, both of address and in the object.
    pub(super) chunks: Vec<Chunk>,
}

fn zstd_failed(error: std::io::Error) -> Error {
    Error::Setup(format!("Zstandard failed: {error}"))
}

pub(super) fn decompressor() -> Result<Decompressor<'static>> {
    Decompressor::new().map_err(zstd_failed)
}

/// Makes a pack's object from its chunks, each given with its address, in order.
pub(super) fn encode<'a>(
    key: &StoreKey,
    id: PackId,
    digest: Digest,
    chunks: impl Iterator<Item = (u32, &'a [u8])>,
) -> Result<Vec<u8>> {
    let salt: Salt = random()?;
    let seal = key.seal_for(&id.to_string(), &salt);
    let mut compressor = Compressor::new(ZSTD_LEVEL).map_err(zstd_failed)?;
    let (mut index, mut body, mut count, mut end) = (digest.to_vec(), Vec::new(), 0, 0);
    let mut add = |offset: u32, length: usize, stored: &[u8]| {
        let numbers = [(offset - end).into(), length as u64, (length - stored.len()) as u64];
        numbers.into_iter().for_each(|number| index.put_varint(number));
        (count, end) = (count + 1, offset + length as u32);
        seal.append(count, stored, &mut body);
    };
    for (offset, bytes) in chunks {
        let compressed = compressor.compress(bytes).map_err(zstd_failed)?;
        if compressed.len() < bytes.len() - bytes.len() / 16 {
            add(offset, bytes.len(), &compressed);
            continue;
        }
        // A long chunk is of use only to the compressor. Short ones let a reader fetch no more than it needs.
        for (block, offset) in bytes.chunks(BLOCK_BYTES).zip((offset..).step_by(BLOCK_BYTES)) {
            add(offset, block.len(), block);
        }
    }
    let index = compressor.compress(&index).map_err(zstd_failed)?;
    let mut head = salt.to_vec();
    head.put_u32((index.len() + TAG_BYTES) as u32);
    seal.append(0, &index, &mut head);
    body.splice(..0, head);
    Ok(body)
}

impl Index {
    /// How much of the object [`decode`](Self::decode) needs, judging by its first bytes.
    pub(super) fn head_bytes(id: PackId, start: &[u8]) -> Result<usize> {
        let length = start.get(SALT_BYTES..).and_then(<[u8]>::first_chunk).ok_or_else(|| Fault::Cut.of(id))?;
        match u32::from_le_bytes(*length) as usize {
            length if length > MAX_INDEX_BYTES => Err(Fault::Altered.of(id)),
            length => Ok(HEADER_BYTES + length),
        }
    }

    pub(super) fn decode(key: &StoreKey, id: PackId, head: &[u8], object_bytes: u64) -> Result<Self> {
        let head_bytes = Self::head_bytes(id, head)?;
        let (&salt, sealed) =
            head.first_chunk().zip(head.get(HEADER_BYTES..head_bytes)).ok_or_else(|| Fault::Cut.of(id))?;
        let seal = key.seal_for(&id.to_string(), &salt);
        let compressed = seal.open(0, sealed).ok_or_else(|| Fault::Altered.of(id))?;
        let length = zstd::zstd_safe::get_frame_content_size(&compressed).ok().flatten();
        let length = length.unwrap_or_default().min(MAX_INDEX_BYTES as u64) as usize;
        let index = decompressor()?.decompress(&compressed, length).map_err(|_| Fault::Altered.of(id))?;
        let (mut end, mut position) = (0_u32, head_bytes as u32);
        let (digest, chunks) = decode(&index, |input| {
            let (digest, mut chunks) = (input.array()?, Vec::new());
            while !input.is_empty() {
                let (gap, length, saved): (u32, u32, u32) = (input.narrow()?, input.narrow()?, input.narrow()?);
                let start = end.saturating_add(gap);
                end = start.saturating_add(length);
                input.require(saved < length && end <= PACK_BYTES)?;
                let stored = position..position + length - saved + TAG_BYTES as u32;
                position = stored.end;
                chunks.push(Chunk { range: start..end, stored });
            }
            Ok((digest, chunks))
        })?;
        match object_bytes.cmp(&position.into()) {
            std::cmp::Ordering::Less => Err(Fault::Cut.of(id)),
            std::cmp::Ordering::Greater => Err(Fault::Altered.of(id)),
            std::cmp::Ordering::Equal => Ok(Self { id, salt, seal, digest, chunks }),
        }
    }

    /// The numbers of the chunks that hold a range, which is not empty.
    pub(super) fn locate(&self, range: &Range<u32>) -> Result<Range<usize>> {
        let first = self.chunks.partition_point(|chunk| chunk.range.end <= range.start);
        let last = self.chunks.partition_point(|chunk| chunk.range.start < range.end);
        let held =
            self.chunks[first..last].iter().map(|it| it.range.end.min(range.end) - it.range.start.max(range.start));
        if held.sum::<u32>() == range.end - range.start { Ok(first..last) } else { Err(Fault::Incomplete.of(self.id)) }
    }

    /// Checks and decompresses a chunk. `bytes` are those of the object from `position` on.
    pub(super) fn open(&self, number: usize, bytes: &[u8], position: u32, zstd: &mut Decompressor) -> Result<Vec<u8>> {
        let Chunk { range, stored } = &self.chunks[number];
        let sealed = bytes.get((stored.start - position) as usize..(stored.end - position) as usize);
        let opened = self.seal.open(number as u32 + 1, sealed.ok_or_else(|| Fault::Cut.of(self.id))?);
        let plain = opened.and_then(|opened| {
            if opened.len() == range.len() { Some(opened) } else { zstd.decompress(&opened, range.len()).ok() }
        });
        plain.filter(|plain| plain.len() == range.len()).ok_or_else(|| Fault::Altered.of(self.id))
    }
}
