//! What a version remembers of a source that was merged into it.

use std::ops::Range;

use stratafs_engine::codec::{Decoder, Encode};
use stratafs_engine::{Result, Version};

/// The value of [`Key::Merged`](super::Key::Merged). Any of its states may no longer exist.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct MergeNote {
    /// The state that was merged last.
    pub latest: Version,
    /// Covers the number of every inode that the merges brought.
    pub added: Range<u64>,
    /// Earlier states of the source that other versions may descend from.
    pub others: Vec<Version>,
}

impl MergeNote {
    pub const MAX_OTHERS: usize = 256;

    pub fn states(&self) -> impl Iterator<Item = Version> {
        std::iter::once(self.latest).chain(self.others.iter().copied())
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let numbers = [self.latest.0, self.added.start, self.added.end];
        numbers.into_iter().chain(self.others.iter().map(|state| state.0)).for_each(|number| bytes.put_varint(number));
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut input = Decoder::new(bytes, "note of a merge");
        let (latest, added, mut others) = (Version(input.varint()?), input.varint()?..input.varint()?, Vec::new());
        while !input.is_empty() {
            others.push(Version(input.varint()?));
        }
        input.require(others.len() <= Self::MAX_OTHERS).map(|()| Self { latest, added, others })
    }
}
