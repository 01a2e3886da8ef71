//! The bytes of a file in the reference model.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use stratafs_engine::BLOCK_BYTES;
use xxhash_rust::xxh3::Xxh3;

use crate::device::{Block, pieces};

const PAGE_BYTES: u64 = BLOCK_BYTES as u64;
const ZEROS: Block = [0; BLOCK_BYTES];

/// A sparse sequence of bytes. No page of zeros is stored, so equal contents are equal values.
#[derive(Clone, Default, Eq, PartialEq)]
pub struct Contents {
    size_bytes: u64,
    pages: BTreeMap<u64, Arc<Block>>,
}

impl Contents {
    /// The length.
    pub fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    /// Cuts the contents short, or lengthens them with zeros.
    pub fn resize(&mut self, size_bytes: u64) {
        self.zero(size_bytes..self.size_bytes);
        self.size_bytes = size_bytes;
    }

    /// The bytes of a range, as far as it lies within the contents.
    pub fn read(&self, range: Range<u64>) -> Vec<u8> {
        let range = range.start..range.end.min(self.size_bytes);
        let mut bytes = Vec::new();
        for (number, part) in pieces(range) {
            bytes.extend_from_slice(&self.page(number)[part]);
        }
        bytes
    }

    /// Writes bytes, lengthening the contents if they end past them.
    pub fn write(&mut self, offset: u64, mut bytes: &[u8]) {
        let end = offset + bytes.len() as u64;
        for (number, part) in pieces(offset..end) {
            let (head, rest) = bytes.split_at(part.len());
            self.edit(number, |page| page[part].copy_from_slice(head));
            self.size_bytes = self.size_bytes.max(end);
            bytes = rest;
        }
    }

    /// Sets a range to zeros, leaving the length as it is.
    pub fn zero(&mut self, range: Range<u64>) {
        for part in self.stored_ranges(range).collect::<Vec<_>>() {
            pieces(part).for_each(|(number, part)| self.edit(number, |page| page[part].fill(0)));
        }
    }

    /// Copies a range that lies within `source` to `offset`.
    pub fn copy_from(&mut self, source: &Self, range: Range<u64>, offset: u64) {
        if range.is_empty() {
            return;
        }
        let end = offset + (range.end - range.start);
        self.zero(offset..end);
        self.size_bytes = self.size_bytes.max(end);
        for part in source.stored_ranges(range.clone()) {
            self.write(offset + (part.start - range.start), &source.read(part));
        }
    }

    /// The parts of `range` that may hold bytes other than zero, a page at a time.
    pub fn stored_ranges(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let starts = self.pages.range(range.start / PAGE_BYTES..).map(|(number, _)| number * PAGE_BYTES);
        let parts = starts.map(move |start| start.max(range.start)..(start + PAGE_BYTES).min(range.end));
        parts.take_while(|part| !part.is_empty())
    }

    /// The offset of the first page in which two contents differ.
    pub fn first_difference(&self, other: &Self) -> Option<u64> {
        let numbers = self.pages.keys().chain(other.pages.keys());
        numbers.filter(|number| self.pages.get(number) != other.pages.get(number)).min().map(|it| it * PAGE_BYTES)
    }

    /// Whether the length lies between those of `old` and `new`, and each byte is that of one or the other.
    pub fn lies_between(&self, old: &Self, new: &Self) -> bool {
        let mut numbers = self.pages.keys().chain(old.pages.keys()).chain(new.pages.keys());
        (old.size_bytes..=new.size_bytes).contains(&self.size_bytes)
            && numbers.all(|&number| {
                let [found, old, new] = [self, old, new].map(|contents| contents.page(number));
                found == old || found == new || (0..BLOCK_BYTES).all(|at| found[at] == old[at] || found[at] == new[at])
            })
    }

    fn page(&self, number: u64) -> &Block {
        self.pages.get(&number).map_or(&ZEROS, |page| page)
    }

    fn edit(&mut self, number: u64, edit: impl FnOnce(&mut Block)) {
        let page = self.pages.entry(number).or_insert_with(|| Arc::new(ZEROS));
        edit(Arc::make_mut(page));
        if **page == ZEROS {
            self.pages.remove(&number);
        }
    }
}

impl From<&[u8]> for Contents {
    fn from(bytes: &[u8]) -> Self {
        let mut contents = Self::default();
        contents.write(0, bytes);
        contents
    }
}

impl fmt::Debug for Contents {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut hash = Xxh3::new();
        for (number, page) in &self.pages {
            hash.update(&number.to_le_bytes());
            hash.update(&page[..]);
        }
        write!(f, "{} bytes, hash {:016x}", self.size_bytes, hash.digest())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn contents_behave_like_a_vector_of_bytes() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut contents, mut plain) = (Contents::default(), Vec::new());
        for _ in 0..2000 {
            let (start, length) = (rng.usize(..20_000), rng.usize(1..9000));
            let inside = start.min(plain.len())..(start + length).min(plain.len());
            let range = inside.start as u64..inside.end as u64;
            let put = |offset: usize, bytes: &[u8], plain: &mut Vec<u8>| {
                plain.resize(plain.len().max(offset + bytes.len()), 0);
                plain[offset..][..bytes.len()].copy_from_slice(bytes);
            };
            match rng.u8(..4) {
                0 => {
                    let bytes = vec![rng.u8(..3); length];
                    contents.write(start as u64, &bytes);
                    put(start, &bytes, &mut plain);
                }
                1 => {
                    contents.resize(start as u64);
                    plain.resize(start, 0);
                }
                2 if !inside.is_empty() => {
                    contents.copy_from(&contents.clone(), range, length as u64);
                    put(length, &plain.clone()[inside], &mut plain);
                }
                _ => {
                    contents.zero(range);
                    plain[inside].fill(0);
                }
            }
            assert_eq!(contents.read(0..u64::MAX), plain);
            assert_eq!(contents, Contents::from(&plain[..]));
        }
    }
}
