//! `.snapshots` and `.branches`: the two directories at the mount's root whose entries are versions.
//!
//! The mounted version is in neither, because the kernel allows a directory only one parent.

use fuser::{FileAttr, INodeNo};

use super::coherence::Mtimes;
use super::convert::{blank_attr, refusal};
use super::served::{Given, Listed, Served};
use crate::{
    BRANCHES_FOLDER, Handle, Kind, MAX_NAME_BYTES, NamedVersion, NodeId, Rename, Result, SNAPSHOTS_FOLDER, VersionKind,
};

/// The offsets of `.` and `..`. A version's follows from its handle, and so is stable.
const DOT_OFFSETS: u64 = 2;
const LISTING_PAGE_VERSIONS: usize = 256;

#[derive(Clone, Copy, PartialEq)]
pub(super) struct VersionDirectory(pub(super) VersionKind);

impl VersionDirectory {
    const BOTH: [Self; 2] = [Self(VersionKind::Snapshot), Self(VersionKind::Branch)];

    /// No version has handle 0, so its nodes are free for these.
    pub(super) fn node(self) -> NodeId {
        NodeId::new(Handle(0), if self.0 == VersionKind::Snapshot { 2 } else { 3 })
    }

    fn name(self) -> &'static [u8] {
        if self.0 == VersionKind::Snapshot { SNAPSHOTS_FOLDER } else { BRANCHES_FOLDER }
    }

    pub(super) fn from_id(id: INodeNo) -> Option<Self> {
        Self::BOTH.into_iter().find(|directory| directory.node().0 == id.0)
    }

    pub(super) fn at(parent: INodeNo, name: &[u8]) -> Option<Self> {
        Self::BOTH.into_iter().find(|directory| parent == INodeNo::ROOT && directory.name() == name)
    }
}

impl Served {
    /// Its link count is 1, which tells `find` that the number of subdirectories is unknown.
    pub(super) fn version_directory_attr(&self, directory: VersionDirectory) -> FileAttr {
        let time = (*self.versions_changed.lock()).into();
        FileAttr {
            perm: 0o755,
            uid: self.owner.uid,
            gid: self.owner.gid,
            atime: time,
            mtime: time,
            ctime: time,
            crtime: time,
            ..blank_attr(directory.node(), Kind::Directory)
        }
    }

    pub(super) fn version_in(&self, directory: VersionDirectory, name: &[u8]) -> Result<NamedVersion> {
        self.check_alive()?;
        if name.len() > MAX_NAME_BYTES {
            return Err(refusal(libc::ENAMETOOLONG));
        }
        let version = self.fs.version_named(name)?;
        let version = version.filter(|version| version.kind == directory.0 && version.handle != self.mounted);
        version.ok_or_else(|| refusal(libc::ENOENT))
    }

    pub(super) fn give_root(&self, version: Handle) -> Result<Given> {
        Ok(self.give(&self.fs.attributes(version.root())?))
    }

    pub(super) fn list_versions(
        &self,
        directory: VersionDirectory,
        offset: u64,
        mut visit: impl FnMut(Listed) -> bool,
    ) -> Result<()> {
        self.check_alive()?;
        let mut entries = vec![(b".".to_vec(), directory.node(), 1), (b"..".to_vec(), self.mounted.root(), 2)];
        entries.retain(|&(.., entry_offset)| entry_offset > offset);
        let Ok(after) = u32::try_from(offset.saturating_sub(DOT_OFFSETS)) else { return Ok(()) };
        // Gathered first, since `visit` calls back into the filesystem.
        self.fs.read_versions(directory.0, Handle(after), |version| {
            if version.handle != self.mounted {
                entries.push((version.name.clone(), version.handle.root(), u64::from(version.handle.0) + DOT_OFFSETS));
            }
            entries.len() < LISTING_PAGE_VERSIONS
        })?;
        for (name, node, offset) in entries {
            if !visit(Listed { name: &name, node, kind: Kind::Directory, offset }) {
                break;
            }
        }
        Ok(())
    }

    /// Waits for requests, so it must not run on a request thread.
    pub(super) fn make_version(&self, uid: Option<u32>, directory: VersionDirectory, name: &[u8]) -> Result<Given> {
        self.check_manager(uid)?;
        self.give_root(self.derive(self.mounted, directory.0, Some(name), Mtimes::Owed)?.handle)
    }

    /// Waits for requests, so it must not run on a request thread.
    pub(super) fn remove_version(&self, uid: Option<u32>, directory: VersionDirectory, name: &[u8]) -> Result<()> {
        self.check_manager(uid)?;
        let version = self.version_in(directory, name)?;
        match version.kind {
            VersionKind::Snapshot => self.fs.delete_version(version.handle)?,
            VersionKind::Branch => self.fs.delete_if_empty(version.handle)?,
        }
        self.drop_version_contents(&version);
        Ok(())
    }

    pub(super) fn rename_version(
        &self,
        uid: Option<u32>,
        directory: VersionDirectory,
        (name, new_name): (&[u8], &[u8]),
        mode: Rename,
    ) -> Result<()> {
        self.check_manager(uid)?;
        if !matches!(mode, Rename::Replace | Rename::NoReplace) {
            return Err(refusal(libc::EINVAL));
        }
        self.fs.rename_version(self.version_in(directory, name)?.handle, new_name)?;
        self.note_versions_changed(directory.0);
        Ok(())
    }
}
