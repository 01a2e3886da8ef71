//! The record of one window of an object.
//!
//! A window has a *slot* for each of its 32 blocks, and each slot that is not a hole belongs to a *reference*. A
//! reference is what one write or one share added to one window: up to 32 adjacent blocks, under a number that is never
//! used again.
//!
//! Blocks are owned by references and not by records, because the index keeps many copies of a record, in many
//! versions. A reference stays in the window where it was created, keeps its number however often that record is
//! rewritten or copied, and only ever loses blocks.

use smallvec::SmallVec;

use super::compress::decompress;
use crate::codec::{Decoder, Encode};
use crate::types::{BlockAddr, Extent, checksum};
use crate::{BLOCK_BYTES, Compression, Result};

pub(crate) const WINDOW_BLOCKS: usize = 32;
/// The size of a *window*: the span of an object that one record describes, and the unit in which versions are
/// compared.
pub const WINDOW_BYTES: u64 = (WINDOW_BLOCKS * BLOCK_BYTES) as u64;
/// An object that holds no more than this, at its start, is kept in its window's record.
pub(crate) const INLINE_LIMIT: usize = 4000;

const INLINE: u8 = 0;
const PLAIN: u8 = 1;
const UNWRITTEN: u8 = 2;
const COMPRESSED: u8 = 3;

/// The number of a reference.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub(crate) struct RefId(pub(crate) u64);

/// Some of the device blocks of a reference: bit `i` is the block `i` after its base.
pub(crate) type Mask = u32;

/// How a reference's blocks are stored.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Form {
    Plain,
    /// Allocated ahead of a write, and read as zeros.
    Unwritten,
    /// Compressed together. As long as any one of them is in use, so are all the stored blocks.
    Compressed {
        method: Compression,
        stored_bytes: u32,
    },
}

/// One block of a window.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Slot {
    pub(crate) reference: RefId,
    pub(crate) base: BlockAddr,
    pub(crate) form: Form,
    /// Which of the reference's blocks this is, counted before compression.
    pub(crate) index: u8,
    /// Of the block as it is read, however it is stored.
    pub(crate) checksum: u64,
}

impl Slot {
    /// The device blocks that reading this takes.
    pub(crate) fn extent(&self) -> Extent {
        match self.form {
            Form::Plain | Form::Unwritten => Extent::block(self.base.plus(self.index.into())),
            Form::Compressed { stored_bytes, .. } => {
                Extent { start: self.base, blocks: u64::from(stored_bytes).div_ceil(BLOCK_BYTES as u64) }
            }
        }
    }

    /// A number that two slots have in common if their blocks are stored in the same place.
    pub(super) fn location(&self) -> u64 {
        let within = if matches!(self.form, Form::Compressed { .. }) { self.index } else { 0 };
        self.extent().start.0.wrapping_mul(WINDOW_BLOCKS as u64) | u64::from(within)
    }

    fn mask(&self) -> Mask {
        match self.form {
            Form::Plain | Form::Unwritten => 1 << self.index,
            Form::Compressed { .. } => Mask::MAX >> (WINDOW_BLOCKS as u64 - self.extent().blocks),
        }
    }

    fn is_followed_by(&self, next: &Self) -> bool {
        next.reference == self.reference && next.index == self.index + 1
    }
}

/// The start of an object's first block, with zeros after it.
#[derive(Clone, Debug, Eq, PartialEq)]
pub(crate) struct Inline {
    pub(crate) reference: RefId,
    pub(crate) bytes: Vec<u8>,
    /// What is stored in place of `bytes`, if they are compressed.
    pub(crate) compressed: Option<(Compression, Vec<u8>)>,
}

impl Inline {
    fn stored(&self) -> (Compression, &[u8]) {
        self.compressed.as_ref().map_or((Compression::None, &self.bytes), |(method, bytes)| (*method, bytes))
    }
}

/// Where a reference's contents are.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Place {
    Blocks(BlockAddr),
    /// In the index. It has no blocks to free, but counts towards usage.
    Inline {
        stored_bytes: u32,
    },
}

/// Some of the blocks of one reference.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct RefBlocks {
    pub(crate) reference: RefId,
    pub(crate) place: Place,
    pub(crate) mask: Mask,
}

impl RefBlocks {
    pub(crate) fn only(self, mask: Mask) -> Self {
        Self { mask: self.mask & mask, ..self }
    }

    pub(crate) fn stored_bytes(self) -> u64 {
        let unit_bytes = match self.place {
            Place::Blocks(_) => BLOCK_BYTES as u64,
            Place::Inline { stored_bytes } => stored_bytes.into(),
        };
        unit_bytes * u64::from(self.mask.count_ones())
    }

    /// The device blocks, in order.
    pub(crate) fn blocks(self) -> impl Iterator<Item = BlockAddr> {
        (0..Mask::BITS).filter_map(move |bit| match self.place {
            Place::Blocks(base) if self.mask >> bit & 1 == 1 => Some(base.plus(bit.into())),
            _ => None,
        })
    }
}

