//! The identifiers and units that every layer shares.

use std::fmt;

/// The unit of allocation, of device I/O and of data checksums.
pub const BLOCK_BYTES: usize = 4096;

/// The longest key that a transaction accepts.
pub const MAX_KEY_BYTES: usize = 500;

/// The longest value that a transaction accepts.
pub const MAX_VALUE_BYTES: usize = 4200;

/// A node of the version tree. Numbers are never reused, and a child's is greater than its parent's.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Version(pub u64);

impl Version {
    /// The unversioned key space. It always exists, holds no objects, and cannot be cloned or retired.
    pub const GLOBAL: Self = Self(0);
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Names a sparse sequence of bytes in each version. The caller chooses the numbers, and every one is valid.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Object(pub u64);

/// The number of a block on the device.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub(crate) struct BlockAddr(pub(crate) u64);

impl BlockAddr {
    /// Saturates, so that a wild address from a damaged image is a read past the end.
    pub(crate) fn offset_bytes(self) -> u64 {
        self.0.saturating_mul(BLOCK_BYTES as u64)
    }

    pub(crate) fn plus(self, blocks: u64) -> Self {
        Self(self.0.saturating_add(blocks))
    }
}

/// A run of adjacent blocks.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub(crate) struct Extent {
    pub(crate) start: BlockAddr,
    pub(crate) blocks: u64,
}

impl Extent {
    pub(crate) fn block(start: BlockAddr) -> Self {
        Self { start, blocks: 1 }
    }

    pub(crate) fn end(self) -> BlockAddr {
        self.start.plus(self.blocks)
    }

    pub(crate) fn len_bytes(self) -> usize {
        self.blocks as usize * BLOCK_BYTES
    }
}

/// The checksum of every stored structure.
pub(crate) fn checksum(bytes: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(bytes)
}
