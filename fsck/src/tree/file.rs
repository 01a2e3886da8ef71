//! Collects the records of one inode in one version, and checks that they agree with each other.

use stratafs_engine::{BLOCK_BYTES, Block, Object, Result, View, WINDOW_BYTES, Window};
use stratafs_fs::Kind;
use stratafs_fs::records::{Flags, Inode, Key, ROOT_INODE, XATTR_CHUNK_BYTES, xattr_charge};

use crate::records::{self, Link};

const XATTR_FLAGS: [Flags; 3] = [Flags::ACCESS_ACL, Flags::DEFAULT_ACL, Flags::CAPABILITY];

/// Totals over some windows of a file.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Extents {
    pub(crate) allocated_bytes: u64,
    /// The smallest file size that reaches into the last block with data: that block's offset plus 1.
    pub(crate) data_end: u64,
    /// The same, for preallocated blocks.
    pub(crate) reserved_end: u64,
}

impl Extents {
    pub(crate) fn add(&mut self, index: u64, window: &Window) {
        self.allocated_bytes += window.allocated_bytes();
        let start = index.saturating_mul(WINDOW_BYTES);
        if window.is_inline() {
            self.data_end = start.saturating_add(1);
            return;
        }
        for block in 0..WINDOW_BYTES as usize / BLOCK_BYTES {
            let end = start.saturating_add((block * BLOCK_BYTES + 1) as u64);
            match window.block(block) {
                Block::Hole => {}
                Block::Preallocated => self.reserved_end = end,
                Block::Data { .. } => self.data_end = end,
            }
        }
    }

    /// Sums the window that holds `offset` and all later ones.
    pub(crate) fn read(view: &View, id: Object, offset: u64) -> Result<Self> {
        let mut extents = Self::default();
        for window in view.windows(id, offset / WINDOW_BYTES..u64::MAX) {
            window.map(|(index, window)| extents.add(index, &window))?;
        }
        Ok(extents)
    }
}

pub(crate) struct Xattr {
    pub(crate) name: Vec<u8>,
    value_bytes: usize,
    chunks: usize,
    in_sequence: bool,
}

impl Xattr {
    /// Whether no chunk is missing. A value is stored as consecutive full chunks followed by one short chunk.
    pub(crate) fn is_whole(&self) -> bool {
        self.in_sequence && self.value_bytes / XATTR_CHUNK_BYTES + 1 == self.chunks
    }
}

pub(crate) struct File {
    pub(crate) id: Object,
    pub(crate) inode: Option<Inode>,
    /// The inode's names according to its back-references, sorted.
    pub(crate) links: Vec<Link>,
    pub(crate) xattrs: Vec<Xattr>,
    pub(crate) target_bytes: Option<u64>,
    record_count: usize,
}

impl File {
    pub(crate) fn new(id: Object) -> Self {
        Self { id, inode: None, links: Vec::new(), xattrs: Vec::new(), target_bytes: None, record_count: 0 }
    }

    pub(crate) fn read(view: &View, id: Object) -> Result<Self> {
        let mut file = Self::new(id);
        records::scan(records::of_inode(view, id), |key, value| {
            Key::decode(key).into_iter().for_each(|key| file.add(key, value));
            Ok(())
        })?;
        Ok(file)
    }

    /// Adds one of the inode's records. They must come in key order.
    pub(crate) fn add(&mut self, key: Key<'_>, value: &[u8]) {
        self.record_count += 1;
        match key {
            Key::Inode(_) => self.inode = Inode::decode(value).ok(),
            Key::Link { parent, name, .. } => self.links.push(Link { parent, name: name.to_vec() }),
            Key::Target(_) => self.target_bytes = Some(value.len() as u64),
            Key::Xattr { name, chunk, .. } => {
                let continued = self.xattrs.pop_if(|last| last.name == name);
                let mut xattr = continued.unwrap_or_else(|| Xattr {
                    name: name.into(),
                    value_bytes: 0,
                    chunks: 0,
                    in_sequence: true,
                });
                xattr.in_sequence &=
                    xattr.chunks == usize::from(chunk) && xattr.value_bytes == xattr.chunks * XATTR_CHUNK_BYTES;
                xattr.value_bytes += value.len();
                xattr.chunks += 1;
                self.xattrs.push(xattr);
            }
            _ => {}
        }
    }

