//! One bit for each block of a region.

use std::ops::Range;

use crate::BLOCK_BYTES;

/// A region is as many blocks as one block has bits: 128 MiB.
pub(crate) const REGION_BLOCKS: usize = BLOCK_BYTES * 8;
const WORD_COUNT: usize = REGION_BLOCKS / 64;

#[derive(Clone, Eq, PartialEq)]
pub(crate) struct Bitmap(Box<[u64; WORD_COUNT]>);

impl Default for Bitmap {
    fn default() -> Self {
        Self(Box::new([0; WORD_COUNT]))
    }
}

impl Bitmap {
    pub(super) fn decode(page: &[u8]) -> Self {
        let mut bitmap = Self::default();
        for (word, bytes) in bitmap.0.iter_mut().zip(page.as_chunks().0) {
            *word = u64::from_le_bytes(*bytes);
        }
        bitmap
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        self.0.map(u64::to_le_bytes).as_flattened().to_vec()
    }

    pub(crate) fn count(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// Gives `bits` one value, and returns how many of them had the other.
    pub(crate) fn fill(&mut self, bits: Range<usize>, value: bool) -> usize {
        let mut changed = 0;
        let mut bit = bits.start;
        while bit < bits.end {
            let width = (64 - bit % 64).min(bits.end - bit);
            let mask = u64::MAX >> (64 - width) << (bit % 64);
            let word = &mut self.0[bit / 64];
            let flipped = mask & if value { !*word } else { *word };
            *word ^= flipped;
            changed += flipped.count_ones() as usize;
            bit += width;
        }
        changed
    }

    /// The first of `bits` that has `value`, or their end.
    pub(super) fn find(&self, bits: Range<usize>, value: bool) -> usize {
        let mut bit = bits.start;
        while bit < bits.end {
            let word = self.0[bit / 64];
            let matches = (if value { word } else { !word }) >> (bit % 64);
            if matches != 0 {
                return (bit + matches.trailing_zeros() as usize).min(bits.end);
            }
            bit += 64 - bit % 64;
        }
        bits.end
    }

    /// The longest runs of bits that have `value`, in order.
    pub(crate) fn runs(&self, value: bool) -> impl Iterator<Item = Range<usize>> + '_ {
        let mut end = 0;
        std::iter::from_fn(move || {
            let start = self.find(end..REGION_BLOCKS, value);
            end = self.find(start..REGION_BLOCKS, !value);
            (start < end).then_some(start..end)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fills_and_runs_match_a_vector_of_booleans() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut bitmap, mut model) = (Bitmap::default(), vec![false; REGION_BLOCKS]);
        for _ in 0..500 {
            let start = rng.usize(..REGION_BLOCKS);
            let (bits, value) = (start..REGION_BLOCKS.min(start + rng.usize(..300)), rng.bool());
            assert_eq!(bitmap.fill(bits.clone(), value), model[bits.clone()].iter().filter(|&&b| b != value).count());
            model[bits].fill(value);
        }
        let set: Vec<_> = Bitmap::decode(&bitmap.encode()).runs(true).flatten().collect();
        assert_eq!(set, (0..REGION_BLOCKS).filter(|&bit| model[bit]).collect::<Vec<_>>());
    }
}
