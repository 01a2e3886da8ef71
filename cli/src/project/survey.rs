//! Checks that a directory can be copied and set aside without anything being missed.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use stratafs_fs::fuse::MountEntry;

use crate::failure::{About, Failure, Outcome};
use crate::processes::Process;

/// Refuses a directory that is or holds a mount point.
pub(crate) fn check_no_mounts(directory: &Path) -> Outcome {
    let mounts = MountEntry::all().about(directory)?;
    let Some(entry) = mounts.iter().find(|entry| entry.mount_point.starts_with(directory)) else { return Ok(()) };
    let cause = match (entry.mount_point == directory, &*entry.kind) {
        (true, "fuse.stratafs") => "is a stratafs mount already",
        (true, _) => "is a mount point, which cannot be moved aside; use a directory inside it",
        (false, _) => "is a mount point inside the directory; unmount it first",
    };
    Err(Failure::about(&entry.mount_point, cause))
}

/// Refuses a directory in which a file is open for writing: its writer would go on with the old copy.
pub(crate) fn check_no_writers(directory: &Path) -> Outcome {
    for process in Process::others() {
        let mut written = process.open_files().filter(|file| file.is_writable).map(|file| file.path);
        if let Some(path) = written.find(|path| path.starts_with(directory) && path.is_file()) {
            return Err(Failure::about(&path, format!("is open for writing in {process}; stop that program first")));
        }
    }
    Ok(())
}

/// A digest of the inode numbers, sizes and change times in a tree. Any change to the tree changes it.
pub(crate) struct Fingerprint {
    digest: u64,
    last_changed: PathBuf,
}

impl Fingerprint {
    /// Skips what it cannot read: the copy reports that.
    pub(crate) fn of(directory: &Path) -> Self {
        let (mut digest, mut latest) = (0_u64, ((i64::MIN, 0), directory.to_path_buf()));
        let mut pending = vec![directory.to_path_buf()];
        while let Some(path) = pending.pop() {
            let Ok(metadata) = fs::symlink_metadata(&path) else { continue };
            let changed = (metadata.ctime(), metadata.ctime_nsec());
            let mut hasher = DefaultHasher::new();
            (metadata.ino(), metadata.len(), changed).hash(&mut hasher);
            // A sum does not depend on the order of a listing.
            digest = digest.wrapping_add(hasher.finish());
            if metadata.is_dir() {
                pending.extend(fs::read_dir(&path).into_iter().flatten().flatten().map(|entry| entry.path()));
            }
            if changed >= latest.0 {
                latest = (changed, path);
            }
        }
        Self { digest, last_changed: latest.1 }
    }

    pub(crate) fn check_unchanged(&self, directory: &Path) -> Outcome {
        let now = Self::of(directory);
        if now.digest == self.digest {
            return Ok(());
        }
        Err(Failure::about(&now.last_changed, "changed during the copy; stop what writes there, and try again"))
    }
}
