//! Writing, punching and sharing the bytes of objects.
//!
//! Blocks are never overwritten. A write allocates new ones, reading the old contents first if it covers only part of a
//! block, and points the window's slots at them under a new reference. The commit stages them for the device.
//!
//! Each operation returns the change in the object's [allocated bytes](Window::allocated_bytes). One that fails may
//! have done part of its work, and the transaction should then be dropped.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use super::{AccountingOp, Transaction};
use crate::device::AlignedBuf;
use crate::extent::{
    Form, INLINE_LIMIT, Inline, RefId, Run, Slot, WINDOW_BLOCKS, WindowRange, compress, split_by_window,
};
use crate::keys::{Table, WindowId, numbers};
use crate::store::{Placement, Purpose};
use crate::types::{Extent, checksum};
use crate::wal::{SpaceChange, digest};
use crate::{BLOCK_BYTES, Block, Data, Error, Object, Result, Version, WINDOW_BYTES, Window};

/// A byte of an object in a version.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Position {
    /// The version.
    pub version: Version,
    /// The object.
    pub object: Object,
    /// The offset in the object.
    pub offset: u64,
}

impl Position {
    fn window(self, index: u64) -> WindowId {
        WindowId { version: self.version, object: self.object, index }
    }
}

fn window_indexes(range: &Range<u64>) -> Range<u64> {
    if range.is_empty() { 0..0 } else { range.start / WINDOW_BYTES..range.end.div_ceil(WINDOW_BYTES) }
}

impl Transaction {
    /// Reads up to 64 MiB of an object, with this transaction's own changes.
    pub fn read(&mut self, version: Version, object: Object, offset: u64, length: usize) -> Result<Data> {
        let ids = split_by_window(offset, length)?.map(|range| WindowId { version, object, index: range.index });
        let mut windows = ids.map(|id| self.window(id)).collect::<Result<Vec<_>>>()?.into_iter();
        self.core.source(&self.runs).read(offset, length, |_| Ok(windows.next().unwrap_or_default()))
    }

    /// Writes up to 64 MiB at any offset of an object, and returns the change in its allocated bytes.
    pub fn write(&mut self, version: Version, object: Object, offset: u64, mut bytes: &[u8]) -> Result<i64> {
        let mut added = 0;
        for range in split_by_window(offset, bytes.len())? {
            let (piece, rest) = bytes.split_at(range.bytes.len());
            bytes = rest;
            let id = WindowId { version, object, index: range.index };
            added += self.edit_window(id, |this, window| this.write_in(window, &range, piece))?;
        }
        Ok(added)
    }

    /// Makes any range of an object read as zeros, frees its whole blocks, and returns the change in allocated bytes.
    pub fn punch(&mut self, version: Version, object: Object, range: Range<u64>) -> Result<i64> {
        let mut added = 0;
        for index in self.present_windows(version, object, window_indexes(&range))? {
            let id = WindowId { version, object, index };
            added += self.edit_window(id, |this, window| this.punch_in(window, &WindowRange::new(index, &range)))?;
        }
        Ok(added)
    }

    /// Gives the holes in a range blocks that read as zeros, and returns the change in allocated bytes.
    #[doc(hidden)]
    pub fn preallocate(&mut self, version: Version, object: Object, range: Range<u64>) -> Result<i64> {
        let mut added = 0;
        for index in window_indexes(&range) {
            let blocks = WindowRange::new(index, &range).blocks();
            added += self.edit_window(WindowId { version, object, index }, |this, window| {
                this.spill_inline(window)?;
                for run in window.slots[blocks].chunk_by_mut(|a, b| a.is_none() == b.is_none()) {
                    if run[0].is_none() {
                        let placement = this.allocate(run.len())?;
                        this.claims.extend(placement.extents().map(SpaceChange::Reserved));
                        this.fill_slots(run, &placement, Form::Unwritten, &[0; WINDOW_BLOCKS]);
                    }
                }
                Ok(())
            })?;
        }
        Ok(added)
    }

