//! Chooses which bytes of a changed range go into a stream.

use std::ops::Range;

use stratafs_engine::BLOCK_BYTES;

/// Equal bytes are left out of a write only if there are at least this many in a row.
const MIN_SKIP_BYTES: usize = 16;

/// How finely a stream describes a change within a block.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Granularity {
    /// As few bytes as possible, for a receiver that applies the stream and forgets it.
    Bytes,
    /// At most one patch for each block, for a receiver that keeps each patch as an extent.
    Blocks,
}

/// The patches that turn `old` into `new`, which is as long. Equal bytes are left out wherever that pays.
pub(super) fn finest<'a>(old: &[u8], new: &'a [u8]) -> Vec<(usize, &'a [u8])> {
    let differs = |&at: &usize| old[at] != new[at];
    let (mut patches, mut done) = (Vec::new(), 0);
    while let Some(start) = (done..new.len()).find(differs) {
        let mut end = start + 1;
        while let Some(last) = (end..new.len().min(end + MIN_SKIP_BYTES)).rfind(differs) {
            end = last + 1;
        }
        patches.push((start - done, &new[start..end]));
        done = end;
    }
    patches
}

/// The same, with one patch for each block: from its first changed byte to its last.
///
/// A block is sent whole if that adds at most a fifth, or if `is_whole` says so of its number within the range.
pub(super) fn by_block<'a>(old: &[u8], new: &'a [u8], is_whole: impl Fn(usize) -> bool) -> Vec<(usize, &'a [u8])> {
    let mut ranges: Vec<Range<usize>> = Vec::new();
    for (number, start) in (0..new.len()).step_by(BLOCK_BYTES).enumerate() {
        let (block, differs) = (start..new.len().min(start + BLOCK_BYTES), |&at: &usize| old[at] != new[at]);
        let changed = match block.clone().find(differs).zip(block.clone().rfind(differs)) {
            _ if is_whole(number) => block,
            Some((first, last)) if (last + 1 - first) * 6 >= block.len() * 5 => block,
            Some((first, last)) => first..last + 1,
            None => continue,
        };
        match ranges.last_mut() {
            Some(previous) if changed.start - previous.end < MIN_SKIP_BYTES => previous.end = changed.end,
            _ => ranges.push(changed),
        }
    }
    let mut done = 0;
    ranges.into_iter().map(|range| (range.start - std::mem::replace(&mut done, range.end), &new[range])).collect()
}
