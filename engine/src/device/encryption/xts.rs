//! AES-256 in XTS mode (IEEE 1619), with one block of the device as the data unit and its number as the tweak.
//!
//! XTS encrypts each 16 bytes as `AES(plaintext ^ mask) ^ mask`. The first mask of a data unit is its tweak encrypted
//! with a second key, and each later one is the mask before it times x in GF(2^128).
//!
//! The `xts-mode` crate calls AES for 16 bytes at a time, which leaves the CPU's AES pipeline mostly empty and cannot
//! keep up with a disk. This module applies the masks of a whole unit around one call of the `aes` crate. The tests
//! check its output against `xts-mode` and against OpenSSL.

use aes::Aes256;
use aes::cipher::{Array, BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};

use super::MasterKey;
use crate::BLOCK_BYTES;

const AES_BYTES: usize = 16;
/// x^128 = x^7 + x^2 + x + 1 in the field of XTS.
const REDUCTION: u128 = 0x87;

pub(in crate::device) struct Cipher {
    data: Aes256,
    tweak: Aes256,
}

impl Cipher {
    pub(in crate::device) fn new(key: &MasterKey) -> Self {
        let [data, tweak] = key.halves().map(|half| Aes256::new(half.into()));
        Self { data, tweak }
    }

    /// Encrypts one data unit in place. It is a multiple of 16 bytes, and at most a block.
    pub(in crate::device) fn encrypt(&self, block_number: u64, unit: &mut [u8]) {
        self.between_masks(block_number, unit, |pieces| self.data.encrypt_blocks(pieces));
    }

    /// Undoes [`encrypt`](Self::encrypt).
    pub(in crate::device) fn decrypt(&self, block_number: u64, unit: &mut [u8]) {
        self.between_masks(block_number, unit, |pieces| self.data.decrypt_blocks(pieces));
    }

    fn between_masks(&self, block_number: u64, unit: &mut [u8], aes: impl FnOnce(&mut [aes::Block])) {
        // Bytes left over would stay in the clear.
        assert!(unit.len() <= BLOCK_BYTES && unit.len().is_multiple_of(AES_BYTES));
        let (pieces, _) = unit.as_chunks_mut::<AES_BYTES>();
        let mut first_mask = Array(u128::from(block_number).to_le_bytes());
        self.tweak.encrypt_block(&mut first_mask);

        let mut masks = [0; BLOCK_BYTES / AES_BYTES];
        let mut mask = u128::from_le_bytes(first_mask.0);
        for (piece, saved) in pieces.iter_mut().zip(&mut masks) {
            xor(piece, mask);
            *saved = mask;
            // The sign shift selects the reduction without a branch on secret data.
            mask = (mask << 1) ^ ((mask.cast_signed() >> 127).cast_unsigned() & REDUCTION);
        }
        aes(Array::cast_slice_from_core_mut(pieces));
        pieces.iter_mut().zip(&masks).for_each(|(piece, &mask)| xor(piece, mask));
    }
}

#[inline]
fn xor(piece: &mut [u8; AES_BYTES], mask: u128) {
    *piece = (u128::from_le_bytes(*piece) ^ mask).to_le_bytes();
}

#[cfg(test)]
mod tests {
    use xts_mode::{Xts128, get_tweak_default};

    use super::*;

    #[test]
    fn it_agrees_with_the_xts_mode_crate() {
        let mut rng = fastrand::Rng::with_seed(1);
        for round in 0..200 {
            let key = MasterKey::from_bytes(std::array::from_fn(|_| rng.u8(..)));
            let [data, tweak] = key.halves().map(|half| Aes256::new(half.into()));
            let length = if round % 2 == 0 { BLOCK_BYTES } else { AES_BYTES * rng.usize(1..256) };
            let (number, mut plaintext) = (rng.u64(..) >> rng.u32(..64), vec![0; length]);
            rng.fill(&mut plaintext);

            let (mut ours, mut theirs) = (plaintext.clone(), plaintext.clone());
            Cipher::new(&key).encrypt(number, &mut ours);
            Xts128::new(data, tweak).encrypt_sector(&mut theirs, get_tweak_default(number.into()));
            assert_eq!(ours, theirs);
            Cipher::new(&key).decrypt(number, &mut ours);
            assert_eq!(ours, plaintext);
        }
    }

    /// The expected values are those of OpenSSL's `aes-256-xts`.
    #[test]
    fn it_agrees_with_openssl() {
        let mut block: [u8; BLOCK_BYTES] = std::array::from_fn(|index| index as u8);
        Cipher::new(&MasterKey::from_bytes(std::array::from_fn(|index| index as u8)))
            .encrypt(0x01_0203_0405, &mut block);
        let ends = [block.first_chunk(), block.last_chunk()].map(|end| u128::from_be_bytes(*end.unwrap()));
        assert_eq!(ends, [0x5a034815566a037d215c27761217ec7a, 0x4ce21ad93f19e9cb67bdee450ec58267]);
    }
}
