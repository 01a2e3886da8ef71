//! Making files and giving them names.

use stratafs_engine::Object;

use super::attributes::SET_GID;
use super::lookup::require_directory;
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

/// Refuses a name that `directory` cannot be given.
pub(crate) fn check_new_name(directory: Object, name: &[u8]) -> Result<()> {
    check_name(name)?;
    let reserved = directory == ROOT_INODE && (name == SNAPSHOTS_FOLDER || name == BRANCHES_FOLDER);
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
    /// Makes a file of any kind. The caller's umask, or else the directory's default ACL, is applied to `mode`.
    pub fn make(
        &self,
        directory: NodeId,
        name: &[u8],
        content: Content<'_>,
        mode: u16,
        caller: Caller,
    ) -> Result<Attributes> {
        let branch = directory.handle();
        let node = self.change(branch, METADATA, |edit| edit.make(directory.object(), name, content, mode, caller))?;
        Ok(node.attributes(branch.node(node.id)))
    }

    /// Makes a regular file without a name, as `O_TMPFILE` does. It is an orphan until it is [linked](Self::link).
    pub fn make_unnamed(&self, directory: NodeId, mode: u16, caller: Caller) -> Result<Attributes> {
        self.change(directory.handle(), METADATA, |edit| {
            let parent = edit.node(directory.object())?;
            require_directory(&parent)?;
            let mut node = edit.new_child(&parent, Content::File, mode, caller)?;
            edit.store(&mut node)?;
            Ok(node.attributes(directory.handle().node(node.id)))
        })
    }

    /// Gives a file another name.
    pub fn link(&self, node: NodeId, directory: NodeId, name: &[u8]) -> Result<Attributes> {
        require_same_version(node, directory)?;
        let linked = self.change(node.handle(), METADATA, |edit| edit.link(node.object(), directory.object(), name))?;
        Ok(linked.attributes(node))
    }
}

impl Edit<'_> {
    pub(crate) fn make(
        &mut self,
        directory: Object,
        name: &[u8],
        content: Content<'_>,
        mode: u16,
        caller: Caller,
    ) -> Result<Node> {
        let mut directory = self.directory_with_room(directory, name)?;
        let mut node = self.new_child(&directory, content, mode, caller)?;
        self.add_entry(&mut directory, name, &mut node)?;
        Ok(node)
    }

    pub(crate) fn link(&mut self, id: Object, directory: Object, name: &[u8]) -> Result<Node> {
        let mut directory = self.directory_with_room(directory, name)?;
        let mut node = self.node(id)?;
        require(!node.is_directory(), libc::EPERM, "a directory cannot have a second name")?;
        require(node.links < MAX_LINKS, libc::EMLINK, "the file has too many links")?;
        self.add_entry(&mut directory, name, &mut node)?;
        Ok(node)
    }

    /// A directory that has not been removed.
    pub(super) fn live_directory(&mut self, id: Object) -> Result<Node> {
        let directory = self.node(id)?;
        require_directory(&directory)?;
        require(directory.links > 0, libc::ENOENT, "the directory has been removed")?;
        Ok(directory)
    }

    fn directory_with_room(&mut self, id: Object, name: &[u8]) -> Result<Node> {
        check_new_name(id, name)?;
        let directory = self.live_directory(id)?;
        require(directory.size == 0 || self.entry(id, name)?.is_none(), libc::EEXIST, "the name is taken")?;
        Ok(directory)
    }

    fn add_entry(&mut self, directory: &mut Node, name: &[u8], node: &mut Node) -> Result<()> {
        self.attach(directory, name, node, None)?;
        node.ctime = self.now;
        directory.modified(self.now);
        self.store(node)?;
        self.store(directory)
    }

    /// Starts an inode with what it inherits from `directory`. The caller stores it.
    pub(super) fn new_child(
        &mut self,
        directory: &Node,
        content: Content<'_>,
        mode: u16,
        caller: Caller,
    ) -> Result<Node> {
        let mut inode =
            Inode { uid: caller.uid, gid: caller.gid, ..Inode::new(content.kind(), mode & 0o7777, self.now) };
        if directory.mode & SET_GID != 0 {
            inode.gid = directory.gid;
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
            self.inherit_permissions(directory, &mut node, caller.umask)?;
        }
        Ok(node)
    }
}
