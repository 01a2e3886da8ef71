//! Taking set-id bits and capabilities from a file that has changed.

use super::xattr_store;
use crate::Result;
use crate::volume::edit::{Edit, InodeMut};
use crate::volume::records::{CAPABILITY, Flags};

const SET_UID: u16 = 0o4000;
pub(super) const SET_GID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;

/// Takes away what would give a changed program more rights than the user who runs it.
pub(super) fn drop_privileges(edit: &mut Edit<'_>, node: &mut InodeMut, clear_set_id: bool) -> Result<()> {
    if clear_set_id {
        // Without execution by the group, the set-group-id bit grants nothing.
        node.mode &= if node.mode & GROUP_EXECUTE == 0 { !SET_UID } else { !(SET_UID | SET_GID) };
    }
    if node.flags.contains(Flags::CAPABILITY) {
        xattr_store::write(edit, node, CAPABILITY, None)?;
    }
    Ok(())
}

pub(super) fn contents_changed(edit: &mut Edit<'_>, file: &mut InodeMut) -> Result<()> {
    file.modified(edit.now);
    drop_privileges(edit, file, false)
}
