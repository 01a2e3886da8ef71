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

/// The one or two folders of a rename.
struct Folders {
    from: Node,
    other: Option<Node>,
}

impl Folders {
    fn to(&mut self) -> &mut Node {
        self.other.as_mut().unwrap_or(&mut self.from)
    }
}

fn no_such_name() -> Error {
    Error::new(libc::ENOENT, "no such file")
}

/// Refuses to remove `node` unless it is an empty folder where one is expected, or no folder where none is.
fn check_removable(node: &Node, folder_expected: bool) -> Result<()> {
    require(folder_expected || !node.is_folder(), libc::EISDIR, "it is a folder")?;
    require(!folder_expected || node.is_folder(), libc::ENOTDIR, "not a folder")?;
    require(!folder_expected || node.size == 0, libc::ENOTEMPTY, "the folder is not empty")
}

impl Filesystem {
    /// Removes the name of anything but a folder. If it was the last, returns the file: an orphan, which works as
    /// before until it is [forgotten](Self::forget).
    pub fn unlink(&self, folder: NodeId, name: &[u8]) -> Result<Option<NodeId>> {
        self.remove(folder, name, false)
    }

    /// Removes an empty folder, and returns it as an orphan to be [forgotten](Self::forget).
    pub fn remove_folder(&self, folder: NodeId, name: &[u8]) -> Result<Option<NodeId>> {
        self.remove(folder, name, true)
    }

    fn remove(&self, folder: NodeId, name: &[u8], folder_expected: bool) -> Result<Option<NodeId>> {
        check_name(name)?;
        self.change(folder.handle(), Intent::Shrink, |edit| {
            let mut parent = edit.live_folder(folder.object())?;
            let Named { mut node, cookie } = edit.named(parent.id, name)?.ok_or_else(no_such_name)?;
            check_removable(&node, folder_expected)?;
            edit.detach(&mut parent, name, &mut node, cookie)?;
            node.ctime = edit.now;
            parent.modified(edit.now);
            edit.store(&mut node)?;
            edit.store(&mut parent)?;
            Ok((node.links == 0).then(|| folder.handle().node(node.id)))
        })
    }

    /// Moves a name. If that leaves another file without any, returns it as an orphan to be [forgotten](Self::forget).
    pub fn rename(
        &self,
        folder: NodeId,
        name: &[u8],
        new_folder: NodeId,
        new_name: &[u8],
        mode: Rename,
    ) -> Result<Option<NodeId>> {
        require_same_version(folder, new_folder)?;
        check_name(name)?;
        check_new_name(new_folder.object(), new_name)?;
        let orphan = self.change(folder.handle(), METADATA, |edit| {
            let from = edit.live_folder(folder.object())?;
            let other = (new_folder != folder).then(|| edit.live_folder(new_folder.object())).transpose()?;
            edit.rename(Folders { from, other }, name, new_name, mode)
        })?;
        Ok(orphan.map(|id| folder.handle().node(id)))
    }
}

impl Edit<'_> {
    fn named(&mut self, folder: Object, name: &[u8]) -> Result<Option<Named>> {
        let Some(entry) = self.entry(folder, name)? else { return Ok(None) };
        Ok(Some(Named { node: self.node(entry.inode)?, cookie: entry.cookie }))
    }

    fn rename(&mut self, mut folders: Folders, name: &[u8], new_name: &[u8], mode: Rename) -> Result<Option<Object>> {
        let mut moved = self.named(folders.from.id, name)?.ok_or_else(no_such_name)?;
        let mut displaced = self.named(folders.to().id, new_name)?;
        match (&displaced, mode) {
            (None, Rename::Exchange) => return Err(no_such_name()),
            (Some(_), Rename::NoReplace | Rename::Whiteout { replace: false, .. }) => {
                return Err(Error::new(libc::EEXIST, "the name is taken"));
            }
            (Some(displaced), _) if displaced.node.id == moved.node.id => return Ok(None),
            _ => self.check_move(&folders, &moved.node, displaced.as_ref().map(|named| &named.node), mode)?,
        }

        // A name that stays keeps its place in the listing, and so does a file that stays in its folder.
        let old_name_stays = matches!(mode, Rename::Exchange | Rename::Whiteout { .. });
        let kept_cookie = (folders.other.is_none() && !old_name_stays).then_some(moved.cookie);
        let cookie = displaced.as_ref().map(|displaced| displaced.cookie).or(kept_cookie);
        self.detach(&mut folders.from, name, &mut moved.node, moved.cookie)?;
        if let Some(Named { node, cookie }) = &mut displaced {
            self.detach(folders.to(), new_name, node, *cookie)?;
            if mode == Rename::Exchange {
                self.attach(&mut folders.from, name, node, Some(moved.cookie))?;
            }
        }
        self.attach(folders.to(), new_name, &mut moved.node, cookie)?;
        if let Rename::Whiteout { caller, .. } = mode {
            let mut whiteout = self.new_child(&folders.from, Content::CharDevice(0), 0, caller)?;
            self.attach(&mut folders.from, name, &mut whiteout, Some(moved.cookie))?;
            self.store(&mut whiteout)?;
        }

        for Named { node, .. } in std::iter::once(&mut moved).chain(&mut displaced) {
            node.ctime = self.now;
            self.store(node)?;
        }
        for folder in std::iter::once(&mut folders.from).chain(&mut folders.other) {
            folder.modified(self.now);
            self.store(folder)?;
        }
        Ok(displaced.filter(|displaced| displaced.node.links == 0).map(|displaced| displaced.node.id))
    }

    fn check_move(&mut self, folders: &Folders, moved: &Node, displaced: Option<&Node>, mode: Rename) -> Result<()> {
        if let Some(to) = &folders.other {
            require(!self.holds(moved, to.id)?, libc::EINVAL, "a folder cannot move into itself")?;
            if let Some(displaced) = displaced {
                let errno = if mode == Rename::Exchange { libc::EINVAL } else { libc::ENOTEMPTY };
                require(!self.holds(displaced, folders.from.id)?, errno, "the new name is a folder above the old")?;
            }
        }
        displaced.filter(|_| mode != Rename::Exchange).map_or(Ok(()), |node| check_removable(node, moved.is_folder()))
    }

    /// Whether `outer` is the folder `inner` or one above it.
    pub(crate) fn holds(&mut self, outer: &Node, mut inner: Object) -> Result<bool> {
        if !outer.is_folder() || outer.links <= 2 {
            return Ok(outer.id == inner);
        }
        let mut seen = std::collections::HashSet::new();
        while inner != outer.id && inner != ROOT_INODE {
            if !seen.insert(inner) {
                return Err(Error::inconsistent(format_args!("folder {} is inside itself", inner.0)));
            }
            inner = self.node(inner)?.parent;
        }
        Ok(inner == outer.id)
    }
}
