//! Lists stored in pages, with a summary of each page in memory.
//!
//! A file holds the pages of one sorted list, then their summaries. A summary is the page's first key and a Bloom
//! filter of its keys, so a lookup reads at most one page of a list, and seldom one that lacks the key. A list is a
//! range of a file's pages: a fast split divides the range, and gives the page on the boundary to both sides. Filters
//! belong to pages and not to files, so that each side keeps in memory only what it can use.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;

use super::buffer_tree::Lists;
use super::row::{Row, put_words, words};
use super::storage::{FileId, Storage};
use crate::codec::{Decoder, Encode};
use crate::{BLOCK_BYTES, Result};

const FILTER_BITS_PER_KEY: usize = 11;
const FILTER_PROBES: usize = 7;
/// Wide rows get pages of several blocks, or the first keys would outweigh the filters.
const MIN_PAGE_ROWS: usize = 64;
/// Bounds what a damaged manifest can make the tree allocate for one list.
const MAX_FILE_BYTES: usize = 256 << 20;

pub(crate) struct PagedList {
    file: FileId,
    file_rows: u32,
    first_page: u32,
    summaries: Box<[u8]>,
}

/// The bits that stand for a key in a filter, before they are scaled to its size.
pub(super) struct Probes([u32; FILTER_PROBES]);

impl Probes {
    pub(super) fn new(key: &[u64]) -> Self {
        const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
        let mix = |word: u64| (word ^ (word >> 32)).wrapping_mul(GOLDEN);
        let mut state = key.iter().fold(GOLDEN, |state, &word| mix(state ^ word));
        Self(std::array::from_fn(|_| {
            state = mix(state);
            (state >> 32) as u32
        }))
    }

    /// The byte and the mask of each bit.
    fn within(&self, filter_bytes: usize) -> impl Iterator<Item = (usize, u8)> {
        let bits = self.0.iter().map(move |&probe| ((u64::from(probe) * 8 * filter_bytes as u64) >> 32) as usize);
        bits.map(|bit| (bit / 8, 1 << (bit % 8)))
    }
}

/// The lists of one tree. Without `FILTERED`, summaries hold first keys alone, and there are no lookups.
pub(crate) struct Paged<S, const K: usize, const V: usize, const FILTERED: bool> {
    pub(super) storage: S,
    /// How many lists refer to each file.
    pub(super) references: BTreeMap<FileId, u32>,
    pub(super) lookup_reads: Cell<u64>,
    scratch: Vec<u8>,
}

impl<S: Storage, const K: usize, const V: usize, const FILTERED: bool> Paged<S, K, V, FILTERED> {
    const ROW_BYTES: usize = Row::<K, V>::BYTES;
    const PAGE_ROWS: usize =
        if BLOCK_BYTES / Self::ROW_BYTES > MIN_PAGE_ROWS { BLOCK_BYTES / Self::ROW_BYTES } else { MIN_PAGE_ROWS };
    const FILTER_BYTES: usize = if FILTERED { Self::PAGE_ROWS * FILTER_BITS_PER_KEY / 8 } else { 0 };
    const SUMMARY_BYTES: usize = 8 * K + Self::FILTER_BYTES;

    pub(crate) fn new(storage: S) -> Self {
        Self { storage, references: BTreeMap::new(), lookup_reads: Cell::new(0), scratch: Vec::new() }
    }

    fn pages(list: &PagedList) -> usize {
        list.summaries.len() / Self::SUMMARY_BYTES
    }

    fn first_key(list: &PagedList, page: usize) -> [u64; K] {
        words(&list.summaries[page * Self::SUMMARY_BYTES..])
    }

    /// The rows of the file that lie in some of a list's pages.
    fn rows_of(list: &PagedList, pages: Range<usize>) -> Range<usize> {
        let row = |page: usize| ((list.first_page as usize + page) * Self::PAGE_ROWS).min(list.file_rows as usize);
        row(pages.start)..row(pages.end)
    }

    fn file_bytes(file_rows: usize) -> usize {
        file_rows * Self::ROW_BYTES + file_rows.div_ceil(Self::PAGE_ROWS) * Self::SUMMARY_BYTES
    }

    pub(super) fn memory_bytes(list: &PagedList) -> usize {
        size_of::<PagedList>() + list.summaries.len()
    }

    pub(super) fn find(&self, list: &PagedList, key: &[u64; K], probes: &Probes) -> Result<Option<Row<K, V>>> {
        let pages_before = partition(Self::pages(list), |page| Self::first_key(list, page) <= *key);
        let Some(page) = pages_before.checked_sub(1) else { return Ok(None) };
        let filter = &list.summaries[page * Self::SUMMARY_BYTES + 8 * K..][..Self::FILTER_BYTES];
        if probes.within(filter.len()).any(|(byte, mask)| filter[byte] & mask == 0) {
            return Ok(None);
        }
        let rows = Self::rows_of(list, page..page + 1);
        let mut bytes = vec![0; rows.len() * Self::ROW_BYTES];
        self.lookup_reads.set(self.lookup_reads.get() + 1);
        self.storage.read(list.file, (rows.start * Self::ROW_BYTES) as u64, &mut bytes)?;
        let position = partition(rows.len(), |row| words::<K>(&bytes[row * Self::ROW_BYTES..]) < *key);
        let found = bytes.chunks_exact(Self::ROW_BYTES).nth(position).map(Row::decode);
        Ok(found.filter(|row| row.key == *key))
    }

