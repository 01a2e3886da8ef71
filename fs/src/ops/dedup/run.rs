//! One run of dedup: choosing an index, and starting again if it turns out to be stale.

use parking_lot::Mutex;
use stratafs_engine::wb::{ImageStorage, Shape, TemporaryStorage, WbTree};
use stratafs_engine::{BLOCK_BYTES, Intent, Version};

use super::pass;
use super::pass::{Outcome, Pass};
use super::place::PLACE_WORDS;
use super::report::DedupReport;
use crate::volume::Volume;
use crate::volume::records::{FingerprintsRecord, GlobalKey};
use crate::{Error, ErrorKind, Result};

/// Nodes of 2 MiB.
pub(super) const SHAPE: Shape = Shape { node_rows: 1 << 16, fan_out: 32, fast_splits: 2 };
/// The index takes 1/128 of the data, and more while it is being rewritten.
const DATA_TO_INDEX_SPACE: u64 = 32;

/// Lets one run of dedup go at a time.
#[derive(Default)]
pub(crate) struct Dedup {
    running: Mutex<()>,
}

impl Dedup {
    pub(crate) fn run(&self, volume: &Volume, progress: &dyn Fn(u64, u64) -> bool) -> Result<DedupReport> {
        let Some(_running) = self.running.try_lock() else {
            return Err(Error::new(libc::EBUSY, "dedup is already running"));
        };
        // This refuses a read-only image before any work is done.
        drop(volume.begin(Intent::Retire)?);
        let mut report = DedupReport::default();
        match dedup_once(volume, progress, &mut report) {
            Ok(Outcome::Stale) => {}
            // If the index was not what failed, the second run fails too.
            Err(error) if matches!(error.kind(), ErrorKind::Damaged | ErrorKind::Io) => {
                log::warn!("dedup starts again with a new index: {error}");
            }
            outcome => return outcome.and_then(|_| volume.sync()).map(|()| report),
        }
        drop_fingerprints(volume)?;
        dedup_once(volume, progress, &mut report).and_then(|_| volume.sync()).map(|()| report)
    }
}

fn dedup_once(volume: &Volume, progress: &dyn Fn(u64, u64) -> bool, report: &mut DedupReport) -> Result<Outcome> {
    let space = volume.engine.space();
    let used_bytes = space.total_bytes - space.free_bytes;
    if space.available_bytes < used_bytes / DATA_TO_INDEX_SPACE {
        // A full image is where dedup is needed most, so it works without leaving an index.
        drop_fingerprints(volume)?;
        let mut index = WbTree::new(TemporaryStorage::new(&std::env::temp_dir())?, SHAPE);
        return Pass::run(volume, &mut index, 0, progress, report);
    }
    let record = volume.globals()?.fingerprints()?.map_or_else(|| create_fingerprints(volume), Ok)?;
    let mut index = WbTree::<ImageStorage<'_>, PLACE_WORDS>::load(&volume.engine, record.version, SHAPE)?;
    if index.stats().rows > 2 * used_bytes / BLOCK_BYTES as u64 {
        pass::drop_stale(volume, &mut index)?;
    }
    let outcome = Pass::run(volume, &mut index, record.first_new_birth, progress, report)?;
    index.commit()?;
    if let Outcome::Complete { first_new_birth } = outcome {
        let mut transaction = volume.begin(Intent::Shrink)?;
        let record = FingerprintsRecord { first_new_birth, ..record };
        transaction.put(Version::GLOBAL, &GlobalKey::Fingerprints.encode(), &record.encode())?;
        transaction.commit()?;
    }
    Ok(outcome)
}

fn create_fingerprints(volume: &Volume) -> Result<FingerprintsRecord> {
    let mut transaction = volume.begin(Intent::Shrink)?;
    let record = FingerprintsRecord { version: transaction.create_version(), first_new_birth: 0 };
    transaction.put(Version::GLOBAL, &GlobalKey::Fingerprints.encode(), &record.encode())?;
    Ok(transaction.commit().map(|()| record)?)
}

fn drop_fingerprints(volume: &Volume) -> Result<()> {
    let Some(record) = volume.globals()?.fingerprints()? else { return Ok(()) };
    let mut transaction = volume.begin(Intent::Retire)?;
    transaction.retire(record.version);
    transaction.delete(Version::GLOBAL, &GlobalKey::Fingerprints.encode())?;
    Ok(transaction.commit()?)
}
