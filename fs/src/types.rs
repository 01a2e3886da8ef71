//! How versions and files are identified and described.

use stratafs_engine::Object;

use crate::Timestamp;

/// The largest size of a file.
pub const MAX_FILE_BYTES: u64 = i64::MAX as u64;

/// The low bits of a [`NodeId`], which hold the inode number.
pub(crate) const INODE_BITS: u32 = 40;
/// The root directory of every version.
pub const ROOT_INODE: Object = Object(1);

/// Identifies a named version, across renames, snapshots, rollbacks and remounts. It is never 0, and has 24 bits.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Handle(pub u32);

impl Handle {
    pub(crate) const MAX: Self = Self(u32::MAX >> (INODE_BITS - 32));

    /// The version's root directory.
    pub fn root(self) -> NodeId {
        self.node(ROOT_INODE)
    }

    pub(crate) fn node(self, inode: Object) -> NodeId {
        NodeId::new(self, inode.0)
    }
}

/// Identifies a file of any kind in one version, and serves as its `st_ino`.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct NodeId(pub u64);

impl NodeId {
    /// The file with that inode number in that version.
    pub fn new(handle: Handle, inode: u64) -> Self {
        Self(u64::from(handle.0) << INODE_BITS | inode)
    }

    /// The version that holds the file.
    pub fn handle(self) -> Handle {
        Handle((self.0 >> INODE_BITS) as u32)
    }

    /// The inode number, which is the same in every version that has the file.
    pub fn inode(self) -> u64 {
        self.0 & ((1 << INODE_BITS) - 1)
    }

    pub(crate) fn object(self) -> Object {
        Object(self.inode())
    }
}

/// The type of a file.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub enum Kind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A character device.
    CharDevice,
    /// A block device.
    BlockDevice,
    /// A named pipe.
    Fifo,
    /// A Unix socket.
    Socket,
}

impl Kind {
    /// The kind that the `S_IFMT` bits of `mode` stand for.
    pub fn from_mode(mode: u32) -> Option<Self> {
        [Self::File, Self::Directory, Self::Symlink, Self::CharDevice, Self::BlockDevice, Self::Fifo, Self::Socket]
            .into_iter()
            .find(|kind| kind.mode_bits() == mode & libc::S_IFMT)
    }

    /// The `S_IFMT` bits of this kind.
    pub fn mode_bits(self) -> u32 {
        match self {
            Self::File => libc::S_IFREG,
            Self::Directory => libc::S_IFDIR,
            Self::Symlink => libc::S_IFLNK,
            Self::CharDevice => libc::S_IFCHR,
            Self::BlockDevice => libc::S_IFBLK,
            Self::Fifo => libc::S_IFIFO,
            Self::Socket => libc::S_IFSOCK,
        }
    }
}

/// What `stat` tells of a file.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Attributes {
    /// The file.
    pub node: NodeId,
    /// Its type.
    pub kind: Kind,
    /// Permissions, with the set-id and sticky bits.
    pub mode: u16,
    /// How many names it has. A directory has 2, and one for each directory in it.
    pub links: u32,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// The number of a device.
    pub rdev: u32,
    /// The length in bytes.
    pub size: u64,
    /// Space allocated, in units of 512 bytes, before compression and sharing.
    pub blocks: u64,
    /// The access time. Reading does not change it.
    pub atime: Timestamp,
    /// When the contents last changed.
    pub mtime: Timestamp,
    /// When anything last changed.
    pub ctime: Timestamp,
    /// When the file was made.
    pub btime: Timestamp,
}

/// Who makes a file. The default is root.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Caller {
    /// The new file's owner.
    pub uid: u32,
    /// Its group, unless its directory has the set-group-id bit.
    pub gid: u32,
    /// Permissions to withhold, unless its directory has a default ACL.
    pub umask: u16,
}

impl Caller {
    /// A user who withholds no permissions.
    pub const fn new(uid: u32, gid: u32) -> Self {
        Self { uid, gid, umask: 0 }
    }

    /// The same user, with this umask.
    #[must_use]
    pub const fn with_umask(self, umask: u16) -> Self {
        Self { umask, ..self }
    }
}

/// What a new file is.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Content<'a> {
    /// An empty regular file.
    File,
    /// An empty directory.
    Directory,
    /// A symbolic link to this target.
    Symlink(&'a [u8]),
    /// The character device of this number.
    CharDevice(u32),
    /// The block device of this number.
    BlockDevice(u32),
    /// A named pipe.
    Fifo,
    /// A Unix socket.
    Socket,
}

impl Content<'_> {
    pub(crate) fn kind(self) -> Kind {
        match self {
            Self::File => Kind::File,
            Self::Directory => Kind::Directory,
            Self::Symlink(_) => Kind::Symlink,
            Self::CharDevice(_) => Kind::CharDevice,
            Self::BlockDevice(_) => Kind::BlockDevice,
            Self::Fifo => Kind::Fifo,
            Self::Socket => Kind::Socket,
        }
    }
}

/// Whether a named version can change.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub enum VersionKind {
    /// It is read-only.
    Snapshot,
    /// It is writable.
    Branch,
}
