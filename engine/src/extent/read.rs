//! Reading the bytes that windows describe.
//!
//! A range is cut into *pieces*, each of which one extent serves. A piece comes from the first of these places that has
//! it: the cache, the reading transaction's own writes, the staging area, the read-ahead, the device. All that must
//! come from the device is read in one batch. Every block is verified against the checksum in its slot before it is
//! returned or cached.

use std::ops::{Deref, Range};

use super::compress::decompress;
use super::{Form, Readahead, Run, Slot, Staging, WINDOW_BYTES, Window};
use crate::cache::{BlockCache, CacheKey, Cached};
use crate::device::AlignedBuf;
use crate::store::Disk;
use crate::types::{Extent, checksum};
use crate::{BLOCK_BYTES, Error, Result};

/// The most that one read, write or prefetch may cover.
const TRANSFER_LIMIT_BYTES: usize = 64 << 20;
/// Adjacent extents are fetched ahead in one request of up to this many blocks.
const FETCH_BLOCKS: u64 = 256;

/// Reads within this much of an object's start fill the cache. Further on, only small reads do: copying a long stream
/// into the cache would slow it down and gain nothing.
const CACHED_START_BYTES: u64 = 8 << 20;
/// The largest read that counts as small. A database makes such reads.
const SMALL_READ_BYTES: usize = 32 << 10;

/// The counts of an `Arc`, and the heap's own header.
const ALLOCATION_BYTES: usize = 32;

/// Bytes that were read and verified.
pub struct Data {
    buffer: AlignedBuf,
    range: Range<usize>,
}

impl Deref for Data {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer[self.range.clone()]
    }
}

impl std::fmt::Debug for Data {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Data({} bytes)", self.len())
    }
}

/// The part of one window that a range of an object covers.
#[derive(Clone, Debug)]
pub(crate) struct WindowRange {
    pub(crate) index: u64,
    pub(crate) bytes: Range<usize>,
}

impl WindowRange {
    /// The part of the window at `index` that lies in `range`.
    pub(crate) fn new(index: u64, range: &Range<u64>) -> Self {
        let within = |offset: u64| offset.saturating_sub(index.saturating_mul(WINDOW_BYTES)).min(WINDOW_BYTES) as usize;
        Self { index, bytes: within(range.start)..within(range.end) }
    }

    /// The blocks that it touches.
    pub(crate) fn blocks(&self) -> Range<usize> {
        self.bytes.start / BLOCK_BYTES..self.bytes.end.div_ceil(BLOCK_BYTES)
    }
}

/// Cuts a transfer at the bounds of windows.
pub(crate) fn split_by_window(offset: u64, length: usize) -> Result<impl Iterator<Item = WindowRange>> {
    let end = offset.checked_add(length as u64).filter(|_| length <= TRANSFER_LIMIT_BYTES).ok_or_else(|| {
        Error::Invalid(format!("{length} bytes at offset {offset} are more than 64 MiB, or end past 2^64"))
    })?;
    let indexes = offset / WINDOW_BYTES..if length == 0 { 0 } else { end.div_ceil(WINDOW_BYTES) };
    Ok(indexes.map(move |index| WindowRange::new(index, &(offset..end))))
}

/// Blocks of one window that are stored together.
struct Piece<'w> {
    slots: &'w [Option<Slot>],
    form: Form,
    extent: Extent,
}

/// Cuts slots into runs that one extent serves. A run that reads as zeros has no piece.
fn pieces(slots: &[Option<Slot>]) -> impl Iterator<Item = (usize, Option<Piece<'_>>)> {
    let together = |a: &Option<Slot>, b: &Option<Slot>| match a.zip(*b) {
        Some((a, b)) if a.form == Form::Plain => b.form == a.form && (b.base, b.index) == (a.base, a.index + 1),
        Some((a, b)) => (a.form, a.base) == (b.form, b.base),
        None => a.is_none() && b.is_none(),
    };
    slots.chunk_by(together).map(|slots| {
        let piece = slots[0].filter(|first| first.form != Form::Unwritten).map(|first| {
            let blocks = if first.form == Form::Plain { slots.len() as u64 } else { first.extent().blocks };
            Piece { slots, form: first.form, extent: Extent { blocks, ..first.extent() } }
        });
        (slots.len() * BLOCK_BYTES, piece)
    })
}

