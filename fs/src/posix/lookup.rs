//! Finding files and listing directories.

use stratafs_engine::View;

use crate::error::require;
use crate::name::check_length;
use crate::records::{FIRST_COOKIE, Inode, Key, ListEntry};
use crate::tree::Tree;
use crate::{Attributes, Error, Filesystem, Kind, NodeId, Result};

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

impl Filesystem {
    /// The file that `name` stands for in a directory.
    pub fn lookup(&self, directory: NodeId, name: &[u8]) -> Result<Option<Attributes>> {
        check_length(name)?;
        let view = self.view(directory.handle())?;
        let Some(entry) = view.entry(directory.object(), name)? else {
            return require_directory(&view.inode(directory.object())?).map(|()| None);
        };
        let inode = view.find_inode(entry.inode)?;
        let inode = inode.ok_or_else(|| Error::inconsistent(format_args!("inode {} is missing", entry.inode.0)))?;
        Ok(Some(inode.attributes(directory.handle().node(entry.inode))))
    }

    /// What `stat` tells of a file.
    pub fn attributes(&self, node: NodeId) -> Result<Attributes> {
        Ok(self.view(node.handle())?.inode(node.object())?.attributes(node))
    }

    /// The target of a symlink.
    pub fn read_link(&self, node: NodeId) -> Result<Vec<u8>> {
        let view = self.view(node.handle())?;
        require(view.inode(node.object())?.kind == Kind::Symlink, libc::EINVAL, "not a symlink")?;
        view.target(node.object())
    }

    /// Shows `visit` the entries of a directory after `offset`, until it returns false. Offset 0 starts with `.` and
    /// `..`.
    pub fn read_folder(&self, directory: NodeId, offset: u64, visit: impl FnMut(Entry<'_>) -> bool) -> Result<()> {
        list(&self.view(directory.handle())?, directory, offset, visit)
    }

    /// As [`read_folder`](Self::read_folder), with the attributes of each file unless they cannot be read.
    pub(crate) fn read_directory_plus(
        &self,
        directory: NodeId,
        offset: u64,
        mut visit: impl FnMut(Entry<'_>, Option<&Attributes>) -> bool,
    ) -> Result<()> {
        let view = self.view(directory.handle())?;
        list(&view, directory, offset, |entry| {
            visit(entry, view.inode(entry.node.object()).ok().map(|inode| inode.attributes(entry.node)).as_ref())
        })
    }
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
