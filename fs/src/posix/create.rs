//! Making files and giving them names.

use stratafs_engine::Object;

use super::attributes::SET_GID;
use super::lookup::require_folder;
use crate::edit::{Edit, METADATA, Node};
use crate::error::require;
use crate::name::check_name;
use crate::records::{Inode, Key};
use crate::types::ROOT_INODE;
use crate::{Attributes, BRANCHES_FOLDER, Caller, Content, Filesystem, Kind, NodeId, Result, SNAPSHOTS_FOLDER};

/// The most names that a file can have.
pub(crate) const MAX_LINKS: u32 = 65_000;
/// The longest target of a symlink.
const MAX_TARGET_BYTES: usize = 4095;

/// Refuses a name that `folder` cannot be given.
pub(crate) fn check_new_name(folder: Object, name: &[u8]) -> Result<()> {
    check_name(name)?;
    let reserved = folder == ROOT_INODE && (name == SNAPSHOTS_FOLDER || name == BRANCHES_FOLDER);
    require(!reserved, libc::EEXIST, "the name is reserved at the root of a version")
}

pub(crate) fn check_target(target: &[u8]) -> Result<()> {
    require(!target.is_empty(), libc::ENOENT, "the target of a symlink cannot be empty")?;
    require(target.len() <= MAX_TARGET_BYTES, libc::ENAMETOOLONG, "the target of a symlink is too long")?;
    require(!target.contains(&0), libc::EINVAL, "the target of a symlink cannot hold NUL")
}

pub(crate) fn require_same_version(a: NodeId, b: NodeId) -> Result<()> {
    require(a.handle() == b.handle(), libc::EXDEV, "a name cannot refer to a file of another version")
}

impl Filesystem {
    /// Makes a file of any kind. The caller's umask, or else the folder's default ACL, is applied to `mode`.
    pub fn make(
        &self,
        folder: NodeId,
        name: &[u8],
        content: Content<'_>,
        mode: u16,
        caller: Caller,
    ) -> Result<Attributes> {
        let branch = folder.handle();
        let node = self.change(branch, METADATA, |edit| edit.make(folder.object(), name, content, mode, caller))?;
        Ok(node.attributes(branch.node(node.id)))
    }

    /// Makes a regular file without a name, as `O_TMPFILE` does. It is an orphan until it is [linked](Self::link).
    pub fn make_unnamed(&self, folder: NodeId, mode: u16, caller: Caller) -> Result<Attributes> {
        self.change(folder.handle(), METADATA, |edit| {
            let parent = edit.node(folder.object())?;
            require_folder(&parent)?;
            let mut node = edit.new_child(&parent, Content::File, mode, caller)?;
            edit.store(&mut node)?;
            Ok(node.attributes(folder.handle().node(node.id)))
        })
    }

    /// Gives a file another name.
    pub fn link(&self, node: NodeId, folder: NodeId, name: &[u8]) -> Result<Attributes> {
        require_same_version(node, folder)?;
        let linked = self.change(node.handle(), METADATA, |edit| edit.link(node.object(), folder.object(), name))?;
        Ok(linked.attributes(node))
    }
}

impl Edit<'_> {
    pub(crate) fn make(
        &mut self,
        folder: Object,
        name: &[u8],
        content: Content<'_>,
        mode: u16,
        caller: Caller,
    ) -> Result<Node> {
        let mut folder = self.folder_with_room(folder, name)?;
        let mut node = self.new_child(&folder, content, mode, caller)?;
        self.add_entry(&mut folder, name, &mut node)?;
        Ok(node)
    }

    pub(crate) fn link(&mut self, id: Object, folder: Object, name: &[u8]) -> Result<Node> {
        let mut folder = self.folder_with_room(folder, name)?;
        let mut node = self.node(id)?;
        require(!node.is_folder(), libc::EPERM, "a folder cannot have a second name")?;
        require(node.links < MAX_LINKS, libc::EMLINK, "the file has too many links")?;
        self.add_entry(&mut folder, name, &mut node)?;
        Ok(node)
    }

    /// A folder that has not been removed.
    pub(super) fn live_folder(&mut self, id: Object) -> Result<Node> {
        let folder = self.node(id)?;
        require_folder(&folder)?;
        require(folder.links > 0, libc::ENOENT, "the folder has been removed")?;
        Ok(folder)
    }

    fn folder_with_room(&mut self, id: Object, name: &[u8]) -> Result<Node> {
        check_new_name(id, name)?;
        let folder = self.live_folder(id)?;
        require(folder.size == 0 || self.entry(id, name)?.is_none(), libc::EEXIST, "the name is taken")?;
        Ok(folder)
    }

    fn add_entry(&mut self, folder: &mut Node, name: &[u8], node: &mut Node) -> Result<()> {
        self.attach(folder, name, node, None)?;
        node.ctime = self.now;
        folder.modified(self.now);
        self.store(node)?;
        self.store(folder)
    }

    /// Starts an inode with what it inherits from `folder`. The caller stores it.
    pub(super) fn new_child(&mut self, folder: &Node, content: Content<'_>, mode: u16, caller: Caller) -> Result<Node> {
        let mut inode =
            Inode { uid: caller.uid, gid: caller.gid, ..Inode::new(content.kind(), mode & 0o7777, self.now) };
        if folder.mode & SET_GID != 0 {
            inode.gid = folder.gid;
            inode.mode |= if inode.kind == Kind::Directory { SET_GID } else { 0 };
        }
        let mut node = self.new_node(self.fs.new_inode_number()?, inode);
        if let Content::CharDevice(number) | Content::BlockDevice(number) = content {
            node.rdev = number;
        }
        if let Content::Symlink(target) = content {
            check_target(target)?;
            (node.mode, node.size) = (0o777, target.len() as u64);
            self.put(Key::Target(node.id), target)?;
        } else {
            self.inherit_permissions(folder, &mut node, caller.umask)?;
        }
        Ok(node)
    }
}
