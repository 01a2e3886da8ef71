//! `unlink`, `rmdir` and `rename`.
//!
//! A file that loses its last name becomes an orphan, since it may still be open: see [`super::cleanup`].

use stratafs_engine::{Intent, Object};

use super::create;
use super::create::{check_new_name, require_same_version};
use crate::error::require;
use crate::name::check_name;
use crate::types::ROOT_INODE;
use crate::volume::edit::{Edit, InodeMut, METADATA};
use crate::volume::{Volume, edit};
use crate::{Caller, Content, Error, NodeId, Result};

/// What a rename does with the new name and with the old.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Rename {
    /// Whatever has the new name loses it.
    Replace,
    /// The new name must be free.
    NoReplace,
    /// The two files swap names.
    Exchange,
    /// The old name is left to a whiteout: the character device 0, which overlayfs reads as "deleted".
    Whiteout {
        /// Whether the new name may be taken.
        replace: bool,
        /// The whiteout's owner.
        caller: Caller,
    },
}

/// A file under one of its names.
struct Named {
    node: InodeMut,
    cookie: u64,
}

/// The one or two directories of a rename.
struct Directories {
    from: InodeMut,
    other: Option<InodeMut>,
}

impl Directories {
    fn to(&mut self) -> &mut InodeMut {
        self.other.as_mut().unwrap_or(&mut self.from)
    }
}

fn no_such_name() -> Error {
    Error::new(libc::ENOENT, "no such file")
}

/// Refuses to remove `node` if it is of the wrong kind for the call, or is a directory that is not empty.
fn check_removable(node: &InodeMut, directory_expected: bool) -> Result<()> {
    require(directory_expected || !node.is_directory(), libc::EISDIR, "it is a directory")?;
    require(!directory_expected || node.is_directory(), libc::ENOTDIR, "not a directory")?;
    require(!directory_expected || node.size == 0, libc::ENOTEMPTY, "the directory is not empty")
}

pub(crate) fn unlink(volume: &Volume, directory: NodeId, name: &[u8]) -> Result<Option<NodeId>> {
    remove(volume, directory, name, false)
}

pub(crate) fn remove_directory(volume: &Volume, directory: NodeId, name: &[u8]) -> Result<Option<NodeId>> {
    remove(volume, directory, name, true)
}

fn remove(volume: &Volume, directory: NodeId, name: &[u8], directory_expected: bool) -> Result<Option<NodeId>> {
    check_name(name)?;
    edit::change(volume, directory.handle(), Intent::Shrink, |edit| {
        let mut parent = create::live_directory(edit, directory.object())?;
        let Named { mut node, cookie } = find_named(edit, parent.id, name)?.ok_or_else(no_such_name)?;
        check_removable(&node, directory_expected)?;
        edit.detach(&mut parent, name, &mut node, cookie)?;
        node.ctime = edit.now;
        parent.modified(edit.now);
        edit.store(&mut node)?;
        edit.store(&mut parent)?;
        Ok((node.links == 0).then(|| directory.handle().node(node.id)))
    })
}

pub(crate) fn rename(
    volume: &Volume,
    directory: NodeId,
    name: &[u8],
    new_directory: NodeId,
    new_name: &[u8],
    mode: Rename,
) -> Result<Option<NodeId>> {
    require_same_version(directory, new_directory)?;
    check_name(name)?;
    check_new_name(new_directory.object(), new_name)?;
    let orphan = edit::change(volume, directory.handle(), METADATA, |edit| {
        let from = create::live_directory(edit, directory.object())?;
        let other =
            (new_directory != directory).then(|| create::live_directory(edit, new_directory.object())).transpose()?;
        rename_in(edit, Directories { from, other }, name, new_name, mode)
    })?;
    Ok(orphan.map(|id| directory.handle().node(id)))
}

fn find_named(edit: &mut Edit<'_>, directory: Object, name: &[u8]) -> Result<Option<Named>> {
    let Some(entry) = edit.entry(directory, name)? else { return Ok(None) };
    Ok(Some(Named { node: edit.node(entry.inode)?, cookie: entry.cookie }))
}

