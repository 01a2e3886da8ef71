//! What a version remembers of a source that was merged into it.

use std::ops::Range;

use stratafs_engine::codec::{Decoder, Encode};
use stratafs_engine::{Result, Version};

/// The value of [`Key::Merged`](super::Key::Merged).
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct MergeRecord {
    /// The state that was merged last. It may no longer exist.
    pub latest: Version,
    /// Covers the number of every inode that the merges brought.
    pub added: Range<u64>,
}

impl MergeRecord {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        [self.latest.0, self.added.start, self.added.end].into_iter().for_each(|number| bytes.put_varint(number));
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut input = Decoder::new(bytes, "record of a merge");
        let record = Self { latest: Version(input.varint()?), added: input.varint()?..input.varint()? };
        input.finish().map(|()| record)
    }
}
