//! The handle to an open image.

mod features;
mod stats;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;

pub use stats::{SpaceStats, Stats};

use crate::device::Device;
use crate::runtime::{self, Core, Intent, Threads};
use crate::types::Extent;
use crate::{
    Change, Error, FormatOptions, Object, OpenOptions, Result, Transaction, Version, VersionInfo, View, Window,
    versions,
};

/// An open image, which threads may share. Dropping it closes it.
///
/// The device is let go once every [`View`] and [`Transaction`] has been dropped too.
pub struct Engine {
    pub(crate) core: Arc<Core>,
    format: FormatOptions,
    threads: Mutex<Threads>,
}

impl Engine {
    /// Makes all of `device` an image with no versions, whatever it held.
    pub fn format(device: Arc<dyn Device>, options: &FormatOptions) -> Result<()> {
        runtime::format(device, options)
    }

    /// Opens an image. After a crash it holds a prefix of its commits, with at least all that were synced.
    pub fn open(device: Arc<dyn Device>, options: &OpenOptions) -> Result<Self> {
        Self::start(runtime::open(device, options, None)?)
    }

    /// Opens an image for repair, past whatever can be derived again. `in_use` is taken before anything is written.
    pub(crate) fn open_damaged(device: Arc<dyn Device>, options: &OpenOptions, in_use: &[Extent]) -> Result<Self> {
        Self::start(runtime::open(device, &OpenOptions { salvage: true, ..options.clone() }, Some(in_use))?)
    }

    fn start(core: Core) -> Result<Self> {
        let core = Arc::new(core);
        let format = core.last_checkpoint.lock().superblock.format.clone();
        let engine = Self { core, format, threads: Mutex::default() };
        if engine.core.background {
            engine.threads.lock().start(&engine.core)?;
        }
        Ok(engine)
    }

    /// What the image was formatted with.
    pub fn info(&self) -> &FormatOptions {
        &self.format
    }

    /// A version as it is now, in constant time.
    pub fn view(&self, version: Version) -> Result<View> {
        View::new(&self.core, version)
    }

    /// Starts a transaction, once there is room for it.
    ///
    /// On a full image this first frees any garbage there is, so the caller should hold no [`View`].
    pub fn begin(&self, intent: Intent) -> Result<Transaction> {
        Ok(Transaction::new(Arc::clone(&self.core), self.core.admit(intent)?))
    }

    /// Makes every commit so far durable, with one flush of the device.
    pub fn sync(&self) -> Result<()> {
        match self.core.sync() {
            Err(Error::ReadOnly) => Ok(()),
            outcome => outcome,
        }
    }

    /// As [`sync`](Self::sync), and also writes the index, so that the next open has nothing to replay.
    pub fn checkpoint(&self) -> Result<()> {
        self.core.checkpoint()
    }

    /// Frees all garbage and gives it back to the host, then returns with everything durable.
    pub fn reclaim(&self) -> Result<()> {
        self.core.free_garbage(&mut || false)?;
        while self.core.store.trim() {}
        self.core.log.trim(&self.core.store.disk);
        Ok(())
    }

    /// Does one bounded step of background work, and returns whether there was any.
    pub fn maintain(&self) -> Result<bool> {
        self.core.maintain()
    }

    /// Enlarges the image, and the device too if that is smaller and can grow.
    pub fn grow(&self, size_bytes: u64) -> Result<()> {
        self.core.grow(size_bytes)
    }

    /// Makes everything durable and stops the background threads. The engine can still be read afterwards.
    pub fn close(&self) -> Result<()> {
        self.threads.lock().stop(&self.core);
        self.core.close()
    }

    /// Turns the image read-only without writing any more, when the caller can no longer trust its own state.
    #[doc(hidden)]
    pub fn fail(&self, cause: &str) {
        self.core.store.disk.fail(cause.into());
    }

    /// Whether changes are accepted: it was not opened read-only, and has neither failed nor been closed.
    pub fn is_writable(&self) -> bool {
        self.core.store.is_writable()
    }

    /// One version, unless it has been reclaimed or never was.
    pub fn version(&self, version: Version) -> Option<VersionInfo> {
        self.core.tree.read().record(version).ok().map(VersionInfo::from)
    }

    /// Every version, parents before their children.
    pub fn versions(&self) -> Vec<(Version, VersionInfo)> {
        self.core.tree.read().records().map(|(version, record)| (version, record.into())).collect()
    }

    /// The nearest version that both descend from or are.
    pub fn common_ancestor(&self, a: Version, b: Version) -> Option<Version> {
        self.core.tree.read().walk_between(a, b, |_| {})
    }

    /// Every object that may differ between two versions, at a cost that follows the changes between them.
    /// `None` if they have no common ancestor, so that anything may.
    #[doc(hidden)]
    pub fn changes(&self, a: Version, b: Version) -> Result<Option<BTreeMap<Object, Change>>> {
        let mut lists = Vec::new();
        let globals = {
            // Reclaim moves marks between books, so the books and their contents must be of one moment.
            let _writer = self.core.commit_state.lock();
            let tree = self.core.tree.read();
            tree.record(a).and(tree.record(b))?;
            let marked = tree.walk_between(a, b, |record| {
                lists.extend((record.change_log.count > 0).then_some(record.change_log.list))
            });
            if marked.is_none() {
                return Ok(None);
            }
            drop(tree);
            self.view(Version::GLOBAL)?
        };
        versions::changes(&*globals.reader, &lists).map(Some)
    }

    /// For each held version, the stored bytes of the data that no other held version sees.
    ///
    /// A block that [`Transaction::share`] gave to several objects counts for each, as if it had been copied.
    pub fn exclusive_bytes(&self) -> Result<HashMap<Version, u64>> {
        let (tree, globals) = {
            let _writer = self.core.commit_state.lock();
            let tree = self.core.tree.read().clone();
            (tree, self.view(Version::GLOBAL)?)
        };
        versions::exclusive_bytes(&tree, &*globals.reader)
    }

    /// Which blocks of a window have another reference too, as bits. Cloning a version makes no reference.
    #[doc(hidden)]
    pub fn shared_blocks(&self, window: &Window) -> Result<u32> {
        versions::shared_blocks(&*self.view(Version::GLOBAL)?.reader, window)
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.fail("the thread that owned the engine panicked");
        }
        // A failure has been logged where it happened.
        drop(self.close());
    }
}
