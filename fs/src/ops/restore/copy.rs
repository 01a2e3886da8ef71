//! Makes one inode of the draft like one of the source. Data is shared, never copied.

use stratafs_engine::{Object, Position, WINDOW_BYTES};

use super::draft::{Restorer, has_same_attributes};
use crate::ops::diff::file::{File, Scope};
use crate::ops::inode_copy;
use crate::posix::cleanup;
use crate::posix::extents::{self, BLOCK, WINDOW_BLOCKS, windows_of};
use crate::volume::edit::{Edit, InodeMut};
use crate::volume::records::{Flags, Inode};
use crate::volume::tree::Tree;
use crate::{Kind, Result, Timestamp};

/// Makes an inode that has no name yet.
pub(super) fn create(restorer: &mut Restorer<'_>, id: Object, wanted: &File<'_>, mtime: Timestamp) -> Result<()> {
    let target = (wanted.inode.kind == Kind::Symlink).then(|| wanted.view.target(wanted.id)).transpose()?;
    let original = Position { version: wanted.view.version(), object: wanted.id, offset: 0 };
    let inode = Inode { mtime, ..wanted.inode };
    inode_copy::create(&mut restorer.batch, id, original, &inode, target.as_deref(), &wanted.xattrs()?)
}

/// Changes a file that the branch has as `present`. Only the windows that are stored differently are touched.
pub(super) fn update(
    restorer: &mut Restorer<'_>,
    present: &File<'_>,
    wanted: &File<'_>,
    mtime: Timestamp,
) -> Result<()> {
    let (id, size) = (present.id, wanted.inode.size);
    let edit = restorer.batch.edit(wanted.inode.xattr_bytes + BLOCK)?;
    let mut node = edit.node(id)?;
    if node.kind != Kind::File {
        return store_like(edit, &mut node, wanted, mtime);
    }
    extents::resize(edit, &mut node, size)?;
    store_like(edit, &mut node, wanted, mtime)?;
    if node.flags.contains(Flags::TRUNCATING) {
        restorer.batch.commit()?;
        cleanup::finish_truncate_hidden(restorer.volume, restorer.result, id)?;
    }
    let visited = wanted.visit_windows(present, &Scope::Everywhere, windows_of(&(0..size)), |index, ours, theirs| {
        if (0..WINDOW_BLOCKS).any(|block| !ours.same_storage(block, theirs, block)) {
            let start = index * WINDOW_BYTES;
            share(restorer, id, wanted, start, size.min(start + WINDOW_BYTES))?;
        }
        Ok(true)
    });
    visited.map(drop)
}

/// Completes a directory whose entries are done. Unless it is to keep the source's times, it has its own.
pub(super) fn update_directory(
    restorer: &mut Restorer<'_>,
    id: Object,
    wanted: &File<'_>,
    keep_times: bool,
) -> Result<()> {
    let edit = restorer.batch.edit(wanted.inode.xattr_bytes)?;
    let mut node = edit.node(id)?;
    let mtime = if keep_times { wanted.inode.mtime } else { node.mtime };
    let has_times = !keep_times || (node.mtime, node.atime) == (mtime, wanted.inode.atime);
    match File::find(restorer.before, id)? {
        Some(present) if has_times && has_same_attributes(&present, wanted)? => Ok(()),
        Some(_) => store_like(edit, &mut node, wanted, mtime),
        // It got its attributes when it was made, and only its entries have changed its time since.
        None => {
            node.mtime = mtime;
            edit.store(&mut node)
        }
    }
}

/// Stores `node` with the mode, owner, extended attributes and access time of `wanted`.
fn store_like(edit: &mut Edit<'_>, node: &mut InodeMut, wanted: &File<'_>, mtime: Timestamp) -> Result<()> {
    inode_copy::store_like(edit, node, &Inode { mtime, ..wanted.inode }, &wanted.xattrs()?)
}

fn share(restorer: &mut Restorer<'_>, id: Object, wanted: &File<'_>, start: u64, end: u64) -> Result<()> {
    let from = Position { version: wanted.view.version(), object: wanted.id, offset: start };
    extents::share_in_batch(&mut restorer.batch, from, id, end)
}
