//! Changing the mode, owner, times and size of a file.

use stratafs_engine::Intent;

use super::data::{end_of, require_file};
use super::xattr::CAPABILITY;
use crate::edit::{Edit, METADATA, Node};
use crate::error::require;
use crate::records::Flags;
use crate::time::NANOS_PER_SECOND;
use crate::{Attributes, Filesystem, NodeId, Result, Timestamp};

const SET_UID: u16 = 0o4000;
pub(super) const SET_GID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;

/// What to change in a file. The default changes only its ctime.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct SetAttributes {
    /// Permissions, with the set-id and sticky bits. An access ACL follows them.
    pub mode: Option<u16>,
    /// The owner. Anything but a directory loses its set-id bits and capabilities with it.
    pub uid: Option<u32>,
    /// The group, with the same effect.
    pub gid: Option<u32>,
    /// The length of a regular file.
    pub size: Option<u64>,
    /// The access time.
    pub atime: Option<Timestamp>,
    /// The modification time. With a `size`, the default is now.
    pub mtime: Option<Timestamp>,
    /// The change time. The default is now.
    pub ctime: Option<Timestamp>,
    /// Whether the caller lacks the privilege to keep set-id bits.
    pub clear_set_id: bool,
}

impl Filesystem {
    /// Changes attributes, all at once.
    pub fn set_attributes(&self, node: NodeId, wanted: &SetAttributes) -> Result<Attributes> {
        let apply = |edit: &mut Edit<'_>, file: &mut Node| edit.set_attributes(file, wanted).map(|()| **file);
        let inode = if wanted.size.is_some() {
            self.change_contents(node, Intent::Shrink, apply)?
        } else {
            // The kernel sets the times of a file after it has written or truncated it, also on a full image.
            let only_times = wanted.mode.is_none() && wanted.uid.is_none() && wanted.gid.is_none();
            self.change(node.handle(), if only_times { Intent::Shrink } else { METADATA }, |edit| {
                let mut file = edit.node(node.object())?;
                let inode = apply(edit, &mut file)?;
                edit.store(&mut file).map(|()| inode)
            })?
        };
        if inode.flags.contains(Flags::TRIMMING) && wanted.size.is_some() {
            self.finish_trimming(node)?;
            return self.attributes(node);
        }
        Ok(inode.attributes(node))
    }
}

impl Edit<'_> {
    /// The caller stores `node`.
    pub(crate) fn set_attributes(&mut self, node: &mut Node, wanted: &SetAttributes) -> Result<()> {
        let SetAttributes { mode, uid, gid, size, atime, mtime, ctime, clear_set_id } = *wanted;
        let valid = [atime, mtime, ctime].iter().flatten().all(|time| time.nanos < NANOS_PER_SECOND);
        require(valid, libc::EINVAL, "a time has too many nanoseconds")?;
        if let Some(size) = size {
            require_file(node)?;
            self.resize(node, end_of(size, 0)?)?;
            node.mtime = self.now;
        }
        let new_owner = uid.is_some() || gid.is_some();
        if !node.is_directory() && (new_owner || size.is_some() || clear_set_id) {
            self.drop_privileges(node, new_owner || clear_set_id)?;
        }
        if let Some(mode) = mode {
            self.set_mode(node, mode & 0o7777)?;
        }
        node.uid = uid.unwrap_or(node.uid);
        node.gid = gid.unwrap_or(node.gid);
        node.atime = atime.unwrap_or(node.atime);
        node.mtime = mtime.unwrap_or(node.mtime);
        node.ctime = ctime.unwrap_or(self.now);
        Ok(())
    }

    /// Takes away what would give a changed program more rights than the user who runs it.
    pub(super) fn drop_privileges(&mut self, node: &mut Node, clear_set_id: bool) -> Result<()> {
        if clear_set_id {
            // Without execution by the group, the set-group-id bit grants nothing.
            node.mode &= if node.mode & GROUP_EXECUTE == 0 { !SET_UID } else { !(SET_UID | SET_GID) };
        }
        if node.flags.contains(Flags::CAPABILITY) {
            self.write_xattr(node, CAPABILITY, None)?;
        }
        Ok(())
    }
}
