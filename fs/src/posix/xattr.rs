//! Extended attributes.

use stratafs_engine::{Intent, Object};

use super::acl::{ACCESS_ACL, DEFAULT_ACL};
use super::attributes::SET_GID;
use crate::edit::{Edit, Node};
use crate::error::require;
use crate::records::{Flags, Key, XATTR_CHUNK_BYTES, xattr_charge};
use crate::tree::{Tree, Xattrs, read_xattr};
use crate::{Filesystem, MAX_NAME_BYTES, NodeId, Result};

pub(crate) const CAPABILITY: &[u8] = b"security.capability";

const MAX_VALUE_BYTES: usize = 64 << 10;
/// What all the attributes of one file may be charged. It lets one transaction remove them.
const MAX_CHARGE_BYTES: u64 = 128 << 10;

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

fn is_acl(name: &[u8]) -> bool {
    name == ACCESS_ACL || name == DEFAULT_ACL
}

fn check_xattr_name(name: &[u8]) -> Result<()> {
    let fits = (1..=MAX_NAME_BYTES).contains(&name.len());
    require(fits, libc::ERANGE, "the name of an extended attribute has 1 to 255 bytes")?;
    let suffix = [&b"user."[..], b"trusted.", b"security."].iter().find_map(|space| name.strip_prefix(*space));
    require(suffix.is_some() || is_acl(name), libc::EOPNOTSUPP, "no such namespace of extended attributes")?;
    require(suffix != Some(b"") && !name.contains(&0), libc::EINVAL, "not a name for an extended attribute")
}

impl Filesystem {
    /// The value of an extended attribute.
    pub fn xattr(&self, node: NodeId, name: &[u8]) -> Result<Option<Vec<u8>>> {
        check_xattr_name(name)?;
        let view = self.view(node.handle())?;
        if view.inode(node.object())?.xattr_bytes == 0 {
            return Ok(None);
        }
        read_xattr(node.object(), name, |key| view.get(key))
    }

    /// The names of a file's extended attributes, in order.
    pub fn xattr_names(&self, node: NodeId) -> Result<Vec<Vec<u8>>> {
        let view = self.view(node.handle())?;
        let xattrs = view.xattrs(node.object(), &view.inode(node.object())?)?;
        Ok(xattrs.into_iter().map(|(name, _)| name).collect())
    }

    /// Sets an extended attribute in the namespace `user`, `trusted` or `security`, or a POSIX ACL.
    pub fn set_xattr(&self, node: NodeId, name: &[u8], value: &[u8], options: XattrOptions) -> Result<()> {
        let intent = Intent::Grow { bytes: value.len().min(MAX_VALUE_BYTES) as u64 };
        self.change(node.handle(), intent, |edit| edit.set_xattr(node.object(), name, value, options))
    }

    /// Removes an extended attribute. Gives `ENODATA` if it is not there, unless it is an ACL.
    pub fn remove_xattr(&self, node: NodeId, name: &[u8]) -> Result<()> {
        check_xattr_name(name)?;
        self.change(node.handle(), Intent::Shrink, |edit| {
            let mut file = edit.node(node.object())?;
            let existed = edit.write_xattr(&mut file, name, None)?;
            require(existed || is_acl(name), libc::ENODATA, "no such extended attribute")?;
            file.ctime = edit.now;
            edit.store(&mut file)
        })
    }
}

impl Edit<'_> {
    pub(crate) fn set_xattr(&mut self, id: Object, name: &[u8], value: &[u8], options: XattrOptions) -> Result<()> {
        let mut node = self.node(id)?;
        if is_acl(name) {
            self.set_acl(&mut node, name, value)?;
            node.mode &= if options.clear_set_gid && name == ACCESS_ACL { !SET_GID } else { !0 };
        } else {
            let existed = self.write_xattr(&mut node, name, Some(value))?;
            require(!(existed && options.create_only), libc::EEXIST, "the extended attribute exists")?;
            require(existed || !options.replace_only, libc::ENODATA, "no such extended attribute")?;
        }
        node.ctime = self.now;
        self.store(&mut node)
    }

    pub(super) fn xattr(&mut self, node: &Node, name: &[u8]) -> Result<Option<Vec<u8>>> {
        if node.xattr_bytes == 0 {
            return Ok(None);
        }
        read_xattr(node.id, name, |key| self.transaction.get(self.version, key))
    }

    /// Sets or removes an attribute, whatever it means, and tells whether it was there. The caller stores `node`.
    pub(crate) fn write_xattr(&mut self, node: &mut Node, name: &[u8], value: Option<&[u8]>) -> Result<bool> {
        check_xattr_name(name)?;
        let (old_bytes, new_bytes) = (self.xattr(node, name)?.map(|old| old.len()), value.map(<[u8]>::len));
        require(new_bytes <= Some(MAX_VALUE_BYTES), libc::E2BIG, "the extended attribute is longer than 64 KiB")?;
        let charge = |bytes: Option<usize>| bytes.map_or(0, |bytes| xattr_charge(name.len(), bytes));
        node.xattr_bytes = node.xattr_bytes.saturating_sub(charge(old_bytes)) + charge(new_bytes);
        let fits = value.is_none() || node.xattr_bytes <= MAX_CHARGE_BYTES;
        require(fits, libc::ENOSPC, "the file has no room for more extended attributes")?;
        if let Some(flag) = Flags::for_xattr(name) {
            node.flags.set(flag, value.is_some());
        }
        let Some(longer) = old_bytes.max(new_bytes) else { return Ok(false) };
        for (chunk, start) in (0..=u8::MAX).zip((0..=longer).step_by(XATTR_CHUNK_BYTES)) {
            let key = Key::Xattr { inode: node.id, name, chunk };
            match value.and_then(|value| value.get(start..)) {
                Some(rest) => self.put(key, &rest[..rest.len().min(XATTR_CHUNK_BYTES)])?,
                None => self.delete(key)?,
            }
        }
        Ok(old_bytes.is_some())
    }

    /// Makes `wanted` all the attributes of an inode whose attributes this edit has not changed.
    pub(crate) fn replace_xattrs(&mut self, node: &mut Node, wanted: &Xattrs) -> Result<()> {
        let present = if node.xattr_bytes == 0 { Xattrs::new() } else { self.before()?.xattrs(node.id, node)? };
        for (name, _) in present.iter().filter(|xattr| wanted.binary_search(xattr).is_err()) {
            self.write_xattr(node, name, None)?;
        }
        for (name, value) in wanted.iter().filter(|xattr| present.binary_search(xattr).is_err()) {
            self.write_xattr(node, name, Some(value))?;
        }
        Ok(())
    }
}
