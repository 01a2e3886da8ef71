//! The public handle to an open image. It starts and stops the background threads, and passes all else to [`runtime`].

mod features;
mod stats;

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;

pub use stats::{SpaceStats, Stats};

use crate::device::Device;
use crate::runtime::{self, Core, Intent, Threads};
use crate::types::Extent;
use crate::{
    Change, Comparison, Error, FormatOptions, Object, OpenOptions, Result, Transaction, Version, VersionInfo, View,
    Window, versions,
};

/// An open image, which threads may share. Dropping it closes it.
///
/// The device is released once every [`View`], [`Transaction`] and [`Comparison`] has been dropped too.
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

    /// Opens an image for repair, ignoring damage to whatever repair can rebuild. The blocks of `in_use` are marked as
    /// allocated before anything is written.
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

    /// Starts a transaction, and reserves the space that `intent` asks for.
    ///
    /// On a full image this first frees any garbage there is. A [`View`] keeps freed space from being reused, so the
    /// caller should have none.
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

    /// Frees the space of retired versions and deleted keys, discards it on the device, and makes all that durable.
    pub fn reclaim(&self) -> Result<()> {
        self.core.free_garbage(&mut || false)?;
        while self.core.store.trim() {}
        self.core.log.trim(&self.core.store.disk);
        Ok(())
    }

    /// As [`reclaim`](Self::reclaim), and also frees the data kept for merges that a child has replaced by a copy.
    #[doc(hidden)]
    pub fn reclaim_after_dedup(&self) -> Result<()> {
        self.core.freeing_copies(|| self.reclaim())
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

    /// Makes everything durable and stops the background threads, so that the device is left alone for as long as
    /// nothing is committed. Commits still work, and do what they cannot do without in the caller's thread.
    #[doc(hidden)]
    pub fn pause(&self) -> Result<()> {
        self.threads.lock().stop(&self.core);
        self.core.checkpoint()
    }

    /// Starts the background threads again after a [`pause`](Self::pause).
    #[doc(hidden)]
    pub fn resume(&self) -> Result<()> {
        let mut threads = self.threads.lock();
        threads.stop(&self.core);
        if self.core.background { threads.start(&self.core) } else { Ok(()) }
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

    /// The error that turned the image read-only, if one did: the cause of every [`Error::Failed`] since. After a
    /// failed write or flush it is the device's [`Error::Io`].
    pub fn failure_cause(&self) -> Option<Error> {
        self.core.store.disk.failure_cause()
    }

    /// One version, unless it has been reclaimed or never was.
    pub fn version(&self, version: Version) -> Option<VersionInfo> {
        self.core.tree.read().record(version).ok().map(VersionInfo::from)
    }

    /// Every version, parents before their children.
    pub fn versions(&self) -> Vec<(Version, VersionInfo)> {
        let tree = self.core.tree.read().clone();
        tree.records().map(|(version, record)| (version, record.into())).collect()
    }

    /// The nearest version that both descend from or are.
    pub fn common_ancestor(&self, a: Version, b: Version) -> Option<Version> {
        self.core.tree.read().walk_between(a, b, |_| {})
    }

    /// Compares two versions, which may be retired. `None` if they have no common ancestor, so that anything may
    /// differ.
    ///
    /// This takes no I/O, and time in proportion to the number of versions between the two. The changes are read as
    /// they are asked for.
    ///
    /// ```
    /// # use stratafs_engine::{Engine, FormatOptions, Intent, Object, OpenOptions, device::MemoryDevice};
    /// # let device = std::sync::Arc::new(MemoryDevice::new(32 << 20));
    /// # Engine::format(device.clone(), &FormatOptions::default())?;
    /// # let engine = Engine::open(device, &OpenOptions::default())?;
    /// let mut transaction = engine.begin(Intent::Grow { bytes: 0 })?;
    /// let parent = transaction.create_version();
    /// let child = transaction.clone_version(parent)?;
    /// transaction.commit()?;
    /// let mut transaction = engine.begin(Intent::Grow { bytes: 5 })?;
    /// transaction.write(child, Object(7), 0, b"hello")?;
    /// transaction.commit()?;
    ///
    /// let comparison = engine.compare(parent, child)?.expect("they are related");
    /// let (object, change) = comparison.iter().next().expect("an object has changed")?;
    /// assert_eq!((object, change.windows), (Object(7), vec![0]));
    /// # Ok::<(), stratafs_engine::Error>(())
    /// ```
    pub fn compare(&self, a: Version, b: Version) -> Result<Option<Comparison>> {
        Comparison::capture(&self.core, a, b)
    }

    /// All of a [comparison](Self::compare) at once.
    #[doc(hidden)]
    pub fn changes(&self, a: Version, b: Version) -> Result<Option<BTreeMap<Object, Change>>> {
        self.compare(a, b)?.map(|comparison| comparison.iter().collect()).transpose()
    }

    /// For each held version, the stored bytes of the data that no other held version sees.
    ///
    /// A block that [`Transaction::share`] gave to several objects counts for each, as if it had been copied.
    pub fn exclusive_bytes(&self) -> Result<HashMap<Version, u64>> {
        let (tree, globals) = View::of_accounting(&self.core)?;
        versions::exclusive_bytes(&tree, &*globals.reader)
    }

    /// The stored bytes of the data that a version added itself, and an upper bound on those that it inherits from
    /// retired ancestors with no other descendant. It takes no I/O.
    #[doc(hidden)]
    pub fn unshared_bytes(&self, version: Version) -> Result<(u64, u64)> {
        versions::unshared_bytes(&self.core.tree.read(), version)
    }

    /// A bit for each block of a window that has a second reference, made by [`Transaction::share`]. Cloning a version
    /// does not count.
    #[doc(hidden)]
    pub fn shared_blocks(&self, window: &Window) -> Result<u32> {
        versions::shared_blocks(&*self.view(Version::GLOBAL)?.reader, window)
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let FormatOptions { uuid, index, .. } = &self.format;
        f.debug_struct("Engine").field("uuid", uuid).field("index", index).finish_non_exhaustive()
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
