//! The bytes of one page: its level, then a sorted run of entries with their common prefixes left out.

use crate::codec::{Decoder, Encode, shared_bytes};
use crate::{Error, Result};

pub(super) const PAGE_BYTES: usize = 4096;
pub(super) const MAX_KEY_BYTES: usize = 127;
pub(super) const MAX_VALUE_BYTES: usize = 1024;
/// A page holds at least 26 fences, so no real map comes near this.
const MAX_LEVEL: u8 = 15;
const MAGIC: u8 = b'P';
const HEADER_BYTES: usize = 4;

pub(super) type Entry<'a> = (&'a [u8], &'a [u8]);

/// The size of `entry` after an entry with the key `previous`.
fn entry_bytes(previous: &[u8], (key, value): Entry<'_>) -> usize {
    2 + key.len() - shared_bytes(previous, key) + if value.len() < 0x80 { 1 } else { 2 } + value.len()
}

/// Cuts `entries` into pages. Each is closed once it holds `goal_bytes`, or when the next entry does not fit.
/// Gives the entries and the size of each page.
fn cut<'a, 'e>(mut entries: &'a [Entry<'e>], goal_bytes: usize) -> Vec<(&'a [Entry<'e>], usize)> {
    let mut pages = Vec::new();
    while !entries.is_empty() {
        let (mut count, mut bytes, mut previous) = (0, HEADER_BYTES, &[][..]);
        for &entry in entries {
            let grown = bytes + entry_bytes(previous, entry);
            if count > 0 && (bytes >= goal_bytes || grown > PAGE_BYTES) {
                break;
            }
            (count, bytes, previous) = (count + 1, grown, entry.0);
        }
        pages.push((&entries[..count], bytes));
        entries = &entries[count..];
    }
    pages
}

/// How full, in percent, the fewest pages that hold `entries` would be.
pub(super) fn fill_percent(entries: &[Entry<'_>]) -> usize {
    let pages = cut(entries, PAGE_BYTES);
    pages.iter().map(|page| page.1).sum::<usize>() * 100 / (pages.len().max(1) * PAGE_BYTES)
}

/// Spreads `entries` over the fewest pages, evenly if that takes no more of them. There is always one page.
pub(super) fn pack<'a, 'e>(entries: &'a [Entry<'e>]) -> Vec<&'a [Entry<'e>]> {
    let full = cut(entries, PAGE_BYTES);
    if full.len() <= 1 {
        return vec![entries];
    }
    let even = cut(entries, full.iter().map(|page| page.1).sum::<usize>().div_ceil(full.len()));
    if even.len() == full.len() { even } else { full }.into_iter().map(|page| page.0).collect()
}

/// Encodes one of the pages that [`pack`] gave.
pub(super) fn encode(level: usize, entries: &[Entry<'_>]) -> Result<Vec<u8>> {
    let mut page = Vec::with_capacity(PAGE_BYTES);
    page.extend([MAGIC, level as u8]);
    page.extend((entries.len() as u16).to_le_bytes());
    let mut previous = &[][..];
    for &(key, value) in entries {
        if key.len() > MAX_KEY_BYTES || value.len() > MAX_VALUE_BYTES {
            return Err(Error::Invalid(format!("the catalog entry {} is too large", key.escape_ascii())));
        }
        let shared = shared_bytes(previous, key);
        page.put_u8(shared as u8);
        page.put_bytes(&key[shared..]);
        page.put_bytes(value);
        previous = key;
    }
    Ok(page)
}

/// Reads the entries of a page, and checks that they ascend.
pub(super) struct Reader<'a> {
    pub(super) level: usize,
    pub(super) count: usize,
    decoder: Decoder<'a>,
}

impl<'a> Reader<'a> {
    pub(super) fn new(page: &'a [u8]) -> Result<Self> {
        let mut decoder = Decoder::new(page, "catalog page");
        let [magic, level, low, high] = decoder.array()?;
        decoder.require(magic == MAGIC && level <= MAX_LEVEL)?;
        Ok(Self { level: level.into(), count: u16::from_le_bytes([low, high]).into(), decoder })
    }

    pub(super) fn for_each(mut self, mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>) -> Result<()> {
        let mut key = Vec::new();
        for index in 0..self.count {
            let (shared, suffix, value) = (self.decoder.u8()?.into(), self.decoder.bytes()?, self.decoder.bytes()?);
            let ascends = key.get(shared..).is_some_and(|replaced| index == 0 || replaced < suffix);
            self.decoder
                .require(ascends && shared + suffix.len() <= MAX_KEY_BYTES && value.len() <= MAX_VALUE_BYTES)?;
            key.truncate(shared);
            key.extend_from_slice(suffix);
            visit(&key, value)?;
        }
        Ok(())
    }
}