impl Piece<'_> {
    /// Fills `out` from the contents of the extent.
    fn decode(&self, stored: &[u8], out: &mut [u8]) -> Result<()> {
        if let Form::Compressed { method, stored_bytes } = self.form {
            let mut decompressed = AlignedBuf::for_overwrite(WINDOW_BYTES as usize);
            let length = decompress(method, &stored[..stored_bytes as usize], &mut decompressed)?;
            for (slot, block) in self.slots.iter().flatten().zip(out.chunks_mut(BLOCK_BYTES)) {
                let source = decompressed[..length].chunks_exact(BLOCK_BYTES).nth(slot.index.into());
                block.copy_from_slice(source.ok_or_else(|| Error::damaged("compressed data"))?);
            }
        } else {
            out.copy_from_slice(stored);
        }
        self.verify(out)
    }

    /// The keys of its blocks, as they are after decompression. A key includes the checksum, so when a block of the
    /// device is reused, its old entry is simply never asked for again.
    fn cache_keys(&self) -> impl Iterator<Item = CacheKey> {
        self.slots.iter().flatten().map(|slot| (slot.location(), slot.checksum))
    }

    /// Fills `out`, if the cache has every block.
    fn read_cached(&self, cache: &BlockCache, out: &mut [u8]) -> bool {
        self.cache_keys().zip(out.chunks_mut(BLOCK_BYTES)).all(|(key, block)| {
            let cached = cache.get_uncounted(key).and_then(Cached::bytes).filter(|bytes| bytes.len() == BLOCK_BYTES);
            cached.map(|bytes| block.copy_from_slice(&bytes)).is_some()
        })
    }

    fn verify(&self, out: &[u8]) -> Result<()> {
        let mut blocks = self.slots.iter().flatten().zip(out.chunks(BLOCK_BYTES));
        match blocks.find(|(slot, block)| checksum(block) != slot.checksum) {
            Some((slot, _)) => Err(Error::damaged(format!("data at block {}", slot.extent().start.0))),
            None => Ok(()),
        }
    }
}

/// Every place where data may be.
#[derive(Clone, Copy)]
pub(crate) struct Source<'a> {
    /// What the reading transaction has written.
    pub(crate) uncommitted: &'a [Run],
    pub(crate) staging: &'a Staging,
    pub(crate) readahead: &'a Readahead,
    /// `None` for a reader that wants to know what the device holds.
    pub(crate) cache: Option<&'a BlockCache>,
    /// Whether what comes from the device is put in the cache.
    pub(crate) fills_cache: bool,
    pub(crate) disk: &'a Disk,
}

