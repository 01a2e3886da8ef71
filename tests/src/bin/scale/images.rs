//! Builds images through the library. An image is renamed to its final name only once it is complete.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use stratafs_engine::device::{Device, FileDevice};
use stratafs_engine::{Engine, FormatOptions, IndexKind, OpenOptions};
use stratafs_fs::{Caller, Content, Filesystem, Handle, MAIN_BRANCH, NodeId, WriteOptions};
use stratafs_tests::device::FlushHook;
use tempfile::TempDir;

use crate::Result;
use crate::daemon::Daemon;

pub(crate) const MIB: u64 = 1 << 20;
pub(crate) const PAGE: [u8; 4096] = [0x5a; 4096];

pub(crate) struct Images {
    directory: PathBuf,
    index: IndexKind,
    cache_mib: u64,
    _temporary: Option<TempDir>,
}

impl Images {
    pub(crate) fn new(keep: Option<PathBuf>, cow: bool, cache_mib: u64) -> Result<Self> {
        // `/tmp` is often in memory.
        let temporary = keep.is_none().then(|| TempDir::with_prefix_in("stratafs-scale-", "/var/tmp")).transpose()?;
        let directory = keep.or_else(|| Some(temporary.as_ref()?.path().into())).unwrap_or_default();
        fs::create_dir_all(&directory).map_err(|error| format!("{}: {error}", directory.display()))?;
        let index = if cow { IndexKind::Cow } else { IndexKind::Stratified };
        Ok(Self { directory: directory.canonicalize()?, index, cache_mib, _temporary: temporary })
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.join(format!("{name}-{}.img", self.index))
    }

    /// The image called `name`, which is built unless an earlier run has left it.
    pub(crate) fn kept(
        &self,
        name: &str,
        size_bytes: u64,
        fill: impl FnOnce(&mut Builder) -> Result,
    ) -> Result<PathBuf> {
        let path = self.path(name);
        if !path.try_exists()? {
            let start = Instant::now();
            self.build(&path, size_bytes, fill)?;
            eprintln!("built {} in {:.1?}", path.display(), start.elapsed());
        }
        Ok(path)
    }

    /// An image that no run has measured.
    pub(crate) fn fresh(
        &self,
        name: &str,
        size_bytes: u64,
        fill: impl FnOnce(&mut Builder) -> Result,
    ) -> Result<PathBuf> {
        let path = self.path(&format!("{name}-fresh"));
        self.build(&path, size_bytes, fill).map(|()| path)
    }

    pub(crate) fn mount(&self, label: &str, image: &Path) -> Result<Daemon> {
        Daemon::start(label, image, format!("cache={}M", self.cache_mib))
    }

    fn build(&self, path: &Path, size_bytes: u64, fill: impl FnOnce(&mut Builder) -> Result) -> Result {
        let partial = path.with_extension("partial");
        let device = FileDevice::create(&partial, Some(size_bytes), true)?;
        // An incomplete image is never used, so one flush at the end is enough.
        let device = Arc::new(FlushHook { device, flush: |_: &FileDevice| Ok(()) });
        let mut format = FormatOptions::default();
        format.index = self.index;
        Engine::format(device.clone(), &format)?;
        let engine = Engine::open(device.clone(), &OpenOptions::default())?;
        let fs = Filesystem::create(engine, owner(), stratafs_fs::Options::default())?;
        let main = fs.version_named(MAIN_BRANCH)?.ok_or("a new image has no main branch")?.handle;
        let mut builder = Builder { fs, main, random: fastrand::Rng::with_seed(1) };
        fill(&mut builder)?;
        builder.fs.engine().checkpoint()?;
        while builder.fs.engine().maintain()? {}
        builder.fs.close()?;
        device.device.flush()?;
        Ok(fs::rename(partial, path)?)
    }
}

pub(crate) fn owner() -> Caller {
    Caller::new(rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw())
}

/// A tree whose files are numbered, and spread evenly over directories that are in groups of a hundred.
#[derive(Clone, Copy)]
pub(crate) struct Tree {
    pub(crate) file_count: u64,
    pub(crate) files_per_directory: u64,
}

impl Tree {
    /// The names are scattered, so that they are not created in sorted order.
    pub(crate) fn file_name(file: u64) -> String {
        format!("file-{:08x}", (file as u32).wrapping_mul(0x9e37_79b1))
    }

    pub(crate) fn directory_of(self, file: u64) -> String {
        let directory = file / self.files_per_directory;
        format!("{}/{directory}", directory / 100)
    }

    pub(crate) fn path_of(self, file: u64) -> String {
        format!("{}/{}", self.directory_of(file), Self::file_name(file))
    }
}

/// An image that is being built.
pub(crate) struct Builder {
    pub(crate) fs: Filesystem,
    pub(crate) main: Handle,
    pub(crate) random: fastrand::Rng,
}

impl Builder {
    /// Makes `tree`, of empty files, and returns their inode numbers.
    pub(crate) fn make_tree(&mut self, tree: Tree) -> Result<Vec<u64>> {
        let (root, owner) = (self.main.root(), owner());
        let mut bulk = self.fs.bulk(self.main)?;
        let (mut group, mut directory, mut inodes) = (root, root, Vec::new());
        for file in 0..tree.file_count {
            let number = file / tree.files_per_directory;
            if file % (100 * tree.files_per_directory) == 0 {
                group = bulk.make(root, (number / 100).to_string().as_bytes(), Content::Directory, 0o755, owner)?;
            }
            if file % tree.files_per_directory == 0 {
                directory = bulk.make(group, number.to_string().as_bytes(), Content::Directory, 0o755, owner)?;
            }
            inodes.push(bulk.make(directory, Tree::file_name(file).as_bytes(), Content::File, 0o644, owner)?.inode());
        }
        bulk.finish()?;
        Ok(inodes)
    }

    /// Makes a file in the root, of whole mebibytes.
    pub(crate) fn dense_file(&mut self, name: &str, size_mib: u64) -> Result<NodeId> {
        let file = self.fs.make(self.main.root(), name.as_bytes(), Content::File, 0o644, owner())?.node;
        let bytes = vec![0xa5; MIB as usize];
        for mib in 0..size_mib {
            self.fs.write(file, mib * MIB, &bytes, WriteOptions::default())?;
        }
        Ok(file)
    }

    /// Overwrites a random page of a file.
    pub(crate) fn overwrite_page(&mut self, file: NodeId, size_mib: u64) -> Result {
        let offset = self.random.u64(..size_mib * MIB) & !(PAGE.len() as u64 - 1);
        self.fs.write(file, offset, &PAGE, WriteOptions::default())?;
        Ok(())
    }
}
