//! Extended attributes.

use stratafs_engine::{Intent, Object};

use super::privileges::SET_GID;
use super::xattr_store::{MAX_VALUE_BYTES, check_xattr_name, is_acl};
use super::{acl, xattr_store};
use crate::error::require;
use crate::volume::edit::Edit;
use crate::volume::records::ACCESS_ACL;
use crate::volume::tree::{Tree, read_xattr};
use crate::volume::{Volume, edit};
use crate::{NodeId, Result};

/// The conditions and side effects of setting an extended attribute.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct XattrOptions {
    /// Gives `EEXIST` if it is there.
    pub create_only: bool,
    /// Gives `ENODATA` if it is not.
    pub replace_only: bool,
    /// The caller, who sets an access ACL, is not in the file's group and may not keep its set-group-id bit.
    pub clear_set_gid: bool,
}

pub(crate) fn xattr(volume: &Volume, node: NodeId, name: &[u8]) -> Result<Option<Vec<u8>>> {
    check_xattr_name(name)?;
    let view = volume.view(node.handle())?;
    if view.inode(node.object())?.xattr_bytes == 0 {
        return Ok(None);
    }
    read_xattr(node.object(), name, |key| view.get(key))
}

pub(crate) fn xattr_names(volume: &Volume, node: NodeId) -> Result<Vec<Vec<u8>>> {
    let view = volume.view(node.handle())?;
    let xattrs = view.xattrs(node.object(), &view.inode(node.object())?)?;
    Ok(xattrs.into_iter().map(|(name, _)| name).collect())
}

pub(crate) fn set_xattr(volume: &Volume, node: NodeId, name: &[u8], value: &[u8], options: XattrOptions) -> Result<()> {
    let intent = Intent::Grow { bytes: value.len().min(MAX_VALUE_BYTES) as u64 };
    edit::change(volume, node.handle(), intent, |edit| set_in(edit, node.object(), name, value, options))
}

pub(crate) fn remove_xattr(volume: &Volume, node: NodeId, name: &[u8]) -> Result<()> {
    check_xattr_name(name)?;
    edit::change(volume, node.handle(), Intent::Shrink, |edit| {
        let mut file = edit.node(node.object())?;
        let existed = xattr_store::write(edit, &mut file, name, None)?;
        require(existed || is_acl(name), libc::ENODATA, "no such extended attribute")?;
        file.ctime = edit.now;
        edit.store(&mut file)
    })
}

pub(crate) fn set_in(edit: &mut Edit<'_>, id: Object, name: &[u8], value: &[u8], options: XattrOptions) -> Result<()> {
    let mut node = edit.node(id)?;
    if is_acl(name) {
        acl::set_acl(edit, &mut node, name, value)?;
        node.mode &= if options.clear_set_gid && name == ACCESS_ACL { !SET_GID } else { !0 };
    } else {
        let existed = xattr_store::write(edit, &mut node, name, Some(value))?;
        require(!(existed && options.create_only), libc::EEXIST, "the extended attribute exists")?;
        require(existed || !options.replace_only, libc::ENODATA, "no such extended attribute")?;
    }
    node.ctime = edit.now;
    edit.store(&mut node)
}
