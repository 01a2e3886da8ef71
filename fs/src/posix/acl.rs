//! POSIX access control lists. The kernel enforces them; here they are validated, inherited and kept in step with the
//! mode.
//!
//! They are stored as Linux passes them. Three entries mirror the mode: the owner's, the mask (or without one the
//! group's), and that for others. An access ACL with no further entry says no more than the mode, and is not stored.

use super::xattr_store;
use crate::error::require;
use crate::volume::edit::{Edit, InodeMut};
use crate::volume::records::{ACCESS_ACL, DEFAULT_ACL, Flags};
use crate::{Error, Kind, Result};

const HEADER: [u8; 4] = 2u32.to_le_bytes();
/// An entry is a tag and permissions of 16 bits each, and an id of 32.
const ENTRY_BYTES: usize = 8;
const PERMISSIONS_AT: usize = 2;

// The tags, whose order is that of the entries.
const OWNER: u16 = 0x01;
const USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;

/// A valid ACL.
struct Acl {
    bytes: Vec<u8>,
    /// Where the permissions are that mirror those of the mode for others, for the group and for the owner.
    mirrors: [usize; 3],
}

impl Acl {
    fn parse(bytes: Vec<u8>) -> Option<Self> {
        let (entries, []) = bytes.strip_prefix(&HEADER)?.as_chunks::<ENTRY_BYTES>() else { return None };
        let (mut seen, mut mirrors) = (0, [0; 3]);
        for (index, entry) in entries.iter().enumerate() {
            let [tag, permissions] = [0, PERMISSIONS_AT].map(|at| u16::from_le_bytes([entry[at], entry[at + 1]]));
            let in_order = tag > seen || matches!(tag, USER | GROUP) && tag * 2 > seen;
            let position = HEADER.len() + index * ENTRY_BYTES + PERMISSIONS_AT;
            match tag {
                _ if !in_order || permissions > 7 => return None,
                OTHERS => mirrors[0] = position,
                OWNING_GROUP | MASK => mirrors[1] = position,
                OWNER => mirrors[2] = position,
                USER | GROUP => {}
                _ => return None,
            }
            seen |= tag;
        }
        let required = OWNER | OWNING_GROUP | OTHERS | if seen & (USER | GROUP) == 0 { 0 } else { MASK };
        (seen & required == required).then_some(Self { bytes, mirrors })
    }

    fn says_more_than_mode(&self) -> bool {
        self.bytes.len() > HEADER.len() + 3 * ENTRY_BYTES
    }

    fn permissions(&self) -> u16 {
        self.mirrors.iter().rev().fold(0, |mode, &at| mode << 3 | u16::from(self.bytes[at]))
    }

    fn set_permissions(&mut self, mode: u16) {
        for (shift, at) in [0, 3, 6].into_iter().zip(self.mirrors) {
            self.bytes[at] = (mode >> shift & 7) as u8;
        }
    }
}

fn stored_acl(edit: &mut Edit<'_>, node: &InodeMut, name: &[u8]) -> Result<Option<Acl>> {
    if !Flags::for_xattr(name).is_some_and(|flag| node.flags.contains(flag)) {
        return Ok(None);
    }
    Ok(xattr_store::read(edit, node, name)?.and_then(Acl::parse))
}

fn set_access_acl(edit: &mut Edit<'_>, node: &mut InodeMut, acl: &Acl) -> Result<()> {
    node.mode = node.mode & !0o777 | acl.permissions();
    xattr_store::write(edit, node, ACCESS_ACL, acl.says_more_than_mode().then_some(&acl.bytes)).map(drop)
}

/// Sets either ACL from a caller's bytes. One without entries is removed.
pub(crate) fn set_acl(edit: &mut Edit<'_>, node: &mut InodeMut, name: &[u8], value: &[u8]) -> Result<()> {
    require(node.kind != Kind::Symlink, libc::EOPNOTSUPP, "a symlink has no ACL")?;
    if value.is_empty() || value == HEADER {
        return xattr_store::write(edit, node, name, None).map(drop);
    }
    let acl = Acl::parse(value.to_vec()).ok_or_else(|| Error::new(libc::EINVAL, "not a valid ACL"))?;
    if name == ACCESS_ACL {
        return set_access_acl(edit, node, &acl);
    }
    require(node.is_directory(), libc::EACCES, "only a directory has a default ACL")?;
    xattr_store::write(edit, node, name, Some(value)).map(drop)
}

pub(crate) fn set_mode(edit: &mut Edit<'_>, node: &mut InodeMut, mode: u16) -> Result<()> {
    node.mode = mode;
    let Some(mut acl) = stored_acl(edit, node, ACCESS_ACL)? else { return Ok(()) };
    acl.set_permissions(mode);
    set_access_acl(edit, node, &acl)
}

/// Narrows the mode of a new file by its directory's default ACL, or without one by the umask.
pub(super) fn inherit_permissions(
    edit: &mut Edit<'_>,
    directory: &InodeMut,
    node: &mut InodeMut,
    umask: u16,
) -> Result<()> {
    let Some(mut acl) = stored_acl(edit, directory, DEFAULT_ACL)? else {
        node.mode &= !(umask & 0o777);
        return Ok(());
    };
    if node.is_directory() {
        xattr_store::write(edit, node, DEFAULT_ACL, Some(&acl.bytes))?;
    }
    acl.set_permissions(acl.permissions() & node.mode);
    set_access_acl(edit, node, &acl)
}