/// What one block of an object holds.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Block {
    /// Nothing. It reads as zeros.
    Hole,
    /// Space set aside for a write. It reads as zeros.
    Preallocated,
    /// Bytes that were written.
    Data {
        /// The XXH3 checksum of the block as it is read, however it is stored.
        checksum: u64,
    },
}

/// What an object holds in one span of [`WINDOW_BYTES`]. The default is all holes.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Window {
    /// If this is set, every slot is empty.
    pub(crate) inline: Option<Inline>,
    pub(crate) slots: [Option<Slot>; WINDOW_BLOCKS],
}

impl Window {
    /// The block at `index`, counted from the window's start.
    pub fn block(&self, index: usize) -> Block {
        match (&self.inline, self.slot(index)) {
            (Some(inline), _) if index == 0 => {
                let mut block = [0; BLOCK_BYTES];
                block[..inline.bytes.len()].copy_from_slice(&inline.bytes);
                Block::Data { checksum: checksum(&block) }
            }
            (_, None) => Block::Hole,
            (_, Some(Slot { form: Form::Unwritten, .. })) => Block::Preallocated,
            (_, Some(slot)) => Block::Data { checksum: slot.checksum },
        }
    }

    /// A number that two blocks have in common if they are stored in the same place. Holes and inline data have none.
    pub fn location(&self, index: usize) -> Option<u64> {
        self.slot(index).map(Slot::location)
    }

    /// Whether two blocks are known to hold the same bytes without reading them.
    pub fn same_storage(&self, index: usize, other: &Self, other_index: usize) -> bool {
        let inline = [(self, index), (other, other_index)]
            .map(|(window, index)| window.inline.as_ref().filter(|_| index == 0).map(|inline| &inline.bytes));
        match inline {
            // A retired version may name blocks that have been reused since, so the checksums must agree too.
            [None, None] => {
                self.location(index) == other.location(other_index) && self.block(index) == other.block(other_index)
            }
            [ours, theirs] => ours == theirs,
        }
    }

    /// Whether the contents are in the index, and take no block.
    pub fn is_inline(&self) -> bool {
        self.inline.is_some()
    }

    /// The bytes of the blocks that are not holes.
    pub fn allocated_bytes(&self) -> u64 {
        ((self.slots.iter().flatten().count() + usize::from(self.is_inline())) * BLOCK_BYTES) as u64
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.allocated_bytes() == 0
    }

    /// As [`allocated_bytes`](Self::allocated_bytes), but with inline contents at their own length.
    pub(crate) fn logical_bytes(&self) -> u64 {
        self.inline.as_ref().map_or_else(|| self.allocated_bytes(), |inline| inline.bytes.len() as u64)
    }

    fn slot(&self, index: usize) -> Option<&Slot> {
        self.slots.get(index)?.as_ref()
    }

    /// Each reference of the window once, with all its blocks that the window uses.
    pub(crate) fn references(&self) -> SmallVec<[RefBlocks; 4]> {
        gather_references(self.inline.as_ref(), self.slots.iter().flatten())
    }

    /// The references that reading these blocks of the window takes.
    pub(crate) fn references_in(&self, blocks: std::ops::Range<usize>) -> SmallVec<[RefBlocks; 4]> {
        gather_references(None, self.slots[blocks].iter().flatten())
    }

