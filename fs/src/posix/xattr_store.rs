//! The records of extended attributes, whatever the attributes mean.
//!
//! A value is stored in chunks. The inode counts the space that its attributes take, and has a flag for each attribute
//! that other operations look for, so that a file without any costs no lookup.

use crate::error::require;
use crate::volume::edit::{Edit, InodeMut};
use crate::volume::records::{ACCESS_ACL, DEFAULT_ACL, Flags, Key, XATTR_CHUNK_BYTES, xattr_charge};
use crate::volume::tree::{Tree, Xattrs, read_xattr};
use crate::{MAX_NAME_BYTES, Result};

pub(super) const MAX_VALUE_BYTES: usize = 64 << 10;
/// The most space that the attributes of one file may take together, so that one transaction can remove them all.
const MAX_CHARGE_BYTES: u64 = 128 << 10;

pub(crate) fn is_acl(name: &[u8]) -> bool {
    name == ACCESS_ACL || name == DEFAULT_ACL
}

pub(super) fn check_xattr_name(name: &[u8]) -> Result<()> {
    let fits = (1..=MAX_NAME_BYTES).contains(&name.len());
    require(fits, libc::ERANGE, "the name of an extended attribute has 1 to 255 bytes")?;
    let suffix = [&b"user."[..], b"trusted.", b"security."].iter().find_map(|space| name.strip_prefix(*space));
    require(suffix.is_some() || is_acl(name), libc::EOPNOTSUPP, "no such namespace of extended attributes")?;
    require(suffix != Some(b"") && !name.contains(&0), libc::EINVAL, "not a name for an extended attribute")
}

pub(super) fn read(edit: &mut Edit<'_>, node: &InodeMut, name: &[u8]) -> Result<Option<Vec<u8>>> {
    if node.xattr_bytes == 0 {
        return Ok(None);
    }
    read_xattr(node.id, name, |key| edit.transaction.get(edit.version, key))
}

/// Sets or removes an attribute, whatever it means, and tells whether it was there. The caller stores `node`.
pub(crate) fn write(edit: &mut Edit<'_>, node: &mut InodeMut, name: &[u8], value: Option<&[u8]>) -> Result<bool> {
    check_xattr_name(name)?;
    let (old_bytes, new_bytes) = (read(edit, node, name)?.map(|old| old.len()), value.map(<[u8]>::len));
    require(new_bytes <= Some(MAX_VALUE_BYTES), libc::E2BIG, "the extended attribute is longer than 64 KiB")?;
    let charge = |bytes: Option<usize>| bytes.map_or(0, |bytes| xattr_charge(name.len(), bytes));
    let others = node.xattr_bytes.checked_sub(charge(old_bytes));
    node.xattr_bytes = others.ok_or_else(|| node.miscounted("extended attributes"))? + charge(new_bytes);
    let fits = value.is_none() || node.xattr_bytes <= MAX_CHARGE_BYTES;
    require(fits, libc::ENOSPC, "the file has no room for more extended attributes")?;
    if let Some(flag) = Flags::for_xattr(name) {
        node.flags.set(flag, value.is_some());
    }
    let Some(longer) = old_bytes.max(new_bytes) else { return Ok(false) };
    for (chunk, start) in (0..=u8::MAX).zip((0..=longer).step_by(XATTR_CHUNK_BYTES)) {
        let key = Key::Xattr { inode: node.id, name, chunk };
        match value.and_then(|value| value.get(start..)) {
            Some(rest) => edit.put(key, &rest[..rest.len().min(XATTR_CHUNK_BYTES)])?,
            None => edit.delete(key)?,
        }
    }
    Ok(old_bytes.is_some())
}

/// Replaces all the attributes of an inode with `wanted`. This edit must not have changed any of them before.
pub(crate) fn replace_all(edit: &mut Edit<'_>, node: &mut InodeMut, wanted: &Xattrs) -> Result<()> {
    let present = if node.xattr_bytes == 0 { Xattrs::new() } else { edit.before()?.xattrs(node.id, node)? };
    for (name, _) in present.iter().filter(|xattr| wanted.binary_search(xattr).is_err()) {
        write(edit, node, name, None)?;
    }
    for (name, value) in wanted.iter().filter(|xattr| present.binary_search(xattr).is_err()) {
        write(edit, node, name, Some(value))?;
    }
    Ok(())
}
