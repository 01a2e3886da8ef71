//! The first walk of a restore: takes away the names of the branch that cannot stay.

use stratafs_engine::Object;

use super::draft::{Restorer, file, has_same_contents};
use super::request::Graft;
use crate::volume::records::NameEntry;
use crate::volume::tree::{Link, Tree};
use crate::volume::walk::{Step, Walk, resolve};
use crate::{Kind, Result};

/// `wanted` is what the source has at the graft's path.
pub(super) fn prune(restorer: &mut Restorer<'_>, graft: &Graft<'_>, wanted: NameEntry) -> Result<()> {
    restorer.is_in_place = graft.is_in_place();
    let (source, before) = (restorer.source, restorer.before);
    let Some(top) = resolve(before, graft.to.iter().copied())? else { return Ok(()) };
    let mut counterpart = Some(wanted.inode);
    if let [above @ .., name] = &graft.to[..]
        && let Some(parent) = resolve(before, above.iter().copied())?
    {
        counterpart = visit(restorer, &Link { parent: parent.inode, name: name.to_vec() }, top, Some(wanted))?;
    }
    if top.kind != Kind::Directory {
        return Ok(());
    }
    let mut walk = Walk::new(top.inode, counterpart);
    while let Some(step) = walk.next(before)? {
        let Step::Entry(link, entry) = step else { continue };
        let wanted = walk.state().map(|directory| source.entry(directory, &link.name)).transpose()?.flatten();
        let counterpart = visit(restorer, &link, entry, wanted)?;
        if entry.kind == Kind::Directory {
            walk.descend(before, &link, entry.inode, counterpart)?;
        }
    }
    Ok(())
}

/// Removes a name unless it can stay. If it stays, returns the inode of the source that its own is to become like.
fn visit(
    restorer: &mut Restorer<'_>,
    link: &Link,
    old: NameEntry,
    wanted: Option<NameEntry>,
) -> Result<Option<Object>> {
    restorer.count_file()?;
    if let Some(wanted) = wanted
        && can_stay(restorer, old, wanted)?
    {
        return Ok(Some(wanted.inode));
    }
    let edit = restorer.batch.edit(0)?;
    let (mut directory, mut node) = (edit.node(link.parent)?, edit.node(old.inode)?);
    edit.detach(&mut directory, &link.name, &mut node, old.cookie)?;
    node.ctime = edit.now;
    directory.modified(edit.now);
    restorer.nameless.extend((node.is_directory() || node.links == 0).then_some(node.id));
    edit.store(&mut node)?;
    edit.store(&mut directory).map(|()| None)
}

fn can_stay(restorer: &mut Restorer<'_>, old: NameEntry, wanted: NameEntry) -> Result<bool> {
    // A directory always stays, since it may be some program's working directory.
    if old.kind != wanted.kind || old.kind == Kind::Directory {
        return Ok(old.kind == wanted.kind);
    }
    let (old, wanted) = (file(restorer.before, old.inode)?, file(restorer.source, wanted.inode)?);
    if old.id != wanted.id {
        // Taking the source's inode instead leaves `diff` nothing to show, if the times are the source's too.
        let are_single = old.inode.links == 1 && wanted.inode.links == 1;
        return Ok(are_single && !restorer.keep_times && has_same_contents(&old, &wanted)?);
    }
    // A file with several names that must change loses those that are restored. If that is all, it gets them back.
    let stays = old.inode.links == 1 || restorer.is_up_to_date(&old, &wanted)?;
    if stays && wanted.inode.links > 1 {
        restorer.linked.insert((wanted.id, restorer.is_in_place), old.id);
    }
    Ok(stays)
}