    /// The blocks that this window uses and `other`, an earlier or later state of it, does not.
    pub(crate) fn references_not_in(&self, other: &Self) -> SmallVec<[RefBlocks; 4]> {
        let other_inline = other.inline.as_ref().map(|inline| inline.reference);
        let inline = self.inline.as_ref().filter(|inline| Some(inline.reference) != other_inline);
        let changed = self.slots.iter().zip(&other.slots).filter(|(ours, theirs)| ours != theirs);
        let mut references = gather_references(inline, changed.filter_map(|(ours, _)| ours.as_ref()));
        // The slots of a compressed reference share their blocks, so one that is unchanged keeps them all.
        references.retain(|ref_blocks| {
            let theirs = other.slots.iter().flatten().filter(|slot| slot.reference == ref_blocks.reference);
            ref_blocks.mask &= !theirs.fold(0, |mask, slot| mask | slot.mask());
            ref_blocks.mask != 0
        });
        references
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        if let Some(inline) = &self.inline {
            let (method, stored) = inline.stored();
            out.extend([INLINE, method as u8]);
            out.put_varint(inline.reference.0);
            out.extend_from_slice(stored);
        }
        let mut position = 0;
        for run in self.slots.chunk_by(|a, b| a.zip(*b).is_some_and(|(a, b)| a.is_followed_by(&b))) {
            if let Some(first) = &run[0] {
                match first.form {
                    Form::Plain => out.put_u8(PLAIN),
                    Form::Unwritten => out.put_u8(UNWRITTEN),
                    Form::Compressed { method, stored_bytes } => {
                        out.extend([COMPRESSED, method as u8]);
                        out.put_varint(stored_bytes.into());
                    }
                }
                out.extend([position as u8, run.len() as u8, first.index]);
                out.put_varint(first.reference.0);
                out.put_varint(first.base.0);
                let written = run.iter().flatten().filter(|slot| slot.form != Form::Unwritten);
                written.for_each(|slot| out.put_u64(slot.checksum));
            }
            position += run.len();
        }
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self> {
        let decoder = &mut Decoder::new(bytes, "extent record");
        let mut window = Self::default();
        if bytes.first() == Some(&INLINE) {
            window.inline = Some(decode_inline(decoder)?);
            return Ok(window);
        }
        let mut end = 0;
        while !decoder.is_empty() {
            let form = decode_form(decoder)?;
            let [position, count, first] = decoder.array()?.map(usize::from);
            decoder.require(position >= end && count > 0 && position.max(first) + count <= WINDOW_BLOCKS)?;
            end = position + count;
            let (reference, base) = (RefId(decoder.varint()?), BlockAddr(decoder.varint()?));
            for (index, slot) in (first as u8..).zip(&mut window.slots[position..end]) {
                let checksum = if form == Form::Unwritten { 0 } else { decoder.u64()? };
                *slot = Some(Slot { reference, base, form, index, checksum });
            }
        }
        Ok(window)
    }
}

fn gather_references<'a>(inline: Option<&Inline>, slots: impl Iterator<Item = &'a Slot>) -> SmallVec<[RefBlocks; 4]> {
    let mut references = SmallVec::<[RefBlocks; 4]>::new();
    if let Some(inline) = inline {
        let place = Place::Inline { stored_bytes: inline.stored().1.len() as u32 };
        references.push(RefBlocks { reference: inline.reference, place, mask: 1 });
    }
    for slot in slots {
        let (reference, place, mask) = (slot.reference, Place::Blocks(slot.base), slot.mask());
        match references.iter_mut().rev().find(|ref_blocks| ref_blocks.reference == reference) {
            Some(ref_blocks) => ref_blocks.mask |= mask,
            None => references.push(RefBlocks { reference, place, mask }),
        }
    }
    references
}

fn decode_method(decoder: &mut Decoder<'_>) -> Result<Compression> {
    Compression::from_code(decoder.u8()?).ok_or_else(|| decoder.malformed())
}

fn decode_form(decoder: &mut Decoder<'_>) -> Result<Form> {
    match decoder.u8()? {
        PLAIN => Ok(Form::Plain),
        UNWRITTEN => Ok(Form::Unwritten),
        COMPRESSED => {
            let (method, stored_bytes) = (decode_method(decoder)?, decoder.narrow()?);
            decoder.require((1..=WINDOW_BYTES).contains(&u64::from(stored_bytes)))?;
            Ok(Form::Compressed { method, stored_bytes })
        }
        _ => Err(decoder.malformed()),
    }
}

fn decode_inline(decoder: &mut Decoder<'_>) -> Result<Inline> {
    decoder.u8()?;
    let (method, reference) = (decode_method(decoder)?, RefId(decoder.varint()?));
    let stored = decoder.rest().to_vec();
    decoder.require(stored.len() <= INLINE_LIMIT)?;
    if method == Compression::None {
        return Ok(Inline { reference, bytes: stored, compressed: None });
    }
    let mut bytes = vec![0; INLINE_LIMIT];
    let length = decompress(method, &stored, &mut bytes)?;
    bytes.truncate(length);
    Ok(Inline { reference, bytes, compressed: Some((method, stored)) })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn random_window(rng: &mut fastrand::Rng) -> Window {
        let mut window = Window::default();
        for reference in 0..rng.u64(1..6) {
            let compressed = Form::Compressed { method: Compression::Lz4, stored_bytes: rng.u32(1..100_000) };
            let (form, base) =
                ([Form::Plain, Form::Unwritten, compressed][rng.usize(..3)], BlockAddr(rng.u64(..1 << 36)));
            let slots = window.slots[rng.usize(..WINDOW_BLOCKS)..].iter_mut().take(rng.usize(1..20));
            for (index, slot) in (0..).zip(slots) {
                let checksum = if form == Form::Unwritten { 0 } else { rng.u64(..) };
                *slot = Some(Slot { reference: RefId(reference), base, form, index, checksum });
            }
        }
        window
    }

    #[test]
    fn windows_round_trip_and_altered_ones_never_panic() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..3000 {
            let (window, mut bytes) = (random_window(&mut rng), Vec::new());
            window.encode(&mut bytes);
            assert_eq!(Window::decode(&bytes).unwrap(), window);
            let at = rng.usize(..bytes.len().min(12));
            bytes[at] = rng.u8(..40);
            if let Ok(altered) = Window::decode(&bytes) {
                assert!(altered.references().iter().all(|ref_blocks| ref_blocks.blocks().count() <= WINDOW_BLOCKS));
                assert!(altered.same_storage(0, &altered, 0));
            }
        }
    }
}
