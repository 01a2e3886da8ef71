//! What dedup tells its caller.

use std::fmt;

use crate::name::Mebibytes;

/// What a run of dedup did. It displays as lines for people.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct DedupReport {
    /// The data that was new since the last run, and was looked up.
    pub examined_bytes: u64,
    /// The data that now shares the blocks of an identical copy.
    pub shared_bytes: u64,
    /// The space that this gave back.
    pub freed_bytes: u64,
    /// The space that it will give back once the snapshots that still hold it are deleted.
    pub held_bytes: u64,
    /// Files small enough to have been kept in the index, which now share a block.
    pub small_files: u64,
    /// Whether it was stopped before the end.
    pub cancelled: bool,
}

impl fmt::Display for DedupReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { examined_bytes, shared_bytes, freed_bytes, held_bytes, small_files, cancelled } = *self;
        let [examined, shared, freed, held] = [examined_bytes, shared_bytes, freed_bytes, held_bytes].map(Mebibytes);
        writeln!(f, "examined {examined} of new data{}", if cancelled { ", and was stopped" } else { "" })?;
        writeln!(f, "shared {shared}, and {small_files} small file{}", if small_files == 1 { "" } else { "s" })?;
        write!(f, "freed {freed}; snapshots still hold {held}")
    }
}
