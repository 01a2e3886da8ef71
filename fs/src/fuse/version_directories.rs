//! `.snapshots` and `.branches`: the two directories at the mount's root whose entries are versions. `mkdir`, `rmdir`
//! and `rename` in them create, delete and rename versions.
//!
//! The mounted version is in neither. Its root is already the mount's root, and the kernel allows a directory only one
//! parent.

use std::sync::Arc;

use fuser::FileAttr;

use super::coherence::Coherence;
use super::convert::{blank_attr, refusal};
use super::dirty_pages::Mtimes;
use super::ids::VersionDirectory;
use super::reply::{DirEntry, EntryReply};
use super::state::MountState;
use crate::{Handle, Kind, MAX_NAME_BYTES, NamedVersion, Rename, Result, VersionKind};

/// `.` and `..` take the first two offsets of a listing. A version's offset is its handle plus this, so it stays the
/// same while other versions come and go.
const DOT_OFFSETS: u64 = 2;
const LISTING_PAGE_VERSIONS: usize = 256;

pub(super) struct VersionDirectories {
    mount: Arc<MountState>,
    coherence: Arc<Coherence>,
}

impl VersionDirectories {
    pub(super) fn new(mount: Arc<MountState>, coherence: Arc<Coherence>) -> Self {
        Self { mount, coherence }
    }

    /// Its link count is 1, which tells `find` that the number of subdirectories is unknown.
    pub(super) fn attr(&self, directory: VersionDirectory) -> FileAttr {
        let time = self.coherence.versions_changed().into();
        FileAttr {
            perm: 0o755,
            uid: self.mount.owner.uid,
            gid: self.mount.owner.gid,
            atime: time,
            mtime: time,
            ctime: time,
            crtime: time,
            ..blank_attr(directory.node(), Kind::Directory)
        }
    }

    pub(super) fn find(&self, directory: VersionDirectory, name: &[u8]) -> Result<NamedVersion> {
        self.mount.health.check()?;
        if name.len() > MAX_NAME_BYTES {
            return Err(refusal(libc::ENAMETOOLONG));
        }
        let version = self.mount.fs.version_named(name)?;
        let version = version.filter(|version| version.kind == directory.0 && version.handle != self.mount.ids.mounted);
        version.ok_or_else(|| refusal(libc::ENOENT))
    }

    pub(super) fn root_entry(&self, version: Handle) -> Result<EntryReply> {
        Ok(self.mount.entry_reply(&self.mount.fs.attributes(version.root())?))
    }

    pub(super) fn list(
        &self,
        directory: VersionDirectory,
        offset: u64,
        mut visit: impl FnMut(DirEntry) -> bool,
    ) -> Result<()> {
        self.mount.health.check()?;
        let mut entries =
            vec![(b".".to_vec(), directory.node(), 1), (b"..".to_vec(), self.mount.ids.mounted.root(), 2)];
        entries.retain(|&(.., entry_offset)| entry_offset > offset);
        let Ok(after) = u32::try_from(offset.saturating_sub(DOT_OFFSETS)) else { return Ok(()) };
        // Gathered first, since `visit` calls back into the filesystem.
        self.mount.fs.read_versions(directory.0, Handle(after), |version| {
            if version.handle != self.mount.ids.mounted {
                entries.push((version.name.clone(), version.handle.root(), u64::from(version.handle.0) + DOT_OFFSETS));
            }
            entries.len() < LISTING_PAGE_VERSIONS
        })?;
        for (name, node, offset) in entries {
            if !visit(DirEntry { name: &name, node, kind: Kind::Directory, offset }) {
                break;
            }
        }
        Ok(())
    }

    /// Waits for requests, so it must not run on a request thread.
    pub(super) fn mkdir(&self, uid: Option<u32>, directory: VersionDirectory, name: &[u8]) -> Result<EntryReply> {
        self.mount.check_manager(uid)?;
        self.root_entry(self.coherence.derive(self.mount.ids.mounted, directory.0, Some(name), Mtimes::Owed)?.handle)
    }

    /// Waits for requests, so it must not run on a request thread.
    pub(super) fn rmdir(&self, uid: Option<u32>, directory: VersionDirectory, name: &[u8]) -> Result<()> {
        self.mount.check_manager(uid)?;
        let version = self.find(directory, name)?;
        match version.kind {
            VersionKind::Snapshot => self.mount.fs.delete_version(version.handle)?,
            VersionKind::Branch => self.mount.fs.delete_if_empty(version.handle)?,
        }
        self.coherence.drop_version_contents(&version);
        self.mount.sync_directory_change()
    }

    pub(super) fn rename(
        &self,
        uid: Option<u32>,
        directory: VersionDirectory,
        (name, new_name): (&[u8], &[u8]),
        mode: Rename,
    ) -> Result<()> {
        self.mount.check_manager(uid)?;
        if !matches!(mode, Rename::Replace | Rename::NoReplace) {
            return Err(refusal(libc::EINVAL));
        }
        self.mount.fs.rename_version(self.find(directory, name)?.handle, new_name)?;
        self.coherence.note_versions_changed(directory.0);
        self.mount.sync_directory_change()
    }
}
