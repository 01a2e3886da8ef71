//! Creating, opening and closing a filesystem, and the operations on its image as a whole.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use stratafs_engine::device::FileDevice;
use stratafs_engine::{BLOCK_BYTES, Engine, Intent, Version};

use crate::error::require;
use crate::ops::dedup::{Dedup, DedupReport};
use crate::ops::merge::MergePins;
use crate::ops::retention::Retention;
use crate::ops::scrub;
use crate::ops::scrub::ScrubReport;
use crate::ops::stream::resume::SuspendedReceives;
use crate::posix::{cleanup, create};
use crate::types::{INODE_BITS, ROOT_INODE};
use crate::volume::edit::{Edit, METADATA};
use crate::volume::globals::NewName;
use crate::volume::records::{FORMAT, GlobalKey, decode_number, encode_number};
use crate::volume::{Options, Volume, hidden, names};
use crate::{Caller, Error, Handle, MAIN_BRANCH, MAX_NAME_BYTES, Result, Timestamp, VersionKind};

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
    pub(crate) volume: Volume,
    pub(super) retention: Retention,
    pub(super) suspended_receives: SuspendedReceives,
    pub(super) merge_pins: MergePins,
    dedup: Dedup,
}

impl fmt::Debug for Filesystem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Volume { engine, options, .. } = &self.volume;
        f.debug_struct("Filesystem").field("format", engine.info()).field("options", options).finish_non_exhaustive()
    }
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
            fs.volume.globals()?.get(GlobalKey::InodeLease)?.is_none(),
            libc::EEXIST,
            "the image already holds a filesystem",
        )?;
        let mut transaction = fs.volume.begin(METADATA)?;
        transaction.put(Version::GLOBAL, &GlobalKey::InodeLease.encode(), &encode_number(first_inode))?;
        let version = transaction.create_version();
        names::add_name(&fs.volume, &mut transaction, &NewName::new(VersionKind::Branch, MAIN_BRANCH), version, None)?;
        let mut edit = Edit::new(&fs.volume, transaction, version, None);
        create::make_root(&mut edit, owner)?;
        edit.commit()?;
        Ok(fs)
    }

    /// Marks a new filesystem as complete, durably.
    #[doc(hidden)]
    pub fn seal(&self) -> Result<()> {
        let mut transaction = self.volume.begin(Intent::Shrink)?;
        transaction.put(Version::GLOBAL, &GlobalKey::Format.encode(), &encode_number(FORMAT))?;
        transaction.commit()?;
        self.sync()
    }

    /// Opens the image in a file or on a block device, which stays locked until the filesystem is dropped. The engine
    /// gets the [default options](crate::engine_options), and so starts threads unless the image is only read.
    pub fn open_path(image: impl AsRef<Path>, options: Options) -> Result<Self> {
        let mut engine_options = crate::engine_options();
        (engine_options.read_only, engine_options.background) = (options.read_only, !options.read_only);
        let device = Arc::new(FileDevice::open(image, options.read_only)?);
        Self::open(Engine::open(device, &engine_options)?, options)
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
        let (retention, merge_pins, dedup) = Default::default();
        let suspended_receives = SuspendedReceives::default();
        Self { volume: Volume::new(engine, options, next_inode), retention, suspended_receives, merge_pins, dedup }
    }

    fn recover(&self) -> Result<()> {
        if self.volume.options.read_only {
            return Ok(());
        }
        cleanup::load_orphan_list(&self.volume)?;
        hidden::retire_hidden(&self.volume)?;
        cleanup::clean_up_all(&self.volume)?;
        self.delete_throwaway_branches()
    }

    /// The engine. A change made through it can leave the filesystem inconsistent.
    #[doc(hidden)]
    pub fn engine(&self) -> &Engine {
        &self.volume.engine
    }

    /// The time by this filesystem's clock.
    #[doc(hidden)]
    pub fn now(&self) -> Timestamp {
        self.volume.now()
    }

    /// Makes every change so far durable.
    pub fn sync(&self) -> Result<()> {
        self.volume.sync()
    }

    /// Frees now all the space that would return in the background, such as that of deleted versions.
    pub fn reclaim(&self) -> Result<()> {
        self.suspended_receives.discard(&self.volume, None);
        Ok(self.volume.engine.reclaim()?)
    }

    /// Enlarges the image to `size_bytes`.
    pub fn grow(&self, size_bytes: u64) -> Result<()> {
        Ok(self.volume.engine.grow(size_bytes)?)
    }

    /// Removes all orphans, commits everything and closes the engine.
    pub fn close(&self) -> Result<()> {
        if let Err(error) = cleanup::clean_up_all(&self.volume) {
            log::warn!("deleted files keep their space until the next mount: {error}");
        }
        Ok(self.volume.engine.close()?)
    }

    /// The space of the image, which all versions share.
    pub fn statfs(&self) -> StatFs {
        const EMPTY_FILE_BYTES: u64 = 256;
        /// One part in this many is kept for the records that map the data, so that a file of the size shown fits.
        const MAPPING_SHARE: u64 = 64;
        let space = self.volume.engine.space();
        let used_numbers = self.volume.next_inode_number().min(1 << INODE_BITS);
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
        let open = self.volume.open_version(handle)?;
        Ok(work(open.lock()?.version))
    }

    /// Reads all metadata and data from the device, verifies it, and heals what can be healed. Others may use the
    /// filesystem meanwhile. `progress` gets the bytes done and about how many there are, and cancels with false.
    pub fn scrub(&self, progress: &dyn Fn(u64, u64) -> bool) -> Result<ScrubReport> {
        scrub::scrub(&self.volume, progress)
    }

    /// Makes identical data in all branches share its blocks. No file's contents or times change, and others may use
    /// the filesystem meanwhile. `progress` gets the bytes done and about how many there are, and cancels with false.
    pub fn dedup(&self, progress: &dyn Fn(u64, u64) -> bool) -> Result<DedupReport> {
        self.dedup.run(&self.volume, progress)
    }
}
