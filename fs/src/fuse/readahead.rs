//! Detects sequential reading, and says which range of the file to prefetch. It looks further ahead than the kernel's
//! own readahead, whose window only root can enlarge.
//!
//! The prefetched range grows with the length of the sequential run. Each file hashes to one of a few slots, and when
//! two files share one, the detection merely starts again.

use std::ops::Range;

use parking_lot::Mutex;

use crate::NodeId;

const SLOT_COUNT: usize = 61;
/// The kernel's own readahead is in requests at least this large; smaller ones are random reads.
const MIN_REQUEST_BYTES: u64 = 64 << 10;
/// How far out of order several threads may take the requests of one stream.
const SLACK_REQUESTS: u64 = 2;
/// How much is read in sequence before the first fetch, and the least that is fetched.
const STEP_BYTES: u64 = 2 << 20;
const MAX_LEAD_BYTES: u64 = 8 << 20;

#[derive(Default)]
struct Stream {
    node: u64,
    read: Range<u64>,
    fetched_end: u64,
}

pub(super) struct Readahead([Mutex<Stream>; SLOT_COUNT]);

impl Readahead {
    pub(super) fn new() -> Self {
        Self(std::array::from_fn(|_| Mutex::default()))
    }

    pub(super) fn note_read(&self, node: NodeId, offset: u64, length_bytes: u64) -> Option<Range<u64>> {
        if length_bytes < MIN_REQUEST_BYTES {
            return None;
        }
        let end = offset.saturating_add(length_bytes);
        let mut stream = self.0[(node.0 % SLOT_COUNT as u64) as usize].lock();
        if stream.node != node.0 || offset.abs_diff(stream.read.end) > SLACK_REQUESTS * length_bytes {
            *stream = Stream { node: node.0, read: offset..end, fetched_end: end };
        }
        stream.read.end = stream.read.end.max(end);
        let lead_bytes = (stream.read.end - stream.read.start).min(MAX_LEAD_BYTES);
        let wanted = stream.fetched_end.max(stream.read.end)..stream.read.end.saturating_add(lead_bytes);
        (wanted.end.saturating_sub(wanted.start) >= STEP_BYTES).then(|| {
            stream.fetched_end = wanted.end;
            wanted
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const REQUEST_BYTES: u64 = 128 << 10;

    fn fetches(requests: impl Iterator<Item = u64>) -> Vec<Range<u64>> {
        let readahead = Readahead::new();
        requests.filter_map(|index| readahead.note_read(NodeId(7), index * REQUEST_BYTES, REQUEST_BYTES)).collect()
    }

    #[test]
    fn a_stream_is_fetched_once_and_ahead_even_if_slightly_out_of_order() {
        let fetches = fetches((0..400).map(|index| index ^ 1));
        assert!(fetches.windows(2).all(|pair| pair[0].end == pair[1].start));
        assert!(fetches.last().unwrap().end > 400 * REQUEST_BYTES + MAX_LEAD_BYTES - STEP_BYTES);
    }

    #[test]
    fn scattered_reads_fetch_nothing() {
        assert_eq!(fetches((0..400).map(|index| index * 37 % 400)), []);
    }
}
