//! Compression of up to one window of data.

use std::cell::RefCell;

use crate::{Compression, Error, Result};

const ZSTD_LEVEL: i32 = 3;
const SAMPLE_COUNT: usize = 32;
const SAMPLE_BYTES: usize = 64;

thread_local! {
    // Setting up a context costs more than compressing a small file with it.
    static COMPRESSOR: RefCell<zstd::bulk::Compressor<'static>> = RefCell::default();
    static DECOMPRESSOR: RefCell<zstd::bulk::Decompressor<'static>> = RefCell::default();
}

/// Whether samples from all over `bytes` are as evenly spread over the byte values as compressed or encrypted data is.
fn looks_random(bytes: &[u8]) -> bool {
    const SAMPLED: usize = SAMPLE_COUNT * SAMPLE_BYTES;
    if bytes.len() < SAMPLED {
        return false;
    }
    let mut counts = [0; 256];
    for sample in bytes.chunks_exact(bytes.len() / SAMPLE_COUNT).take(SAMPLE_COUNT) {
        sample[..SAMPLE_BYTES].iter().for_each(|&byte| counts[usize::from(byte)] += 1);
    }
    // Pairs of equal bytes. Random data has one in 256, and this allows a fifth more.
    let pairs: usize = counts.iter().map(|&count: &usize| count * count.saturating_sub(1)).sum();
    pairs * 256 * 5 < SAMPLED * SAMPLED * 6
}

/// `bytes` compressed, if that takes no more than `limit_bytes`.
pub(crate) fn compress(method: Compression, bytes: &[u8], limit_bytes: usize) -> Option<Vec<u8>> {
    let compressed = match method {
        Compression::None => return None,
        _ if limit_bytes == 0 || looks_random(bytes) => return None,
        Compression::Lz4 => lz4_flex::block::compress(bytes),
        Compression::Zstd => COMPRESSOR
            .with_borrow_mut(|zstd| zstd.set_compression_level(ZSTD_LEVEL).and_then(|()| zstd.compress(bytes)))
            .ok()?,
    };
    (compressed.len() <= limit_bytes).then_some(compressed)
}

/// Decompresses into `out`, and returns the length.
pub(super) fn decompress(method: Compression, compressed: &[u8], out: &mut [u8]) -> Result<usize> {
    let length = match method {
        Compression::None => None,
        Compression::Lz4 => lz4_flex::block::decompress_into(compressed, out).ok(),
        Compression::Zstd => DECOMPRESSOR.with_borrow_mut(|zstd| zstd.decompress_to_buffer(compressed, out)).ok(),
    };
    length.ok_or_else(|| Error::damaged("compressed data"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_round_trips_and_noise_is_not_tried() {
        let text = b"the same few words, over and over; ".repeat(500);
        for method in [Compression::Lz4, Compression::Zstd] {
            let compressed = compress(method, &text, 1000).unwrap();
            let mut out = vec![0; text.len()];
            assert_eq!(decompress(method, &compressed, &mut out).unwrap(), text.len());
            assert_eq!(out, text);
            assert!(decompress(method, &compressed, &mut out[..100]).is_err());
        }
        let mut noise = vec![0; 128 << 10];
        fastrand::Rng::with_seed(1).fill(&mut noise);
        assert!(looks_random(&noise));
        noise[96 << 10..].fill(0);
        assert!(!looks_random(&noise));
    }
}
