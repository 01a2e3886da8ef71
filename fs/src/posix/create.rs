//! Making files and giving them names.

use stratafs_engine::Object;

use super::acl;
use super::lookup::require_directory;
use super::privileges::SET_GID;
use crate::error::require;
use crate::name::check_name;
use crate::types::ROOT_INODE;
use crate::volume::edit::{Edit, InodeMut, METADATA};
use crate::volume::records::{Inode, Key};
use crate::volume::{Volume, edit};
use crate::{Attributes, BRANCHES_FOLDER, Caller, Content, Error, Kind, NodeId, Result, SNAPSHOTS_FOLDER};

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

pub(crate) fn make(
    volume: &Volume,
    directory: NodeId,
    name: &[u8],
    content: Content<'_>,
    mode: u16,
    caller: Caller,
) -> Result<Attributes> {
    let branch = directory.handle();
    let node =
        edit::change(volume, branch, METADATA, |edit| make_in(edit, directory.object(), name, content, mode, caller))?;
    Ok(node.attributes(branch.node(node.id)))
}

pub(crate) fn make_unnamed(volume: &Volume, directory: NodeId, mode: u16, caller: Caller) -> Result<Attributes> {
    edit::change(volume, directory.handle(), METADATA, |edit| {
        let parent = edit.node(directory.object())?;
        require_directory(&parent)?;
        let mut node = new_child(edit, &parent, Content::File, mode, caller)?;
        edit.store(&mut node)?;
        Ok(node.attributes(directory.handle().node(node.id)))
    })
}

pub(crate) fn link(volume: &Volume, node: NodeId, directory: NodeId, name: &[u8]) -> Result<Attributes> {
    require_same_version(node, directory)?;
    let linked =
        edit::change(volume, node.handle(), METADATA, |edit| link_in(edit, node.object(), directory.object(), name))?;
    Ok(linked.attributes(node))
}

pub(crate) fn make_in(
    edit: &mut Edit<'_>,
    directory: Object,
    name: &[u8],
    content: Content<'_>,
    mode: u16,
    caller: Caller,
) -> Result<InodeMut> {
    let mut directory = directory_with_free_name(edit, directory, name)?;
    let mut node = new_child(edit, &directory, content, mode, caller)?;
    add_entry(edit, &mut directory, name, &mut node)?;
    Ok(node)
}

pub(crate) fn link_in(edit: &mut Edit<'_>, id: Object, directory: Object, name: &[u8]) -> Result<InodeMut> {
    let mut directory = directory_with_free_name(edit, directory, name)?;
    let mut node = edit.node(id)?;
    require(!node.is_directory(), libc::EPERM, "a directory cannot have a second name")?;
    require(node.links < MAX_LINKS, libc::EMLINK, "the file has too many links")?;
    add_entry(edit, &mut directory, name, &mut node)?;
    Ok(node)
}

/// A directory that has not been removed.
pub(super) fn live_directory(edit: &mut Edit<'_>, id: Object) -> Result<InodeMut> {
    let directory = edit.node(id)?;
    require_directory(&directory)?;
    require(directory.links > 0, libc::ENOENT, "the directory has been removed")?;
    Ok(directory)
}

fn directory_with_free_name(edit: &mut Edit<'_>, id: Object, name: &[u8]) -> Result<InodeMut> {
    check_new_name(id, name)?;
    let directory = live_directory(edit, id)?;
    require(directory.size == 0 || edit.entry(id, name)?.is_none(), libc::EEXIST, "the name is taken")?;
    Ok(directory)
}

fn add_entry(edit: &mut Edit<'_>, directory: &mut InodeMut, name: &[u8], node: &mut InodeMut) -> Result<()> {
    edit.attach(directory, name, node, None)?;
    node.ctime = edit.now;
    directory.modified(edit.now);
    edit.store(node)?;
    edit.store(directory)
}

/// Starts an inode with what it inherits from `directory`. The caller stores it.
pub(super) fn new_child(
    edit: &mut Edit<'_>,
    directory: &InodeMut,
    content: Content<'_>,
    mode: u16,
    caller: Caller,
) -> Result<InodeMut> {
    if edit.is_at_quota {
        return Err(Error::over_quota());
    }
    let mut inode = Inode { uid: caller.uid, gid: caller.gid, ..Inode::new(content.kind(), mode & 0o7777, edit.now) };
    if directory.mode & SET_GID != 0 {
        inode.gid = directory.gid;
        inode.mode |= if inode.kind == Kind::Directory { SET_GID } else { 0 };
    }
    let mut node = edit.new_node(edit.volume.new_inode_number()?, inode);
    if let Content::CharDevice(number) | Content::BlockDevice(number) = content {
        node.rdev = number;
    }
    if let Content::Symlink(target) = content {
        check_target(target)?;
        (node.mode, node.size) = (0o777, target.len() as u64);
        edit.put(Key::Target(node.id), target)?;
    } else {
        acl::inherit_permissions(edit, directory, &mut node, caller.umask)?;
    }
    Ok(node)
}

/// Gives a new version its root directory.
pub(crate) fn make_root(edit: &mut Edit<'_>, Caller { uid, gid, .. }: Caller) -> Result<()> {
    let inode = Inode { uid, gid, links: 2, parent: ROOT_INODE, ..Inode::new(Kind::Directory, 0o755, edit.now) };
    let mut root = edit.new_node(ROOT_INODE, inode);
    edit.store(&mut root)
}
