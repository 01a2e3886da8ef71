//! Sorting millions of byte strings that share long prefixes, as paths do, in little memory.
//!
//! Strings are collected until they fill a buffer. They are then sorted into a *run*, in which each is stored as the
//! length of the prefix that it shares with the one before, and the rest. Reading merges the runs. Nothing goes to a
//! temporary file, where the names in an encrypted image would lie in the clear.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use stratafs_engine::codec::{Decoder, Encode};

const BUFFER_STRINGS: usize = 1 << 15;

#[derive(Clone, Debug, Default)]
pub(super) struct SortedBytes {
    buffer: Vec<Vec<u8>>,
    runs: Vec<Box<[u8]>>,
}

impl SortedBytes {
    pub(super) fn push(&mut self, bytes: Vec<u8>) {
        self.buffer.push(bytes);
        if self.buffer.len() == BUFFER_STRINGS {
            self.seal();
        }
    }

    /// Turns the buffer into a run. Call this after the last [`push`](Self::push).
    pub(super) fn seal(&mut self) {
        self.buffer.sort_unstable();
        let (mut run, mut previous) = (Vec::new(), Vec::new());
        for bytes in self.buffer.drain(..) {
            let shared = bytes.iter().zip(&previous).take_while(|(a, b)| a == b).count();
            run.put_varint(shared as u64);
            run.put_varint((bytes.len() - shared) as u64);
            run.extend_from_slice(&bytes[shared..]);
            previous = bytes;
        }
        self.runs.push(run.into());
    }

    /// All the strings, in order.
    pub(super) fn iter(&self) -> impl Iterator<Item = Vec<u8>> {
        debug_assert!(self.buffer.is_empty(), "strings were pushed after the last run was sealed");
        let mut runs: Vec<_> = self.runs.iter().map(|run| Decoder::new(run, "sorted run")).collect();
        let first = |(place, run)| Some(Reverse((next_after(run, &[])?, place)));
        let mut heads: BinaryHeap<_> = runs.iter_mut().enumerate().filter_map(first).collect();
        std::iter::from_fn(move || {
            let Reverse((bytes, place)) = heads.pop()?;
            heads.extend(next_after(&mut runs[place], &bytes).map(|next| Reverse((next, place))));
            Some(bytes)
        })
    }
}

/// The string that follows `previous` in a run, unless the run has ended.
fn next_after(run: &mut Decoder<'_>, previous: &[u8]) -> Option<Vec<u8>> {
    if run.is_empty() {
        return None;
    }
    let (shared, length) = (run.narrow().ok()?, run.narrow().ok()?);
    Some([&previous[..shared], run.take(length).ok()?].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn several_runs_come_back_as_one_sorted_list() {
        let (mut random, mut sorted) = (fastrand::Rng::with_seed(1), SortedBytes::default());
        let string = |_| (0..random.usize(..12)).map(|_| random.u8(..3)).collect::<Vec<_>>();
        let mut strings: Vec<_> = (0..2 * BUFFER_STRINGS + 7).map(string).collect();
        strings.iter().for_each(|bytes| sorted.push(bytes.clone()));
        sorted.seal();
        strings.sort();
        assert!(sorted.iter().eq(strings));
    }
}
