//! Opening and closing a filesystem, and the two ways into a version: a view to read and an edit to change.
//!
//! # Locks
//!
//! They are taken in this order. A sync holds none that another operation needs, and an operation on a file waits for
//! space before it takes its branch's.
//!
//! 1. `borrowing`, for a write on a full image.
//! 2. `retaining`, for a pass over the retention rules; or `removals`, while the blocks of a file are freed.
//! 3. The `writer` of a named version. Of two, the one with the lower handle comes first.
//! 4. `names`, while a name is checked and given or taken away.
//! 5. The `current` version of a name: shared while a view is made, exclusive while the name moves.
//! 6. The table of open versions, the inode lease and the set of unfinished inodes, none of which nests in another.
//!
//! A reader waits only for the fifth, so only while a name moves.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::SystemTime;

use parking_lot::Mutex;
use stratafs_engine::{BLOCK_BYTES, Engine, Intent, Object, Transaction, Version, View};

use crate::edit::{Edit, METADATA};
use crate::error::require;
use crate::posix::UnfinishedSet;
use crate::records::{FORMAT, GlobalKey, Inode, decode_number, encode_number};
use crate::types::{INODE_BITS, ROOT_INODE};
use crate::versions::{Globals, NewName, OpenVersions};
use crate::{Caller, Clock, Error, Handle, Kind, MAIN_BRANCH, MAX_NAME_BYTES, Result, Timestamp, VersionKind};

/// How many inode numbers one record sets aside. Those left over when the image is closed are never used.
const LEASE_INODES: u64 = 1 << 14;

/// How a filesystem is opened.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// The source of all times. The default is the system's clock.
    pub clock: Arc<dyn Clock>,
    /// Derives the UUIDs of versions from this and not from chance, so that a run can be repeated.
    #[doc(hidden)]
    pub uuid_seed: Option<u64>,
    /// Refuses every change, and leaves alone what a crash left unfinished. A read-only engine needs it.
    pub read_only: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { clock: Arc::new(|| SystemTime::now().into()), uuid_seed: None, read_only: false }
    }
}

/// What `statfs` tells.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct StatFs {
    /// The size of the blocks that the next three fields count.
    pub block_bytes: u32,
    /// The capacity.
    pub blocks: u64,
    /// Blocks not in use.
    pub free_blocks: u64,
    /// Free blocks that data may take.
    pub available_blocks: u64,
    /// `free_files`, plus the inode numbers given out so far.
    pub files: u64,
    /// About how many more empty files there is room for.
    pub free_files: u64,
    /// The longest name.
    pub name_bytes: u32,
}

/// A tree of files with all its snapshots and branches.
///
/// Any number of threads may use it at once, and it starts none of its own. It checks no permissions: on a mount the
/// kernel does. A file or a version that no longer exists gives `ESTALE`, and a change to a snapshot gives `EROFS`.
pub struct Filesystem {
    pub(crate) engine: Engine,
    pub(crate) options: Options,
    /// When the retention rules were last applied, unless they have been set since.
    pub(crate) retaining: Mutex<Option<Timestamp>>,
    pub(crate) names: Mutex<()>,
    /// Held for a run of dedup. Nobody waits for it.
    pub(crate) deduplicating: Mutex<()>,
    /// Merges, rollbacks and deletions since the pins of merged states were last swept.
    pub(crate) events_since_sweep: AtomicUsize,
    pub(crate) open_versions: OpenVersions,
    pub(crate) unfinished: UnfinishedSet,
    /// Held by a write that borrows from the reserve, which has room for few at once. They queue, and none is refused.
    pub(crate) borrowing: Mutex<()>,
    leased_inodes: Mutex<Range<u64>>,
}

impl Filesystem {
    /// Makes a filesystem in an engine that was just formatted: the branch `main`, with an empty root that is
    /// `owner`'s.
    pub fn create(engine: Engine, owner: Caller, options: Options) -> Result<Self> {
        let fs = Self::create_unsealed(engine, owner, options)?;
        fs.seal().map(|()| fs)
    }