    pub(super) fn encode(list: &PagedList, out: &mut Vec<u8>) {
        for number in [list.file.0, list.file_rows.into(), list.first_page.into(), Self::pages(list) as u64] {
            out.put_varint(number);
        }
    }

    /// Reads a list's summaries back from its file.
    pub(super) fn decode(&mut self, decoder: &mut Decoder<'_>) -> Result<PagedList> {
        let file = FileId(decoder.varint()?);
        let (file_rows, first_page, pages): (u32, u32, u32) = (decoder.narrow()?, decoder.narrow()?, decoder.narrow()?);
        let (rows, first, pages) = (file_rows as usize, first_page as usize, pages as usize);
        decoder.require(Self::file_bytes(rows) <= MAX_FILE_BYTES)?;
        decoder.require(pages > 0 && first + pages <= rows.div_ceil(Self::PAGE_ROWS))?;
        let mut summaries = vec![0; pages * Self::SUMMARY_BYTES];
        self.storage.read(file, (rows * Self::ROW_BYTES + first * Self::SUMMARY_BYTES) as u64, &mut summaries)?;
        *self.references.entry(file).or_default() += 1;
        Ok(PagedList { file, file_rows, first_page, summaries: summaries.into() })
    }

    fn slice(list: &PagedList, pages: Range<usize>) -> PagedList {
        let summaries = list.summaries[pages.start * Self::SUMMARY_BYTES..pages.end * Self::SUMMARY_BYTES].into();
        PagedList { first_page: list.first_page + pages.start as u32, summaries, ..*list }
    }
}

impl<S: Storage, const K: usize, const V: usize, const FILTERED: bool> Lists<K, V> for Paged<S, K, V, FILTERED> {
    type List = PagedList;

    fn write(&mut self, rows: &[Row<K, V>]) -> Result<PagedList> {
        self.scratch.clear();
        self.scratch.resize(Self::file_bytes(rows.len()), 0);
        let (pages, summaries) = self.scratch.split_at_mut(rows.len() * Self::ROW_BYTES);
        rows.iter().zip(pages.chunks_exact_mut(Self::ROW_BYTES)).for_each(|(row, bytes)| row.encode(bytes));
        for (page, summary) in rows.chunks(Self::PAGE_ROWS).zip(summaries.chunks_exact_mut(Self::SUMMARY_BYTES)) {
            let (first_key, filter) = summary.split_at_mut(8 * K);
            put_words(&page[0].key, first_key);
            if FILTERED {
                for row in page {
                    Probes::new(&row.key).within(Self::FILTER_BYTES).for_each(|(byte, mask)| filter[byte] |= mask);
                }
            }
        }
        let summaries = Box::from(&*summaries);
        let file = self.storage.create(&self.scratch)?;
        self.references.insert(file, 1);
        Ok(PagedList { file, file_rows: rows.len() as u32, first_page: 0, summaries })
    }

    fn consume(&mut self, list: PagedList, rows: &mut Vec<Row<K, V>>) -> Result<()> {
        let range = Self::rows_of(&list, 0..Self::pages(&list));
        self.scratch.resize(range.len() * Self::ROW_BYTES, 0);
        self.storage.read(list.file, (range.start * Self::ROW_BYTES) as u64, &mut self.scratch)?;
        rows.extend(self.scratch.chunks_exact(Self::ROW_BYTES).map(Row::decode));
        match self.references.remove(&list.file) {
            Some(count @ 2..) => drop(self.references.insert(list.file, count - 1)),
            _ => self.storage.remove(list.file, Self::file_bytes(list.file_rows as usize) as u64)?,
        }
        Ok(())
    }

    fn row_count(list: &PagedList) -> usize {
        Self::rows_of(list, 0..Self::pages(list)).len()
    }

    fn divide(&mut self, lists: &mut Vec<PagedList>) -> Option<([u64; K], Vec<PagedList>)> {
        // A list's first page may start below the leaf, so its first key cannot be the separator.
        let candidates = lists.iter().flat_map(|list| (1..Self::pages(list)).map(|page| Self::first_key(list, page)));
        let mut candidates: Vec<_> = candidates.collect();
        if candidates.len() < lists.len() {
            return None;
        }
        let median = candidates.len() / 2;
        let separator = *candidates.select_nth_unstable(median).1;
        let mut upper = Vec::with_capacity(lists.len());
        for list in std::mem::take(lists) {
            let pages = Self::pages(&list);
            let below = partition(pages, |page| Self::first_key(&list, page) < separator);
            let not_above = partition(pages, |page| Self::first_key(&list, page) <= separator);
            upper.push(Self::slice(&list, not_above.saturating_sub(1)..pages));
            if below > 0 {
                lists.push(Self::slice(&list, 0..below));
                *self.references.entry(list.file).or_default() += 1;
            }
        }
        Some((separator, upper))
    }
}

/// The first index below `length` for which `before` is false, or `length`.
fn partition(length: usize, before: impl Fn(usize) -> bool) -> usize {
    let (mut low, mut high) = (0, length);
    while low < high {
        let middle = low.midpoint(high);
        (low, high) = if before(middle) { (middle + 1, high) } else { (low, middle) };
    }
    low
}
