//! Sharing identical data among files and branches.
//!
//! Every block has a checksum in its window already, so finding candidates reads no data. A WB tree maps each checksum
//! to one place that had it. That index is only a hint: a place is looked at before it is believed, and bytes are
//! compared in the transaction that shares them. `docs/design/dedup.md` gives the reasons.

mod pass;
mod share;
mod small;
#[cfg(test)]
mod tests;

use std::fmt;

use stratafs_engine::wb::{ImageStorage, Shape, TemporaryStorage, WbTree};
use stratafs_engine::{BLOCK_BYTES, Intent, Version};

use crate::records::{FingerprintsRecord, GlobalKey};
use crate::scrub::Mebibytes;
use crate::{Error, Filesystem, Result};
use pass::{Outcome, Pass};

/// Nodes of 2 MiB.
const SHAPE: Shape = Shape { node_rows: 1 << 16, fan_out: 32, fast_splits: 2 };
/// The handle, inode and block of a place.
const PLACE_WORDS: usize = 3;
/// The index takes 1/128 of the data, and more while it is being rewritten.
const DATA_TO_INDEX_SPACE: u64 = 32;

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

impl Filesystem {
    /// Makes identical data in all branches share its blocks. No file's contents or times change, and others may use
    /// the filesystem meanwhile. `progress` gets the bytes done and about how many there are, and cancels with false.
    pub fn dedup(&self, progress: &dyn Fn(u64, u64) -> bool) -> Result<DedupReport> {
        let Some(_running) = self.deduplicating.try_lock() else {
            return Err(Error::new(libc::EBUSY, "dedup is already running"));
        };
        drop(self.begin(Intent::Retire)?);
        let mut report = DedupReport::default();
        match self.dedup_once(progress, &mut report) {
            Ok(Outcome::Stale) => {}
            // If the index was not what failed, the second run fails too.
            Err(error) if error.errno() == libc::EIO => log::warn!("dedup starts again with a new index: {error}"),
            outcome => return outcome.and_then(|_| self.sync()).map(|()| report),
        }
        self.drop_fingerprints()?;
        self.dedup_once(progress, &mut report).and_then(|_| self.sync()).map(|()| report)
    }

    fn dedup_once(&self, progress: &dyn Fn(u64, u64) -> bool, report: &mut DedupReport) -> Result<Outcome> {
        let space = self.engine.space();
        let used_bytes = space.total_bytes - space.free_bytes;
        if space.available_bytes < used_bytes / DATA_TO_INDEX_SPACE {
            // A full image is where dedup is needed most, so it works without leaving an index.
            self.drop_fingerprints()?;
            let mut index = WbTree::new(TemporaryStorage::new(&std::env::temp_dir())?, SHAPE);
            return Pass::run(self, &mut index, 0, progress, report);
        }
        let record = self.fingerprints()?.map_or_else(|| self.create_fingerprints(), Ok)?;
        let mut index = WbTree::<ImageStorage<'_>, PLACE_WORDS>::load(&self.engine, record.version, SHAPE)?;
        if index.stats().rows > 2 * used_bytes / BLOCK_BYTES as u64 {
            pass::drop_stale(self, &mut index)?;
        }
        let outcome = Pass::run(self, &mut index, record.first_new_birth, progress, report)?;
        index.commit()?;
        if let Outcome::Complete { first_new_birth } = outcome {
            let mut transaction = self.begin(Intent::Shrink)?;
            let record = FingerprintsRecord { first_new_birth, ..record };
            transaction.put(Version::GLOBAL, &GlobalKey::Fingerprints.encode(), &record.encode())?;
            transaction.commit()?;
        }
        Ok(outcome)
    }

    pub(crate) fn fingerprints(&self) -> Result<Option<FingerprintsRecord>> {
        let record = self.globals()?.get(GlobalKey::Fingerprints)?;
        Ok(record.map(|bytes| FingerprintsRecord::decode(&bytes)).transpose()?)
    }

    fn create_fingerprints(&self) -> Result<FingerprintsRecord> {
        let mut transaction = self.begin(Intent::Shrink)?;
        let record = FingerprintsRecord { version: transaction.create_version(), first_new_birth: 0 };
        transaction.put(Version::GLOBAL, &GlobalKey::Fingerprints.encode(), &record.encode())?;
        Ok(transaction.commit().map(|()| record)?)
    }

    fn drop_fingerprints(&self) -> Result<()> {
        let Some(record) = self.fingerprints()? else { return Ok(()) };
        let mut transaction = self.begin(Intent::Retire)?;
        transaction.retire(record.version);
        transaction.delete(Version::GLOBAL, &GlobalKey::Fingerprints.encode())?;
        Ok(transaction.commit()?)
    }
}