    /// As [`create`](Self::create), but the image cannot be opened again until it has been [sealed](Self::seal).
    #[doc(hidden)]
    pub fn create_unsealed(engine: Engine, owner: Caller, options: Options) -> Result<Self> {
        let first_inode = ROOT_INODE.0 + 1;
        let fs = Self::new(engine, options, first_inode);
        require(
            fs.globals()?.get(GlobalKey::InodeLease)?.is_none(),
            libc::EEXIST,
            "the image already holds a filesystem",
        )?;
        let mut transaction = fs.begin(METADATA)?;
        transaction.put(Version::GLOBAL, &GlobalKey::InodeLease.encode(), &encode_number(first_inode))?;
        let version = transaction.create_version();
        fs.add_name(&mut transaction, &NewName::new(VersionKind::Branch, MAIN_BRANCH), version, None)?;
        let mut edit = Edit::new(&fs, transaction, version, None);
        edit.make_root(owner)?;
        edit.commit()?;
        Ok(fs)
    }

    /// Marks a new filesystem as complete, durably.
    #[doc(hidden)]
    pub fn seal(&self) -> Result<()> {
        let mut transaction = self.begin(Intent::Shrink)?;
        transaction.put(Version::GLOBAL, &GlobalKey::Format.encode(), &encode_number(FORMAT))?;
        transaction.commit()?;
        self.sync()
    }

