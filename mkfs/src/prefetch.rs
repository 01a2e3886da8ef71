//! Has the host read many small files at once, which the walk would otherwise wait for one by one.

use std::fs::File;
use std::io::IoSliceMut;
use std::num::NonZeroU64;

use rustix::fs::{Advice, fadvise};
use rustix::io::{Errno, ReadWriteFlags, preadv2};

/// How many files to ask for together.
pub(crate) const GROUP_FILES: usize = 64;
/// The host's own readahead serves the rest of a file.
const HEAD_BYTES: u64 = 128 << 10;

/// Starts to read `files`, unless the first is in memory. Then the others probably are, and are never opened.
pub(crate) fn prefetch(mut files: impl Iterator<Item = File>) {
    let would_wait =
        |file: &File| preadv2(file, &mut [IoSliceMut::new(&mut [0])], 0, ReadWriteFlags::NOWAIT) == Err(Errno::AGAIN);
    if files.next().as_ref().is_some_and(would_wait) {
        // This is only advice, and the walk meets any error again.
        files.for_each(|file| _ = fadvise(file, 0, NonZeroU64::new(HEAD_BYTES), Advice::WillNeed));
    }
}
