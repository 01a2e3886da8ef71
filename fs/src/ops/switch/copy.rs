//! Making an inode of a draft the same as in another version, apart from its links.

use stratafs_engine::{Object, Position, View, WINDOW_BYTES};

use crate::ops::diff::file::Scope;
use crate::posix::extents::{self, BLOCK};
use crate::posix::xattr_store;
use crate::volume::batch::Batch;
use crate::volume::records::{Flags, Inode, Key};
use crate::volume::tree::Tree;
use crate::{Kind, MAX_FILE_BYTES, Result};

/// Where the blocks of a file end.
fn end_of_blocks(inode: &Inode) -> u64 {
    let is_unbounded = inode.flags.contains(Flags::RESERVED_PAST_END) || inode.flags.contains(Flags::TRUNCATING);
    (if is_unbounded { MAX_FILE_BYTES } else { inode.size }).next_multiple_of(BLOCK)
}

/// Copies the inode `id` from `source`, creating it if need be. Its blocks are shared, within `scope`.
pub(super) fn copy_inode(batch: &mut Batch<'_>, source: &View, id: Object, scope: &Scope) -> Result<()> {
    let wanted = source.inode(id)?;
    let target = (wanted.kind == Kind::Symlink).then(|| source.target(id)).transpose()?;
    let edit = batch.edit(wanted.xattr_bytes + target.as_ref().map_or(0, |target| target.len() as u64))?;
    let mut node = match edit.find_node(id)? {
        Some(node) => node,
        None => edit.new_node(id, Inode::new(wanted.kind, 0, edit.now)),
    };
    target.map(|target| edit.put(Key::Target(id), &target)).transpose()?;
    xattr_store::replace_all(edit, &mut node, &source.xattrs(id, &wanted)?)?;
    let end = end_of_blocks(&wanted).max(end_of_blocks(&node));
    let has_blocks = wanted.allocated_bytes > 0 || node.allocated_bytes > 0;
    // The size of a directory counts its entries, which come and go with the links.
    let size = if wanted.is_directory() { node.size } else { wanted.size };
    *node = Inode { links: node.links, allocated_bytes: node.allocated_bytes, size, ..wanted };
    edit.store(&mut node)?;
    let mut share = |offset, end| {
        extents::share_in_batch(batch, Position { version: source.version(), object: id, offset }, id, end)
    };
    match scope {
        _ if !has_blocks => Ok(()),
        Scope::Everywhere => share(0, end),
        Scope::Windows(indexes) => indexes.iter().try_for_each(|&index| {
            let start = index.saturating_mul(WINDOW_BYTES);
            share(start, end.min(start.saturating_add(WINDOW_BYTES)))
        }),
    }
}
