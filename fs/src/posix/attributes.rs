//! Changing the mode, owner, times and size of a file.

use stratafs_engine::Intent;

use super::extents::{end_of, require_file};
use super::{acl, cleanup, data, extents, lookup, privileges};
use crate::error::require;
use crate::time::NANOS_PER_SECOND;
use crate::volume::edit::{Edit, InodeMut, METADATA};
use crate::volume::records::Flags;
use crate::volume::{Volume, edit};
use crate::{Attributes, NodeId, Result, Timestamp};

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

pub(crate) fn set_attributes(volume: &Volume, node: NodeId, wanted: &SetAttributes) -> Result<Attributes> {
    let change_inode = |edit: &mut Edit<'_>, file: &mut InodeMut| apply(edit, file, wanted).map(|()| **file);
    let inode = if wanted.size.is_some() {
        data::change_contents(volume, node, Intent::Shrink, change_inode)?
    } else {
        // The kernel sets the times of a file after it has written or truncated it, also on a full image.
        let only_times = wanted.mode.is_none() && wanted.uid.is_none() && wanted.gid.is_none();
        edit::change(volume, node.handle(), if only_times { Intent::Shrink } else { METADATA }, |edit| {
            let mut file = edit.node(node.object())?;
            let inode = change_inode(edit, &mut file)?;
            edit.store(&mut file).map(|()| inode)
        })?
    };
    if inode.flags.contains(Flags::TRUNCATING) && wanted.size.is_some() {
        cleanup::finish_truncate(volume, node)?;
        return lookup::attributes(volume, node);
    }
    Ok(inode.attributes(node))
}

/// The caller stores `node`.
pub(crate) fn apply(edit: &mut Edit<'_>, node: &mut InodeMut, wanted: &SetAttributes) -> Result<()> {
    let SetAttributes { mode, uid, gid, size, atime, mtime, ctime, clear_set_id } = *wanted;
    let valid = [atime, mtime, ctime].iter().flatten().all(|time| time.nanos < NANOS_PER_SECOND);
    require(valid, libc::EINVAL, "a time has too many nanoseconds")?;
    if let Some(size) = size {
        require_file(node)?;
        extents::resize(edit, node, end_of(size, 0)?)?;
        node.mtime = edit.now;
    }
    let new_owner = uid.is_some() || gid.is_some();
    if !node.is_directory() && (new_owner || size.is_some() || clear_set_id) {
        privileges::drop_privileges(edit, node, new_owner || clear_set_id)?;
    }
    if let Some(mode) = mode {
        acl::set_mode(edit, node, mode & 0o7777)?;
    }
    node.uid = uid.unwrap_or(node.uid);
    node.gid = gid.unwrap_or(node.gid);
    node.atime = atime.unwrap_or(node.atime);
    node.mtime = mtime.unwrap_or(node.mtime);
    node.ctime = ctime.unwrap_or(edit.now);
    Ok(())
}
