//! Stores a sequence of [`Item`]s in a version that nobody else sees.
//!
//! The inodes that have begun stay in memory and are stored once, at their end. Names must come in order, which proves
//! each to be free without a lookup. So the version is consistent only after the last item.

use std::collections::HashMap;
use std::fmt;

use stratafs_engine::{Object, Version};

use super::item::{Header, Item, Xattrs};
use crate::error::require;
use crate::posix::create::{MAX_LINKS, check_new_name, check_target};
use crate::posix::extents::{self, BLOCK};
use crate::posix::{acl, xattr_store};
use crate::types::ROOT_INODE;
use crate::volume::Volume;
use crate::volume::batch::{Batch, TRANSACTION_BYTES};
use crate::volume::edit::{Edit, InodeMut};
use crate::volume::records::{Inode, Key};
use crate::volume::tree::Link;
use crate::{Error, Kind, Result};

/// Builds a tree from its items. After an error the version is of no use.
pub struct Filler<'a> {
    batch: Batch<'a>,
    /// The name that the tree gets. Without one it fills the version's empty root, which keeps its owner.
    place: Option<Link>,
    /// What has begun and not ended, the root of the tree first.
    open: Vec<Open>,
    /// The inode behind each link id.
    linked: HashMap<u64, Object>,
    is_complete: bool,
}

struct Open {
    node: InodeMut,
    /// The name of its latest entry.
    last_name: Vec<u8>,
}

fn malformed() -> Error {
    Error::new(libc::EINVAL, "the items of the tree are malformed")
}

impl<'a> Filler<'a> {
    pub(crate) fn new(volume: &'a Volume, version: Version, place: Option<Link>) -> Self {
        let batch = Batch::new(volume, version, None);
        Self { batch, place, open: Vec::new(), linked: HashMap::new(), is_complete: false }
    }

    /// Stores the next item.
    pub fn take(&mut self, item: Item) -> Result<()> {
        if self.is_complete || !item.may_follow(self.open.last().map(|open| open.node.kind)) {
            return Err(malformed());
        }
        match item {
            Item::Begin { name, header } => self.begin(name, &header),
            Item::Data { offset, bytes } => self.write(offset, &bytes),
            Item::End { xattrs } => self.end(&xattrs),
            Item::Link { name, link_id } => self.link(name, link_id),
            Item::Damaged { cause, .. } => Err(Error::new(libc::EIO, cause)),
        }
    }

    /// The path within the tree of the file that the last item was about.
    pub fn current_path(&self) -> Vec<u8> {
        let names = self.open.iter().map(|open| &open.last_name[..]).filter(|name| !name.is_empty());
        names.collect::<Vec<_>>().join(&b'/')
    }

    /// Commits what has been taken so far.
    pub(super) fn commit(&mut self) -> Result<()> {
        self.batch.commit()
    }

    /// Commits the rest. Fails unless the root has ended.
    pub fn finish(mut self) -> Result<()> {
        require(self.is_complete, libc::EINVAL, "the tree is cut short")?;
        self.commit()
    }

    fn begin(&mut self, name: Vec<u8>, header: &Header) -> Result<()> {
        let Header { kind, mode, uid, gid, rdev, size, atime, mtime, ref target, link_id } = *header;
        let edit = self.batch.edit(BLOCK.min(target.len() as u64))?;
        let mut node = if self.open.is_empty() && self.place.is_none() {
            let root = edit.node(ROOT_INODE)?;
            require(kind == Kind::Directory && root.size == 0, libc::EINVAL, "only an empty root can be filled")?;
            root
        } else {
            edit.new_node(edit.volume.new_inode_number()?, Inode { uid, gid, ..Inode::new(kind, 0, edit.now) })
        };
        (node.mode, node.atime, node.mtime) = (mode, atime, mtime);
        match kind {
            Kind::File => node.size = extents::end_of(size, 0)?,
            Kind::CharDevice | Kind::BlockDevice => node.rdev = rdev,
            Kind::Symlink => {
                check_target(target)?;
                (node.mode, node.size) = (0o777, target.len() as u64);
                edit.put(Key::Target(node.id), target)?;
            }
            Kind::Directory | Kind::Fifo | Kind::Socket => {}
        }
        match (self.open.last_mut(), &self.place) {
            (Some(directory), _) => directory.add(edit, name, &mut node)?,
            (None, Some(Link { parent, name })) => {
                let mut directory = edit.node(*parent)?;
                edit.attach(&mut directory, name, &mut node, None)?;
                directory.modified(edit.now);
                edit.store(&mut directory)?;
            }
            (None, None) => {}
        }
        self.linked.extend(link_id.filter(|_| kind != Kind::Directory).map(|link_id| (link_id, node.id)));
        self.open.push(Open { node, last_name: Vec::new() });
        Ok(())
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        let file = &mut self.open.last_mut().ok_or_else(malformed)?.node;
        let span = (offset % BLOCK + bytes.len() as u64).next_multiple_of(BLOCK);
        extents::write(self.batch.edit(span)?, file, offset, bytes)
    }

    fn link(&mut self, name: Vec<u8>, link_id: u64) -> Result<()> {
        let edit = self.batch.edit(0)?;
        let mut node = edit.node(*self.linked.get(&link_id).ok_or_else(malformed)?)?;
        self.open.last_mut().ok_or_else(malformed)?.add(edit, name, &mut node)?;
        require(node.links <= MAX_LINKS, libc::EMLINK, "the file has too many links")?;
        edit.store(&mut node)
    }

    fn end(&mut self, xattrs: &Xattrs) -> Result<()> {
        let Open { mut node, .. } = self.open.pop().ok_or_else(malformed)?;
        let bytes: usize = xattrs.iter().map(|(name, value)| name.len() + value.len()).sum();
        let edit = self.batch.edit(TRANSACTION_BYTES.min(bytes as u64))?;
        for (name, value) in xattrs {
            if xattr_store::is_acl(name) {
                acl::set_acl(edit, &mut node, name, value)?;
            } else {
                xattr_store::write(edit, &mut node, name, Some(value))?;
            }
        }
        self.is_complete = self.open.is_empty();
        edit.store(&mut node)
    }
}

impl Open {
    fn add(&mut self, edit: &mut Edit<'_>, name: Vec<u8>, node: &mut InodeMut) -> Result<()> {
        if name <= std::mem::replace(&mut self.last_name, name.clone()) {
            return Err(malformed());
        }
        check_new_name(self.node.id, &name)?;
        edit.attach(&mut self.node, &name, node, None)
    }
}

impl fmt::Debug for Filler<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Filler").field("place", &self.place).finish_non_exhaustive()
    }
}
