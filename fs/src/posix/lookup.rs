//! Finding files and listing directories.

use stratafs_engine::View;

use crate::error::require;
use crate::name::check_length;
use crate::types::ROOT_INODE;
use crate::volume::Volume;
use crate::volume::records::{FIRST_COOKIE, Inode, Key, ListEntry};
use crate::volume::tree::Tree;
use crate::volume::walk::names_in;
use crate::{Attributes, Error, Handle, Kind, NodeId, Result};

/// An entry of a directory.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Entry<'a> {
    /// Its name.
    pub name: &'a [u8],
    /// The file that it names.
    pub node: NodeId,
    /// The type of that file.
    pub kind: Kind,
    /// Where a listing goes on after this entry. It stays valid through all changes and remounts.
    pub offset: u64,
}

pub(super) fn require_directory(inode: &Inode) -> Result<()> {
    require(inode.is_directory(), libc::ENOTDIR, "not a directory")
}

pub(crate) fn lookup(volume: &Volume, directory: NodeId, name: &[u8]) -> Result<Option<Attributes>> {
    check_length(name)?;
    let view = volume.view(directory.handle())?;
    let Some(entry) = view.entry(directory.object(), name)? else {
        return require_directory(&view.inode(directory.object())?).map(|()| None);
    };
    let inode = view.find_inode(entry.inode)?;
    let inode = inode.ok_or_else(|| Error::inconsistent(format_args!("inode {} is missing", entry.inode.0)))?;
    Ok(Some(inode.attributes(directory.handle().node(entry.inode))))
}

pub(crate) fn lookup_path(volume: &Volume, version: Handle, path: &[u8]) -> Result<Option<Attributes>> {
    let view = volume.view(version)?;
    let (mut id, mut inode) = (ROOT_INODE, view.inode(ROOT_INODE)?);
    for name in names_in(path) {
        check_length(name)?;
        require_directory(&inode)?;
        let next = if name == b".." { Some(inode.parent) } else { view.entry(id, name)?.map(|entry| entry.inode) };
        let Some(next) = next else { return Ok(None) };
        (id, inode) = (next, view.inode(next)?);
    }
    Ok(Some(inode.attributes(version.node(id))))
}

pub(crate) fn attributes(volume: &Volume, node: NodeId) -> Result<Attributes> {
    Ok(volume.view(node.handle())?.inode(node.object())?.attributes(node))
}

pub(crate) fn read_link(volume: &Volume, node: NodeId) -> Result<Vec<u8>> {
    let view = volume.view(node.handle())?;
    require(view.inode(node.object())?.kind == Kind::Symlink, libc::EINVAL, "not a symlink")?;
    view.target(node.object())
}

pub(crate) fn read_directory(
    volume: &Volume,
    directory: NodeId,
    offset: u64,
    visit: impl FnMut(Entry<'_>) -> bool,
) -> Result<()> {
    list(&volume.view(directory.handle())?, directory, offset, visit)
}

pub(crate) fn read_directory_plus(
    volume: &Volume,
    directory: NodeId,
    offset: u64,
    mut visit: impl FnMut(Entry<'_>, Option<&Attributes>) -> bool,
) -> Result<()> {
    let view = volume.view(directory.handle())?;
    list(&view, directory, offset, |entry| {
        visit(entry, view.inode(entry.node.object()).ok().map(|inode| inode.attributes(entry.node)).as_ref())
    })
}

fn list(view: &View, directory: NodeId, after: u64, mut visit: impl FnMut(Entry<'_>) -> bool) -> Result<()> {
    let (handle, directory) = (directory.handle(), directory.object());
    let inode = view.inode(directory)?;
    require_directory(&inode)?;
    for (offset, name, id) in [(1, &b"."[..], directory), (2, b"..", inode.parent)] {
        if offset > after && !visit(Entry { name, node: handle.node(id), kind: Kind::Directory, offset }) {
            return Ok(());
        }
    }
    let first = after.saturating_add(1).max(FIRST_COOKIE);
    if inode.size == 0 || first >= inode.next_cookie {
        return Ok(());
    }
    let [start, end] = [first, inode.next_cookie].map(|cookie| Key::List { directory, cookie }.encode());
    let mut cursor = view.range(&start, &end);
    while let Some((key, value)) = cursor.next()? {
        let (Key::List { cookie, .. }, ListEntry { inode, kind, name }) =
            (Key::decode(key)?, ListEntry::decode(value)?)
        else {
            continue;
        };
        if !visit(Entry { name, node: handle.node(inode), kind, offset: cookie }) {
            break;
        }
    }
    Ok(())
}