    /// Makes `length` bytes at `to` the same as those at `from`, holes included, without copying any block. Offsets
    /// and length are multiples of [`BLOCK_BYTES`], and the ranges do not overlap. Returns the change in the target's
    /// allocated bytes.
    pub fn share(&mut self, from: Position, to: Position, length: u64) -> Result<i64> {
        let aligned = [from.offset, to.offset, length].iter().all(|n| n.is_multiple_of(BLOCK_BYTES as u64));
        let overlap = from.window(0) == to.window(0) && from.offset.abs_diff(to.offset) < length;
        if !aligned || overlap || from.offset.max(to.offset).checked_add(length).is_none() {
            return Err(Error::Invalid("shared ranges must be whole blocks that do not overlap".into()));
        }
        self.view(from.version)?.require_held()?;
        self.ops.push(AccountingOp::Borrow(from.version));
        let mut added = self.punch(to.version, to.object, to.offset..to.offset + length)?;
        let source = from.offset..from.offset + length;
        for index in self.present_windows(from.version, from.object, window_indexes(&source))? {
            let (window, range) = (self.window(from.window(index))?, WindowRange::new(index, &source));
            let offset = index * WINDOW_BYTES + range.bytes.start as u64 - from.offset + to.offset;
            if let Some(inline) = window.inline.as_ref().filter(|_| range.bytes.start == 0) {
                added += self.write(to.version, to.object, offset, &inline.bytes)?;
            }
            let mut slots = &window.slots[range.blocks()];
            for target in split_by_window(offset, range.bytes.len())? {
                let (piece, rest) = slots.split_at(target.blocks().len());
                slots = rest;
                if piece.iter().any(Option::is_some) {
                    added += self.share_into(to.window(target.index), target.blocks(), piece)?;
                }
            }
        }
        Ok(added)
    }

    fn share_into(&mut self, id: WindowId, blocks: Range<usize>, source: &[Option<Slot>]) -> Result<i64> {
        let spilled = self.edit_window(id, Self::spill_inline)?;
        let old = self.window(id)?;
        let mut new = old.clone();
        let mut renamed = SmallVec::<[(RefId, RefId); 4]>::new();
        for (target, slot) in new.slots[blocks].iter_mut().zip(source) {
            *target = slot.map(|slot| {
                let known = renamed.iter().find(|(old, _)| *old == slot.reference).map(|&(_, new)| new);
                let reference = known.unwrap_or_else(|| self.core.counters.next_reference());
                renamed.extend(known.is_none().then_some((slot.reference, reference)));
                Slot { reference, ..slot }
            });
        }
        Ok(spilled + self.replace_window(id, &old, &new, false))
    }

    /// The indexes of the windows that may hold anything.
    fn present_windows(&mut self, version: Version, object: Object, indexes: Range<u64>) -> Result<BTreeSet<u64>> {
        // For a short range, point lookups are cheaper than a scan, since Bloom filters can answer them.
        if indexes.end - indexes.start <= 2 {
            return Ok(indexes.collect());
        }
        let view = self.view(version)?;
        view.require_held()?;
        let [start, end] = [indexes.start, indexes.end].map(|index| Table::Windows.key(&[object.0, index]));
        let (mut scan, mut stored) = (view.scan(start..end), Vec::new());
        while let Some((key, record)) = scan.next()? {
            stored.push((WindowId { version, object, index: numbers::<2>(key)?[1] }, record.to_vec()));
        }
        drop(scan);
        stored.into_iter().for_each(|(id, record)| self.drafts.remember(id, record));
        Ok(self.drafts.indexes(version, object, indexes).collect())
    }

    /// Applies `edit` to a window. Any reference that it adds must have newly allocated blocks.
    fn edit_window(
        &mut self,
        id: WindowId,
        accounting: impl FnOnce(&mut Self, &mut Window) -> Result<()>,
    ) -> Result<i64> {
        let old = self.window(id)?;
        let mut new = old.clone();
        let (allocated_count, claim_count, run_count) = (self.allocated.len(), self.claims.len(), self.runs.len());
        if let Err(error) = accounting(self, &mut new) {
            self.allocated.drain(allocated_count..).for_each(|extent| self.core.store.abandon(extent));
            self.claims.truncate(claim_count);
            self.runs.truncate(run_count);
            return Err(error);
        }
        Ok(self.replace_window(id, &old, &new, true))
    }

    fn write_in(&mut self, window: &mut Window, range: &WindowRange, bytes: &[u8]) -> Result<()> {
        if range.index == 0 && range.bytes.end <= INLINE_LIMIT && window.slots.iter().all(Option::is_none) {
            let mut contents = window.inline.take().map(|inline| inline.bytes).unwrap_or_default();
            contents.resize(contents.len().max(range.bytes.end), 0);
            contents[range.bytes.clone()].copy_from_slice(bytes);
            self.set_inline(window, contents);
            return Ok(());
        }
        let blocks = range.blocks();
        let mut buffer = AlignedBuf::for_overwrite(blocks.len() * BLOCK_BYTES);
        let (head, length) = (range.bytes.start % BLOCK_BYTES, buffer.len());
        let source = self.core.source(&self.runs);
        if head > 0 {
            source.read_blocks([(&*window, blocks.start..blocks.start + 1)], &mut buffer[..BLOCK_BYTES])?;
        }
        if head + bytes.len() < length && (head == 0 || blocks.len() > 1) {
            source.read_blocks([(&*window, blocks.end - 1..blocks.end)], &mut buffer[length - BLOCK_BYTES..])?;
        }
        buffer[head..][..bytes.len()].copy_from_slice(bytes);
        if blocks.start == 0 {
            window.inline = None;
        }
        self.spill_inline(window)?;
        self.store_blocks(&mut window.slots[blocks], buffer)
    }