    /// Opens the filesystem in an engine, and finishes whatever a crash interrupted.
    pub fn open(engine: Engine, options: Options) -> Result<Self> {
        let globals = engine.view(Version::GLOBAL)?;
        let number = |key: GlobalKey<'_>| -> Result<u64> {
            let missing = || Error::new(libc::EINVAL, "the image holds no filesystem, or one that mkfs did not finish");
            Ok(decode_number(&globals.get(&key.encode())?.ok_or_else(missing)?)?)
        };
        let format = number(GlobalKey::Format)?;
        if format != FORMAT {
            let cause = format!("the filesystem has format {format}, and this release reads only format {FORMAT}");
            return Err(Error::new(libc::EINVAL, cause));
        }
        let next_inode = number(GlobalKey::InodeLease)?;
        drop(globals);
        let fs = Self::new(engine, options, next_inode);
        // What is left only holds space, which is no reason to keep anyone from their files.
        if let Err(error) = fs.recover() {
            log::warn!("cannot finish interrupted work: {error}");
        }
        Ok(fs)
    }

    fn new(engine: Engine, options: Options, next_inode: u64) -> Self {
        Self {
            engine,
            options,
            retaining: Mutex::default(),
            names: Mutex::default(),
            deduplicating: Mutex::default(),
            events_since_sweep: AtomicUsize::new(0),
            open_versions: OpenVersions::default(),
            unfinished: UnfinishedSet::default(),
            borrowing: Mutex::new(()),
            leased_inodes: Mutex::new(next_inode..next_inode),
        }
    }

    fn recover(&self) -> Result<()> {
        if self.options.read_only {
            return Ok(());
        }
        self.load_unfinished()?;
        self.retire_hidden()?;
        self.finish_all()
    }

    /// The engine. A change made through it can leave the filesystem inconsistent.
    #[doc(hidden)]
    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// The time by this filesystem's clock.
    #[doc(hidden)]
    pub fn now(&self) -> Timestamp {
        self.options.clock.now()
    }

    /// Makes every change so far durable.
    pub fn sync(&self) -> Result<()> {
        if self.options.read_only { Ok(()) } else { Ok(self.engine.sync()?) }
    }

    /// Frees now all the space that would return in the background, such as that of deleted versions.
    pub fn reclaim(&self) -> Result<()> {
        Ok(self.engine.reclaim()?)
    }

    /// Enlarges the image to `size_bytes`.
    pub fn grow(&self, size_bytes: u64) -> Result<()> {
        Ok(self.engine.grow(size_bytes)?)
    }

    /// Removes all orphans, commits everything and closes the engine.
    pub fn close(&self) -> Result<()> {
        if let Err(error) = self.finish_all() {
            log::warn!("deleted files keep their space until the next mount: {error}");
        }
        Ok(self.engine.close()?)
    }

    /// The space of the image, which all versions share.
    pub fn statfs(&self) -> StatFs {
        const EMPTY_FILE_BYTES: u64 = 256;
        /// One part in this many is kept for the records that map the data, so that a file of the size shown fits.
        const MAPPING_SHARE: u64 = 64;
        let space = self.engine.space();
        let used_numbers = self.leased_inodes.lock().start.min(1 << INODE_BITS);
        let free_files = (space.available_bytes / EMPTY_FILE_BYTES).min((1 << INODE_BITS) - used_numbers);
        StatFs {
            block_bytes: BLOCK_BYTES as u32,
            blocks: space.total_bytes / BLOCK_BYTES as u64,
            free_blocks: space.free_bytes / BLOCK_BYTES as u64,
            available_blocks: (space.available_bytes - space.available_bytes / MAPPING_SHARE) / BLOCK_BYTES as u64,
            files: used_numbers + free_files,
            free_files,
            name_bytes: MAX_NAME_BYTES as u32,
        }
    }

    /// Calls `work` with the engine's version behind a name, which nobody changes, snapshots or deletes meanwhile.
    #[doc(hidden)]
    pub fn with_version<T>(&self, handle: Handle, work: impl FnOnce(Version) -> T) -> Result<T> {
        let open = self.open_version(handle)?;
        Ok(work(open.lock()?.version))
    }

    pub(crate) fn view(&self, handle: Handle) -> Result<View> {
        self.open_version(handle)?.view(&self.engine)
    }

    pub(crate) fn globals(&self) -> Result<Globals> {
        Ok(Globals(self.engine.view(Version::GLOBAL)?))
    }

    pub(crate) fn begin(&self, intent: Intent) -> Result<Transaction> {
        require(!self.options.read_only, libc::EROFS, "the filesystem is read-only")?;
        Ok(self.engine.begin(intent)?)
    }

    /// Runs one atomic operation on a branch.
    pub(crate) fn change<T>(
        &self,
        branch: Handle,
        intent: Intent,
        operation: impl FnOnce(&mut Edit<'_>) -> Result<T>,
    ) -> Result<T> {
        let open = self.open_branch(branch)?;
        // Waiting for space comes before the lock, so that it holds up no operation that would free some.
        let transaction = match (self.begin(intent), intent) {
            (Err(error), Intent::Grow { .. }) if error.errno() == libc::ENOSPC => {
                if self.unfinished.wait_for_removals() { self.begin(intent) } else { Err(error) }
            }
            (outcome, _) => outcome,
        }?;
        let writer = open.lock()?;
        let mut edit = Edit::new(self, transaction, writer.version, Some(branch));
        let result = operation(&mut edit)?;
        edit.commit()?;
        Ok(result)
    }

    /// A number that no inode of any version has had.
    pub(crate) fn new_inode_number(&self) -> Result<Object> {
        let mut leased = self.leased_inodes.lock();
        if leased.is_empty() {
            let end = leased.end.saturating_add(LEASE_INODES);
            require(end <= 1 << INODE_BITS, libc::ENOSPC, "the image has no inode numbers left")?;
            // The log keeps the order of commits, so no inode survives a crash without its lease.
            let mut transaction = self.begin(Intent::Retire)?;
            transaction.put(Version::GLOBAL, &GlobalKey::InodeLease.encode(), &encode_number(end))?;
            transaction.commit()?;
            leased.end = end;
        }
        leased.start += 1;
        Ok(Object(leased.start - 1))
    }
}

impl Edit<'_> {
    /// Gives a new version its root directory.
    pub(crate) fn make_root(&mut self, Caller { uid, gid, .. }: Caller) -> Result<()> {
        let inode = Inode { uid, gid, links: 2, parent: ROOT_INODE, ..Inode::new(Kind::Directory, 0o755, self.now) };
        let mut root = self.new_node(ROOT_INODE, inode);
        self.store(&mut root)
    }
}
