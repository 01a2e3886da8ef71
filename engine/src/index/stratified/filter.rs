//! A segment's Bloom filter. All the bits of a key are in one cache line.

use crate::types::checksum;

const LINE_BYTES: usize = 64;
/// With [`PROBES`], this passes about one absent key in two hundred.
const BITS_PER_KEY: usize = 12;
const PROBES: u32 = 6;

/// Computed once for a query, and used in every array that it visits.
#[derive(Clone, Copy)]
pub(super) struct KeyHash(u64);

impl KeyHash {
    #[inline]
    pub(super) fn of(key: &[u8]) -> Self {
        Self(checksum(key))
    }

    /// The byte and the mask of each of the key's bits.
    #[inline]
    fn bits(self, filter_bytes: usize) -> impl Iterator<Item = (usize, u8)> {
        let line = (((self.0 >> 32) * (filter_bytes / LINE_BYTES) as u64) >> 32) as usize;
        let mixed = self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (0..PROBES).map(move |probe| {
            let bit = (mixed >> (55 - 9 * probe)) as usize & 511;
            (line * LINE_BYTES + bit / 8, 1 << (bit % 8))
        })
    }
}

pub(super) struct Filter(Box<[u8]>);

impl Filter {
    pub(super) fn build(keys: &[KeyHash]) -> Self {
        let mut bytes = vec![0; (keys.len() * BITS_PER_KEY / 8 + 1).next_multiple_of(LINE_BYTES)];
        for key in keys {
            key.bits(bytes.len()).for_each(|(byte, mask)| bytes[byte] |= mask);
        }
        Self(bytes.into())
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        (!bytes.is_empty() && bytes.len().is_multiple_of(LINE_BYTES)).then(|| Self(bytes.into()))
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    #[inline]
    pub(super) fn may_hold(&self, key: KeyHash) -> bool {
        key.bits(self.0.len()).all(|(byte, mask)| self.0[byte] & mask != 0)
    }
}
