//! Taking names away and moving them.
//!
//! A file that loses its last name becomes an orphan, since it may still be open: see [`super::unfinished`].

use stratafs_engine::{Intent, Object};

use super::create::{check_new_name, require_same_version};
use crate::edit::{Edit, METADATA, Node};
use crate::error::require;
use crate::name::check_name;
use crate::types::ROOT_INODE;
use crate::{Caller, Content, Error, Filesystem, NodeId, Result};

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
    node: Node,
    cookie: u64,
}

/// The one or two directories of a rename.
struct Directories {
    from: Node,
    other: Option<Node>,
}

impl Directories {
    fn to(&mut self) -> &mut Node {
        self.other.as_mut().unwrap_or(&mut self.from)
    }
}

fn no_such_name() -> Error {
    Error::new(libc::ENOENT, "no such file")
}

/// Refuses to remove `node` unless it is an empty directory where one is expected, or no directory where none is.
fn check_removable(node: &Node, directory_expected: bool) -> Result<()> {
    require(directory_expected || !node.is_directory(), libc::EISDIR, "it is a directory")?;
    require(!directory_expected || node.is_directory(), libc::ENOTDIR, "not a directory")?;
    require(!directory_expected || node.size == 0, libc::ENOTEMPTY, "the directory is not empty")
}

impl Filesystem {
    /// Removes the name of anything but a directory. If it was the last, returns the file: an orphan, which works as
    /// before until it is [forgotten](Self::forget).
    pub fn unlink(&self, directory: NodeId, name: &[u8]) -> Result<Option<NodeId>> {
        self.remove(directory, name, false)
    }

    /// Removes an empty directory, and returns it as an orphan to be [forgotten](Self::forget).
    pub fn remove_folder(&self, directory: NodeId, name: &[u8]) -> Result<Option<NodeId>> {
        self.remove(directory, name, true)
    }

    fn remove(&self, directory: NodeId, name: &[u8], directory_expected: bool) -> Result<Option<NodeId>> {
        check_name(name)?;
        self.change(directory.handle(), Intent::Shrink, |edit| {
            let mut parent = edit.live_directory(directory.object())?;
            let Named { mut node, cookie } = edit.named(parent.id, name)?.ok_or_else(no_such_name)?;
            check_removable(&node, directory_expected)?;
            edit.detach(&mut parent, name, &mut node, cookie)?;
            node.ctime = edit.now;
            parent.modified(edit.now);
            edit.store(&mut node)?;
            edit.store(&mut parent)?;
            Ok((node.links == 0).then(|| directory.handle().node(node.id)))
        })
    }

    /// Moves a name. If that leaves another file without any, returns it as an orphan to be [forgotten](Self::forget).
    pub fn rename(
        &self,
        directory: NodeId,
        name: &[u8],
        new_directory: NodeId,
        new_name: &[u8],
        mode: Rename,
    ) -> Result<Option<NodeId>> {
        require_same_version(directory, new_directory)?;
        check_name(name)?;
        check_new_name(new_directory.object(), new_name)?;
        let orphan = self.change(directory.handle(), METADATA, |edit| {
            let from = edit.live_directory(directory.object())?;
            let other =
                (new_directory != directory).then(|| edit.live_directory(new_directory.object())).transpose()?;
            edit.rename(Directories { from, other }, name, new_name, mode)
        })?;
        Ok(orphan.map(|id| directory.handle().node(id)))
    }
}

impl Edit<'_> {
    fn named(&mut self, directory: Object, name: &[u8]) -> Result<Option<Named>> {
        let Some(entry) = self.entry(directory, name)? else { return Ok(None) };
        Ok(Some(Named { node: self.node(entry.inode)?, cookie: entry.cookie }))
    }

    fn rename(
        &mut self,
        mut directories: Directories,
        name: &[u8],
        new_name: &[u8],
        mode: Rename,
    ) -> Result<Option<Object>> {
        let mut moved = self.named(directories.from.id, name)?.ok_or_else(no_such_name)?;
        let mut displaced = self.named(directories.to().id, new_name)?;
        match (&displaced, mode) {
            (None, Rename::Exchange) => return Err(no_such_name()),
            (Some(_), Rename::NoReplace | Rename::Whiteout { replace: false, .. }) => {
                return Err(Error::new(libc::EEXIST, "the name is taken"));
            }
            (Some(displaced), _) if displaced.node.id == moved.node.id => return Ok(None),
            _ => self.check_move(&directories, &moved.node, displaced.as_ref().map(|named| &named.node), mode)?,
        }

        // A name that stays keeps its place in the listing, and so does a file that stays in its directory.
        let old_name_stays = matches!(mode, Rename::Exchange | Rename::Whiteout { .. });
        let kept_cookie = (directories.other.is_none() && !old_name_stays).then_some(moved.cookie);
        let cookie = displaced.as_ref().map(|displaced| displaced.cookie).or(kept_cookie);
        self.detach(&mut directories.from, name, &mut moved.node, moved.cookie)?;
        if let Some(Named { node, cookie }) = &mut displaced {
            self.detach(directories.to(), new_name, node, *cookie)?;
            if mode == Rename::Exchange {
                self.attach(&mut directories.from, name, node, Some(moved.cookie))?;
            }
        }
        self.attach(directories.to(), new_name, &mut moved.node, cookie)?;
        if let Rename::Whiteout { caller, .. } = mode {
            let mut whiteout = self.new_child(&directories.from, Content::CharDevice(0), 0, caller)?;
            self.attach(&mut directories.from, name, &mut whiteout, Some(moved.cookie))?;
            self.store(&mut whiteout)?;
        }

        for Named { node, .. } in std::iter::once(&mut moved).chain(&mut displaced) {
            node.ctime = self.now;
            self.store(node)?;
        }
        for directory in std::iter::once(&mut directories.from).chain(&mut directories.other) {
            directory.modified(self.now);
            self.store(directory)?;
        }
        Ok(displaced.filter(|displaced| displaced.node.links == 0).map(|displaced| displaced.node.id))
    }

    fn check_move(
        &mut self,
        directories: &Directories,
        moved: &Node,
        displaced: Option<&Node>,
        mode: Rename,
    ) -> Result<()> {
        if let Some(to) = &directories.other {
            require(!self.holds(moved, to.id)?, libc::EINVAL, "a directory cannot move into itself")?;
            if let Some(displaced) = displaced {
                let errno = if mode == Rename::Exchange { libc::EINVAL } else { libc::ENOTEMPTY };
                require(
                    !self.holds(displaced, directories.from.id)?,
                    errno,
                    "the new name is a directory above the old",
                )?;
            }
        }
        displaced
            .filter(|_| mode != Rename::Exchange)
            .map_or(Ok(()), |node| check_removable(node, moved.is_directory()))
    }

    /// Whether `outer` is the directory `inner` or one above it.
    pub(crate) fn holds(&mut self, outer: &Node, mut inner: Object) -> Result<bool> {
        if !outer.is_directory() || outer.links <= 2 {
            return Ok(outer.id == inner);
        }
        let mut seen = std::collections::HashSet::new();
        while inner != outer.id && inner != ROOT_INODE {
            if !seen.insert(inner) {
                return Err(Error::inconsistent(format_args!("directory {} is inside itself", inner.0)));
            }
            inner = self.node(inner)?.parent;
        }
        Ok(inner == outer.id)
    }
}
