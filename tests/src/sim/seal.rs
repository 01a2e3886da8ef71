//! Changes bytes of an image and then recomputes its checksums, so that the change reaches a decoder.
//!
//! Only the superblock and the blocks of the log hold their own checksums. Every other structure has its checksum in
//! its parent, as in a Merkle tree. So structures can be found without decoding anything: a structure is a run of bytes
//! whose XXH3 appears elsewhere in the image, and that starts at a block boundary or at the end of another structure.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use stratafs_engine::BLOCK_BYTES;
use xxhash_rust::xxh3::{Xxh3, xxh3_64, xxh3_64_with_seed};

use crate::device::Disk;

const BLOCK: u64 = BLOCK_BYTES as u64;
const LONGEST_BYTES: u64 = 32 << 10;
/// Shorter runs of zeros have checksums that may appear for other reasons.
const SHORTEST_BYTES: u64 = 16;

/// The block numbers of the two copies of the superblock.
pub const SUPERBLOCKS: [u64; 2] = [0, 4096];

/// A range of an image's bytes, and where its checksum is.
pub struct Seal {
    /// What the checksum covers.
    pub bytes: Range<u64>,
    seed: u64,
    holders: Vec<u64>,
}

/// All the checksummed ranges in a set of blocks.
pub struct Seals(pub Vec<Seal>);

impl Seals {
    /// Only the two superblocks.
    pub fn of_superblocks() -> Self {
        let seal = |number| {
            let end = (number + 1) * BLOCK - 8;
            Seal { bytes: number * BLOCK..end, seed: 0, holders: vec![end] }
        };
        Self(SUPERBLOCKS.map(seal).into())
    }

    /// Finds the structures in `blocks`. The checksums of the log are seeded from the image's `uuid`.
    pub fn find(disk: &Disk, blocks: &BTreeSet<u64>, uuid: &[u8]) -> Self {
        let (mut seals, seed) = (Self::of_superblocks().0, xxh3_64(uuid));
        let mut holders = HashMap::<u64, Vec<u64>>::new();
        let mut others = Vec::new();
        for &number in blocks.iter().filter(|&&number| *disk.block(number) != [0; BLOCK_BYTES]) {
            let (start, block) = (number * BLOCK, disk.block(number));
            if block[..8] == xxh3_64_with_seed(&block[8..], seed).to_le_bytes() {
                seals.push(Seal { bytes: start + 8..start + BLOCK, seed, holders: vec![start] });
                continue;
            }
            others.push(start);
            for (offset, &word) in (start..).zip(block.array_windows()).filter(|(_, word)| **word != [0; 8]) {
                holders.entry(u64::from_le_bytes(word)).or_default().push(offset);
            }
        }
        let mut covered_end = 0;
        for mut start in others {
            while start >= covered_end {
                let mut hash = Xxh3::new();
                let found = (start + 1..).zip(disk.bytes(start..start + LONGEST_BYTES)).find_map(|(end, byte)| {
                    hash.update(&[byte]);
                    Some((end, holders.get(&hash.digest()).filter(|_| end - start >= SHORTEST_BYTES)?))
                });
                let Some((end, holders)) = found else { break };
                seals.push(Seal { bytes: start..end, seed: 0, holders: holders.clone() });
                (start, covered_end) = (end, end);
            }
        }
        Self(seals)
    }

    /// Writes `bytes` at `offset`, and then updates every checksum from there up to the superblock.
    pub fn forge(&self, disk: &mut Disk, offset: u64, bytes: &[u8]) {
        disk.overwrite(offset, bytes);
        for seal in self.0.iter().filter(|seal| seal.bytes.contains(&offset)) {
            let checksum = xxh3_64_with_seed(&disk.bytes(seal.bytes.clone()), seal.seed);
            seal.holders.iter().for_each(|&holder| self.forge(disk, holder, &checksum.to_le_bytes()));
        }
    }
}
