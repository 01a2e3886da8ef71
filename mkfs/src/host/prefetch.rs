//! Starts readahead on a group of small files, so that a walk of a cold tree does not wait for each in turn.

use std::fs::File;
use std::io::IoSliceMut;
use std::num::NonZeroU64;

use rustix::fs::{Advice, fadvise};
use rustix::io::{Errno, ReadWriteFlags, preadv2};

/// How many files are prefetched together.
pub(crate) const GROUP_FILES: usize = 64;
/// How much of each file is prefetched. The kernel's sequential readahead covers the rest.
const HEAD_BYTES: u64 = 128 << 10;

/// Starts reading `files` in the background. If the first is in the page cache, the others probably are too, so they
/// are not even opened.
pub(crate) fn prefetch(mut files: impl Iterator<Item = File>) {
    let would_wait =
        |file: &File| preadv2(file, &mut [IoSliceMut::new(&mut [0])], 0, ReadWriteFlags::NOWAIT) == Err(Errno::AGAIN);
    if files.next().as_ref().is_some_and(would_wait) {
        // Errors are ignored: the walk reports them when it reads the file.
        files.for_each(|file| _ = fadvise(file, 0, NonZeroU64::new(HEAD_BYTES), Advice::WillNeed));
    }
}