impl Source<'_> {
    /// Reads part of an object, whose windows `window_at` looks up.
    pub(crate) fn read(
        self,
        offset: u64,
        length: usize,
        mut window_at: impl FnMut(u64) -> Result<Window>,
    ) -> Result<Data> {
        let windows = split_by_window(offset, length)?.map(|range| Ok((window_at(range.index)?, range.blocks())));
        let windows: Vec<_> = windows.collect::<Result<_>>()?;
        let skipped = if length == 0 { 0 } else { offset as usize % BLOCK_BYTES };
        let mut buffer = AlignedBuf::for_overwrite(skipped + length);
        let source = Self { fills_cache: offset < CACHED_START_BYTES || length <= SMALL_READ_BYTES, ..self };
        source.read_blocks(windows.iter().map(|(window, blocks)| (window, blocks.clone())), &mut buffer)?;
        Ok(Data { buffer, range: skipped..skipped + length })
    }

    /// Fills the aligned buffer `out` with blocks of windows, in one batch of reads.
    pub(crate) fn read_blocks<'w>(
        self,
        windows: impl IntoIterator<Item = (&'w Window, Range<usize>)>,
        mut out: &mut [u8],
    ) -> Result<()> {
        // A plain piece is read straight to its place, and a compressed one to a buffer of its own.
        let mut missing: Vec<(Piece<'_>, &mut [u8], Option<AlignedBuf>)> = Vec::new();
        for (window, blocks) in windows {
            let inline = window.inline.as_ref().filter(|_| blocks.start == 0).map_or(&[][..], |inline| &inline.bytes);
            for (length, piece) in pieces(&window.slots[blocks]) {
                let (target, rest) = out.split_at_mut(length);
                out = rest;
                match piece {
                    None => {
                        target[..inline.len()].copy_from_slice(inline);
                        target[inline.len()..].fill(0);
                    }
                    Some(piece) if self.read_from_memory(&piece, target) => {}
                    Some(piece) => {
                        let compressed = piece.form != Form::Plain;
                        let stored = compressed.then(|| AlignedBuf::for_overwrite(piece.extent.len_bytes()));
                        missing.push((piece, target, stored));
                    }
                }
            }
        }
        let requests = missing.iter_mut().map(|(piece, target, stored)| {
            (piece.extent.start.offset_bytes(), stored.as_deref_mut().unwrap_or(target))
        });
        self.disk.read(&mut requests.collect::<Vec<_>>())?;
        missing.into_iter().try_for_each(|(piece, target, stored)| {
            let outcome = match stored {
                Some(stored) => piece.decode(&stored, target),
                None => piece.verify(target),
            };
            outcome.inspect_err(|error| self.disk.note_damage(&error.to_string()))?;
            self.remember(&piece, target);
            Ok(())
        })
    }

    fn read_from_memory(self, piece: &Piece<'_>, out: &mut [u8]) -> bool {
        if self.cache.is_some_and(|cache| piece.read_cached(cache, out)) {
            return true;
        }
        let mut serves = |run: &Run| run.part(piece.extent).is_some_and(|stored| piece.decode(stored, out).is_ok());
        if self.uncommitted.iter().any(&mut serves)
            || self.staging.find(piece.extent.start).is_some_and(|run| serves(&run))
        {
            return true;
        }
        let was_read_ahead = self.readahead.take(piece.extent).is_some_and(|run| serves(&run));
        if was_read_ahead {
            self.remember(piece, out);
        }
        was_read_ahead
    }

    /// Puts the verified blocks of a piece in the cache.
    fn remember(self, piece: &Piece<'_>, blocks: &[u8]) {
        if let Some(cache) = self.cache.filter(|_| self.fills_cache) {
            for (key, block) in piece.cache_keys().zip(blocks.chunks(BLOCK_BYTES)) {
                cache.insert(key, Cached::Bytes(block.into()), BLOCK_BYTES + ALLOCATION_BYTES);
            }
        }
    }

    /// Reads blocks of windows into memory, for reads that are expected soon.
    pub(crate) fn prefetch(self, windows: impl Iterator<Item = (Window, Range<usize>)>) {
        let is_missing =
            |piece: &Piece<'_>| !self.cache.is_some_and(|cache| piece.cache_keys().all(|key| cache.contains(key)));
        let mut extents: Vec<Extent> = Vec::new();
        for (window, blocks) in windows {
            for Piece { extent, .. } in pieces(&window.slots[blocks]).filter_map(|(_, piece)| piece).filter(is_missing)
            {
                match extents.last_mut() {
                    Some(last) if last.end() == extent.start && last.blocks + extent.blocks <= FETCH_BLOCKS => {
                        last.blocks += extent.blocks;
                    }
                    Some(last) if last.end() == extent.end() => {}
                    _ => extents.push(extent),
                }
            }
        }
        self.readahead.fetch(self.disk, extents);
    }
}
