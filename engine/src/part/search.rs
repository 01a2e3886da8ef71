//! Searches and comparisons of a few bytes, with vector instructions where the processor has them.

#![allow(unsafe_code)]

/// The position of `byte` among the first `count` of a Node4's keys.
#[inline]
pub(super) fn find_in_4(keys: &[u8; 4], count: usize, byte: u8) -> Option<usize> {
    // Equal bytes become zero. A borrow can only set flags above the first zero byte, so the lowest flag is exact.
    let difference = u32::from_le_bytes(*keys) ^ u32::from_le_bytes([byte; 4]);
    let flags = difference.wrapping_sub(0x0101_0101) & !difference & 0x8080_8080;
    let position = flags.trailing_zeros() as usize / 8;
    (position < count).then_some(position)
}

/// The position of `byte` among the first `count` of a Node16's keys.
#[cfg(target_arch = "x86_64")]
#[inline]
pub(super) fn find_in_16(keys: &[u8; 16], count: usize, byte: u8) -> Option<usize> {
    use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_set1_epi8};
    // SAFETY: every x86-64 processor has SSE2, and the unaligned load reads exactly the 16 bytes of `keys`.
    let flags = unsafe {
        _mm_movemask_epi8(_mm_cmpeq_epi8(_mm_loadu_si128(keys.as_ptr().cast()), _mm_set1_epi8(byte.cast_signed())))
    };
    let position = flags.trailing_zeros() as usize;
    (position < count).then_some(position)
}

#[cfg(not(target_arch = "x86_64"))]
pub(super) use find_in_16_portably as find_in_16;

/// [`find_in_4`]'s arithmetic on a wider word.
#[cfg(any(test, not(target_arch = "x86_64")))]
#[inline]
pub(super) fn find_in_16_portably(keys: &[u8; 16], count: usize, byte: u8) -> Option<usize> {
    let repeat = |byte| u128::from_le_bytes([byte; 16]);
    let difference = u128::from_le_bytes(*keys) ^ repeat(byte);
    let flags = difference.wrapping_sub(repeat(1)) & !difference & repeat(0x80);
    let position = flags.trailing_zeros() as usize / 8;
    (position < count).then_some(position)
}

/// Asks for the cache line at `address`, which need not be valid.
#[inline]
pub(super) fn prefetch(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch never faults.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// `a == b`, without a call to `memcmp` for short keys.
#[inline]
pub(super) fn equal(a: &[u8], b: &[u8]) -> bool {
    #[inline]
    fn ends_equal<const N: usize>(a: &[u8], b: &[u8]) -> bool {
        a.first_chunk::<N>() == b.first_chunk() && a.last_chunk::<N>() == b.last_chunk()
    }
    a.len() == b.len()
        && match a.len() {
            4..=8 => ends_equal::<4>(a, b),
            9..=16 => ends_equal::<8>(a, b),
            17..=32 => ends_equal::<16>(a, b),
            _ => a == b,
        }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::shared_bytes;

    #[test]
    fn every_search_agrees_with_a_plain_loop() {
        let mut rng = fastrand::Rng::with_seed(1);
        let alphabet = [0, 1, 2, 0x7f, 0x80, 0x81, 0xfe, 0xff];
        for _ in 0..5_000 {
            let keys: [u8; 16] = std::array::from_fn(|_| alphabet[rng.usize(..8)]);
            let (count, byte) = (rng.usize(..=16), alphabet[rng.usize(..8)]);
            let expected = keys[..count].iter().position(|&key| key == byte);
            assert_eq!(find_in_16(&keys, count, byte), expected);
            assert_eq!(find_in_16_portably(&keys, count, byte), expected);
            assert_eq!(find_in_4(keys.first_chunk().unwrap(), count.min(4), byte), expected.filter(|&at| at < 4));
        }
    }

    #[test]
    fn a_difference_is_seen_at_every_position() {
        for length in 0..40 {
            let a = vec![7; length];
            assert!(equal(&a, &a.clone()));
            for position in 0..length {
                let mut b = a.clone();
                b[position] = 8;
                assert!(!equal(&a, &b) && !equal(&a, &a[..position]));
                assert_eq!((shared_bytes(&a, &b), shared_bytes(&a, &a[..position])), (position, position));
            }
        }
    }
}
