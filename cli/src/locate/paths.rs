//! The paths under which a mount and its versions can be reached.
//!
//! Usually that is the mount point alone. Inside `run` the mount point shows a single version, and the whole mount is
//! at an alias: see `namespace`.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use stratafs_fs::control::Version;
use stratafs_fs::fuse::MountEntry;
use stratafs_fs::{BRANCHES_FOLDER, NodeId, SNAPSHOTS_FOLDER};

use super::Mounted;
use crate::failure::{Failure, Outcome};
use crate::namespace;

impl Mounted {
    /// The root that has `.snapshots` and `.branches`, or failing that the top of what this process can see.
    pub(crate) fn whole(&self) -> PathBuf {
        // The two directories belong to no version, which shows as handle 0.
        let is_whole = |root: &PathBuf| self.handle_at(&root.join(OsStr::from_bytes(BRANCHES_FOLDER))) == Some(0);
        let elsewhere = || self.mount_points().find(is_whole);
        Some(self.root.clone()).filter(is_whole).or_else(elsewhere).unwrap_or_else(|| self.root.clone())
    }

    /// The mount point by which the user knows the mount, even if it was reached through an alias.
    pub(crate) fn own_path(&self) -> PathBuf {
        let mut paths = std::iter::once(self.root.clone()).chain(self.mount_points());
        paths.find(|path| !namespace::is_alias(path)).unwrap_or_else(|| self.root.clone())
    }

    fn mount_points(&self) -> impl Iterator<Item = PathBuf> {
        let device = format!("{}:{}", rustix::fs::major(self.device), rustix::fs::minor(self.device));
        let entries = MountEntry::all().unwrap_or_default().into_iter();
        entries.filter(move |entry| entry.device == device).map(|entry| entry.mount_point)
    }

    /// The version that `path` is in, if it is in this mount.
    pub(super) fn handle_at(&self, path: &Path) -> Option<u32> {
        let metadata = fs::metadata(path).ok().filter(|metadata| metadata.dev() == self.device)?;
        Some(NodeId(metadata.ino()).handle().0)
    }

    /// A version's entry in `.snapshots` or `.branches`. The mounted version has none.
    pub(crate) fn path_of(&self, version: &Version) -> PathBuf {
        let directory = if version.is_snapshot { SNAPSHOTS_FOLDER } else { BRANCHES_FOLDER };
        self.whole().join(OsStr::from_bytes(directory)).join(OsStr::from_bytes(&version.name))
    }

    /// The root directory of any version, the mounted one included.
    pub(crate) fn directory_of(&self, version: &Version) -> Outcome<PathBuf> {
        let mut paths = [self.path_of(version), self.whole()].into_iter();
        paths.find(|path| self.handle_at(path) == Some(version.handle)).ok_or_else(|| {
            Failure::about(&self.given, "cannot be reached from here, since only a part of the mount is bound here")
        })
    }

    /// The working directory relative to the root of the current version, if it is in this mount.
    pub(crate) fn working_directory_within_version(&self) -> Option<PathBuf> {
        let here = Self::open(Path::new(".")).ok().filter(|here| here.device == self.device)?;
        let within = here.enclosing_version().and_then(|(root, _)| here.resolved.strip_prefix(root).ok());
        Some(within.unwrap_or(Path::new("")).into())
    }
}