fn rename_in(
    edit: &mut Edit<'_>,
    mut directories: Directories,
    name: &[u8],
    new_name: &[u8],
    mode: Rename,
) -> Result<Option<Object>> {
    let mut moved = find_named(edit, directories.from.id, name)?.ok_or_else(no_such_name)?;
    let mut displaced = find_named(edit, directories.to().id, new_name)?;
    match (&displaced, mode) {
        (None, Rename::Exchange) => return Err(no_such_name()),
        (Some(_), Rename::NoReplace | Rename::Whiteout { replace: false, .. }) => {
            return Err(Error::new(libc::EEXIST, "the name is taken"));
        }
        (Some(displaced), _) if displaced.node.id == moved.node.id => return Ok(None),
        _ => check_move(edit, &directories, &moved.node, displaced.as_ref().map(|named| &named.node), mode)?,
    }

    // A name that stays keeps its place in the listing, and so does a file that stays in its directory.
    let old_name_stays = matches!(mode, Rename::Exchange | Rename::Whiteout { .. });
    let kept_cookie = (directories.other.is_none() && !old_name_stays).then_some(moved.cookie);
    let cookie = displaced.as_ref().map(|displaced| displaced.cookie).or(kept_cookie);
    edit.detach(&mut directories.from, name, &mut moved.node, moved.cookie)?;
    if let Some(Named { node, cookie }) = &mut displaced {
        edit.detach(directories.to(), new_name, node, *cookie)?;
        if mode == Rename::Exchange {
            edit.attach(&mut directories.from, name, node, Some(moved.cookie))?;
        }
    }
    edit.attach(directories.to(), new_name, &mut moved.node, cookie)?;
    if let Rename::Whiteout { caller, .. } = mode {
        let mut whiteout = create::new_child(edit, &directories.from, Content::CharDevice(0), 0, caller)?;
        edit.attach(&mut directories.from, name, &mut whiteout, Some(moved.cookie))?;
        edit.store(&mut whiteout)?;
    }

    for Named { node, .. } in std::iter::once(&mut moved).chain(&mut displaced) {
        node.ctime = edit.now;
        edit.store(node)?;
    }
    for directory in std::iter::once(&mut directories.from).chain(&mut directories.other) {
        directory.modified(edit.now);
        edit.store(directory)?;
    }
    Ok(displaced.filter(|displaced| displaced.node.links == 0).map(|displaced| displaced.node.id))
}

fn check_move(
    edit: &mut Edit<'_>,
    directories: &Directories,
    moved: &InodeMut,
    displaced: Option<&InodeMut>,
    mode: Rename,
) -> Result<()> {
    if let Some(to) = &directories.other {
        require(!is_at_or_above(edit, moved, to.id)?, libc::EINVAL, "a directory cannot move into itself")?;
        if let Some(displaced) = displaced {
            let errno = if mode == Rename::Exchange { libc::EINVAL } else { libc::ENOTEMPTY };
            require(
                !is_at_or_above(edit, displaced, directories.from.id)?,
                errno,
                "the new name is a directory above the old",
            )?;
        }
    }
    displaced.filter(|_| mode != Rename::Exchange).map_or(Ok(()), |node| check_removable(node, moved.is_directory()))
}

/// Whether `outer` is the directory `inner` or one above it.
fn is_at_or_above(edit: &mut Edit<'_>, outer: &InodeMut, mut inner: Object) -> Result<bool> {
    if !outer.is_directory() || outer.links <= 2 {
        return Ok(outer.id == inner);
    }
    let mut seen = std::collections::HashSet::new();
    while inner != outer.id && inner != ROOT_INODE {
        if !seen.insert(inner) {
            return Err(Error::inconsistent(format_args!("directory {} is inside itself", inner.0)));
        }
        inner = edit.node(inner)?.parent;
    }
    Ok(inner == outer.id)
}
