//! Finishing what is on the [orphan list](crate::volume::orphans): deleting orphans, and completing long truncations.
//!
//! An orphan has no name but may still be open, so it is deleted only when its user [`forget`]s it. A file that is
//! being truncated has its new size already, and loses the blocks past it step by step, one transaction each.

use stratafs_engine::{Intent, Object, Version};

use super::{extents, xattr_store};
use crate::volume::edit::{Edit, InodeMut};
use crate::volume::records::{Flags, GlobalKey, Key};
use crate::volume::{Volume, edit};
use crate::{ErrorKind, Handle, Kind, MAX_FILE_BYTES, NodeId, Result};

pub(crate) fn forget(volume: &Volume, node: NodeId) -> Result<()> {
    if volume.orphans.contains(node) { clean_up(volume, node, true) } else { Ok(()) }
}

pub(super) fn finish_truncate(volume: &Volume, node: NodeId) -> Result<()> {
    clean_up(volume, node, false)
}

fn clean_up(volume: &Volume, node: NodeId, purge: bool) -> Result<()> {
    let mut progress = Some(Progress::default());
    let _freeing = volume.orphans.start_freeing();
    while let Some(so_far) = progress {
        progress = match edit::change(volume, node.handle(), Intent::Shrink, |edit| {
            clean_up_step(edit, node.object(), purge, so_far)
        }) {
            // The version has been deleted, and the work with it.
            Err(error) if error.kind() == ErrorKind::VersionGone => None,
            outcome => outcome?,
        };
    }
    Ok(())
}

pub(crate) fn load_orphan_list(volume: &Volume) -> Result<()> {
    volume.globals()?.scan(GlobalKey::OrphanList(Handle(0), Object(0)), |key, _| {
        let GlobalKey::OrphanList(branch, inode) = key else { return Ok(false) };
        volume.orphans.update(&[(branch.node(inode), true)]);
        Ok(true)
    })
}

/// Cleans up the whole orphan list. It goes on after an error, and returns the first.
pub(crate) fn clean_up_all(volume: &Volume) -> Result<()> {
    volume.orphans.all().into_iter().map(|node| clean_up(volume, node, true)).fold(Ok(()), Result::and)
}

/// Deletes those of `inodes` in a hidden version that are orphans, and completes the truncations of the others.
pub(crate) fn clean_up_hidden(volume: &Volume, version: Version, inodes: &[Object]) -> Result<()> {
    inodes.iter().try_for_each(|&inode| clean_up_in_hidden(volume, version, inode, true))
}

/// Completes the truncation of a file in a hidden version. A file with no name stays, since it may be about to get one.
pub(crate) fn finish_truncate_hidden(volume: &Volume, version: Version, file: Object) -> Result<()> {
    clean_up_in_hidden(volume, version, file, false)
}

fn clean_up_in_hidden(volume: &Volume, version: Version, inode: Object, purge: bool) -> Result<()> {
    let mut progress = Some(Progress::default());
    while let Some(so_far) = progress {
        let mut edit = Edit::new(volume, volume.begin(Intent::Shrink)?, version, None);
        progress = clean_up_step(&mut edit, inode, purge, so_far)?;
        edit.commit()?;
    }
    Ok(())
}

/// How far a truncation has come, so that a step need not scan over what the earlier ones deleted.
#[derive(Clone, Copy, Default)]
struct Progress {
    position: u64,
}

/// Does one step of cleaning up an inode, and deletes an orphan only with `purge`. Returns where the next step starts,
/// or `None` after the last.
fn clean_up_step(edit: &mut Edit<'_>, id: Object, purge: bool, so_far: Progress) -> Result<Option<Progress>> {
    let Some(mut node) = edit.find_node(id)? else { return Ok(None) };
    let purge = purge && node.links == 0;
    let mut next = Progress::default();
    if purge && node.kind == Kind::File && (node.size > 0 || !node.flags.contains(Flags::TRUNCATING)) {
        extents::resize(edit, &mut node, 0)?;
    } else if node.flags.contains(Flags::TRUNCATING) {
        let size = node.size;
        next.position = extents::truncate_step(edit, &mut node, so_far.position.max(size), MAX_FILE_BYTES)?;
        // Others may have changed the file between steps, so only a pass from its size on proves that nothing is left.
        if so_far.position > size && !node.flags.contains(Flags::TRUNCATING) {
            node.flags.set(Flags::TRUNCATING, true);
            next = Progress::default();
        }
    } else if !purge {
        return Ok(None);
    }
    let more = node.flags.contains(Flags::TRUNCATING);
    if purge && !more {
        erase_empty(edit, node)?;
    } else {
        edit.store(&mut node)?;
    }
    Ok(more.then_some(next))
}

/// Removes the records of an inode that has neither links nor data.
fn erase_empty(edit: &mut Edit<'_>, mut node: InodeMut) -> Result<()> {
    xattr_store::replace_all(edit, &mut node, &Vec::new())?;
    if node.kind == Kind::Symlink {
        edit.delete(Key::Target(node.id))?;
    }
    edit.erase(node)
}
