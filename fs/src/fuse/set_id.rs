//! Decides when a change takes away a file's set-user-id and set-group-id bits.
//!
//! For a write, a truncation or a change of owner, the kernel sets a flag in the request. In three other cases it sends
//! a SETATTR that changes nothing, and checks no permission for it:
//!
//! | cause | how it is recognised | what ext4 does |
//! |---|---|---|
//! | `chown(-1, -1)` | It has a ctime, or is not of a regular file. | Clears the bits, or refuses a stranger. |
//! | `fallocate` or a copy | It has no ctime. | Clears them, unless the caller has `CAP_FSETID`. |
//! | Any write to a file with a capability | Likewise. | Likewise. |

use std::fs;

use rustix::thread::CapabilitySet;

use super::convert::{Requester, refusal};
use crate::{Attributes, Kind, Result, SetAttributes};

pub(super) const SET_ID_BITS: u16 = 0o6000;
const SET_GID_BIT: u16 = 0o2000;

/// Whether the kernel sent `change` only to have privileges removed.
pub(super) fn is_empty(change: &SetAttributes) -> bool {
    (change.mode, change.uid, change.gid, change.size) == (None, None, None, None)
        && (change.atime, change.mtime) == (None, None)
}

/// Whether an empty change clears the set-id bits of `file`.
pub(super) fn empty_change_clears(request: Requester, change: &SetAttributes, file: &Attributes) -> Result<bool> {
    if file.kind == Kind::Directory || file.mode & SET_ID_BITS == 0 {
        return Ok(false);
    }
    let is_chown = change.ctime.is_some() || file.kind != Kind::File;
    if !is_chown {
        return Ok(!keeps_set_id(request));
    }
    if request.uid == Some(0) || request.uid == Some(file.uid) { Ok(true) } else { Err(refusal(libc::EPERM)) }
}

/// A change by someone outside a file's group takes its set-group-id bit, even if the group cannot execute the file.
pub(super) fn loses_set_gid(request: Requester, file: &Attributes) -> bool {
    file.mode & SET_GID_BIT != 0 && !keeps_set_id(request) && !is_in_group(request, file.gid)
}

/// Whether the caller is root with `CAP_FSETID`. The capabilities of other users may be those of a user namespace.
fn keeps_set_id(request: Requester) -> bool {
    let capabilities = || u64::from_str_radix(&status_field(request, "CapEff:")?, 16).ok();
    request.uid == Some(0) && capabilities().is_none_or(|bits| bits & CapabilitySet::FSETID.bits() != 0)
}

/// A request names only the caller's primary group.
fn is_in_group(request: Requester, gid: u32) -> bool {
    request.gid == Some(gid)
        || status_field(request, "Groups:").is_some_and(|all| all.split(' ').any(|group| group.parse() == Ok(gid)))
}

/// There is none if the caller is in a process namespace that we cannot see.
fn status_field(request: Requester, name: &str) -> Option<String> {
    let status = fs::read(format!("/proc/{}/status", request.pid)).ok()?;
    String::from_utf8_lossy(&status).lines().find_map(|line| Some(line.strip_prefix(name)?.trim().to_owned()))
}