    fn punch_in(&mut self, window: &mut Window, range: &WindowRange) -> Result<()> {
        let Range { start, end } = range.bytes;
        if let Some(Inline { mut bytes, .. }) = window.inline.take_if(|inline| start < inline.bytes.len()) {
            match bytes.get_mut(start..end) {
                Some(inside) => inside.fill(0),
                None => bytes.truncate(start),
            }
            self.set_inline(window, bytes);
        }
        for block in range.blocks() {
            let bytes = start.max(block * BLOCK_BYTES)..end.min((block + 1) * BLOCK_BYTES);
            if bytes.len() == BLOCK_BYTES {
                window.slots[block] = None;
            } else if !window.is_inline() && matches!(window.block(block), Block::Data { .. }) {
                let zeros = &[0; BLOCK_BYTES][..bytes.len()];
                self.write_in(window, &WindowRange { index: range.index, bytes }, zeros)?;
            }
        }
        Ok(())
    }

    fn set_inline(&self, window: &mut Window, bytes: Vec<u8>) {
        let method = self.core.compression;
        window.inline = (!bytes.is_empty()).then(|| {
            let compressed = compress(method, &bytes, bytes.len() * 7 / 8).map(|compressed| (method, compressed));
            Inline { reference: self.core.counters.next_reference(), bytes, compressed }
        });
    }

    /// Moves inline contents to a block, as a window must before it takes any other.
    fn spill_inline(&mut self, window: &mut Window) -> Result<()> {
        match window.inline.take() {
            Some(inline) => self.store_blocks(&mut window.slots[..1], AlignedBuf::padded(&inline.bytes)),
            None => Ok(()),
        }
    }

    fn allocate(&mut self, blocks: usize) -> Result<Placement> {
        let placement = self.core.store.allocate(blocks as u64, Purpose::Data)?;
        self.allocated.extend(placement.extents());
        Ok(placement)
    }

    /// Puts `buffer` in new blocks, compressed if that saves one, and points `slots` at them.
    fn store_blocks(&mut self, slots: &mut [Option<Slot>], buffer: AlignedBuf) -> Result<()> {
        let checksums_of =
            |bytes: &[u8]| -> SmallVec<[u64; WINDOW_BLOCKS]> { bytes.chunks(BLOCK_BYTES).map(checksum).collect() };
        let checksums = checksums_of(&buffer);
        let method = self.core.compression;
        if let Some(compressed) = compress(method, &buffer, buffer.len() - BLOCK_BYTES)
            && let Some(extent) = self.allocate_whole(compressed.len().div_ceil(BLOCK_BYTES))?
        {
            let form = Form::Compressed { method, stored_bytes: compressed.len() as u32 };
            self.fill_slots(slots, &Extent { blocks: slots.len() as u64, ..extent }.into(), form, &checksums);
            let stored = AlignedBuf::padded(&compressed);
            self.stage(&extent.into(), &checksums_of(&stored), stored);
        } else {
            let placement = self.allocate(slots.len())?;
            self.fill_slots(slots, &placement, Form::Plain, &checksums);
            self.stage(&placement, &checksums, buffer);
        }
        Ok(())
    }

    /// One extent, unless free space is too fragmented.
    fn allocate_whole(&mut self, blocks: usize) -> Result<Option<Extent>> {
        let placement = self.core.store.allocate(blocks as u64, Purpose::Data)?;
        let whole = match placement.0[..] {
            [extent] => Some(extent),
            _ => {
                placement.extents().for_each(|extent| self.core.store.abandon(extent));
                self.core.store.allocate_run(blocks as u64)
            }
        };
        self.allocated.extend(whole);
        Ok(whole)
    }

    /// Points slots at the blocks of a placement, with a new reference for each extent.
    fn fill_slots(&self, slots: &mut [Option<Slot>], placement: &Placement, form: Form, checksums: &[u64]) {
        let mut targets = slots.iter_mut().zip(checksums);
        for Extent { start: base, blocks } in placement.extents() {
            let reference = self.core.counters.next_reference();
            for (index, (slot, &checksum)) in (0..blocks as u8).zip(&mut targets) {
                *slot = Some(Slot { reference, base, form, index, checksum });
            }
        }
    }

    /// Queues `buffer`, whose blocks have `checksums`, to be written when the transaction commits.
    fn stage(&mut self, placement: &Placement, checksums: &[u64], buffer: AlignedBuf) {
        let (buffer, mut first) = (Arc::new(buffer), 0);
        for extent in placement.extents() {
            let checksums = &checksums[first..][..extent.blocks as usize];
            self.claims.push(SpaceChange::Written(extent, digest(checksums.iter().copied())));
            self.runs.push(Run { extent, buffer: Arc::clone(&buffer), offset_bytes: first * BLOCK_BYTES });
            first += checksums.len();
        }
    }
}