    pub(crate) fn kind(&self) -> Option<Kind> {
        self.inode.map(|inode| inode.kind)
    }

    /// Returns `inode` with every derived field recomputed from the other records and `extents`. A directory's counts
    /// of entries and subdirectories depend on other inodes, and are left unchanged.
    pub(crate) fn derive(&self, mut inode: Inode, extents: &Extents) -> Inode {
        let xattrs = || self.xattrs.iter().filter(|xattr| xattr.is_whole());
        inode.xattr_bytes = xattrs().map(|xattr| xattr_charge(xattr.name.len(), xattr.value_bytes)).sum();
        for flag in XATTR_FLAGS {
            inode.flags.set(flag, xattrs().any(|xattr| Flags::for_xattr(&xattr.name) == Some(flag)));
        }
        if inode.kind != Kind::Directory {
            inode.links = self.links.len() as u32;
        }
        match (inode.kind, self.links.first()) {
            (Kind::Directory, _) if self.id == ROOT_INODE => {
                (inode.parent, inode.links) = (ROOT_INODE, inode.links.max(2))
            }
            (Kind::Directory, Some(link)) => (inode.parent, inode.links) = (link.parent, inode.links.max(2)),
            (Kind::Directory, None) => inode.links = 0,
            (Kind::Symlink, _) => inode.size = self.target_bytes.unwrap_or(inode.size),
            (Kind::File, _) => {
                inode.allocated_bytes = extents.allocated_bytes;
                if !inode.flags.contains(Flags::TRUNCATING) {
                    if extents.data_end > inode.size {
                        inode.size =
                            extents.data_end.saturating_add(BLOCK_BYTES as u64 - 1).min(stratafs_fs::MAX_FILE_BYTES);
                    }
                    if extents.reserved_end > inode.size {
                        inode.flags.set(Flags::RESERVED_PAST_END, true);
                    }
                }
            }
            _ => {}
        }
        inode
    }

    /// The first way in which the inode's records disagree.
    pub(crate) fn fault(&self, extents: &Extents) -> Option<String> {
        let Some(inode) = self.inode else {
            let has_remains = self.record_count > 0 || extents.allocated_bytes > 0 || self.id == ROOT_INODE;
            return has_remains.then(|| "its inode record is missing or malformed".into());
        };
        let (derived, names) = (self.derive(inode, extents), self.links.len());
        let is_directory = inode.kind == Kind::Directory;
        Some(if self.id == ROOT_INODE && (!is_directory || names > 0) {
            "the root is not a directory, or has a name".into()
        } else if is_directory && names > 1 {
            format!("it is a directory with {names} names")
        } else if derived.links != inode.links {
            format!("it has {names} names, and a link count of {}", inode.links)
        } else if derived.parent != inode.parent {
            format!("it is in directory {}, and names directory {} as its parent", derived.parent.0, inode.parent.0)
        } else if is_directory && inode.links == 0 && inode.size > 0 {
            "it is a deleted directory that has entries".into()
        } else if self.target_bytes.is_some() != (inode.kind == Kind::Symlink) {
            "it is a symlink without a target, or has a target and is none".into()
        } else if inode.kind != Kind::File && extents.allocated_bytes > 0 {
            "it has data, and is not a regular file".into()
        } else if derived.allocated_bytes != inode.allocated_bytes {
            format!("it has {} bytes allocated, and counts {}", derived.allocated_bytes, inode.allocated_bytes)
        } else if derived.size != inode.size {
            format!("its size of {} does not match its contents", inode.size)
        } else if derived.xattr_bytes != inode.xattr_bytes || !self.xattrs.iter().all(Xattr::is_whole) {
            "its extended attributes are incomplete, or miscounted".into()
        } else if derived.flags != inode.flags {
            "its flags are wrong".into()
        } else {
            return None;
        })
    }
}
