//! Translates between the kernel's vocabulary and the filesystem's.

use std::time::{Duration, SystemTime};

use fuser::{Errno, FileAttr, FileType, INodeNo, Owner, Request};

use crate::{Allocate, Attributes, Caller, Content, Error, Kind, NodeId, Rename, Result};

/// How long the kernel may keep names and attributes: in effect until it is told otherwise.
pub(super) const CACHE_TIME: Duration = Duration::from_secs(365 * 24 * 3600);
/// The most data in one READ or WRITE.
pub(super) const MAX_REQUEST_BYTES: u32 = 1 << 20;
/// One block of the filesystem, in the units of `st_blocks`.
pub(super) const MIN_SECTORS: u64 = stratafs_engine::BLOCK_BYTES as u64 / 512;

pub(super) fn errno(error: Error) -> Errno {
    if error.errno() == libc::EIO {
        log::error!("{error}");
    }
    Errno::from_i32(error.errno())
}

pub(super) fn refusal(errno: i32) -> Error {
    std::io::Error::from_raw_os_error(errno).into()
}

pub(super) fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
    }
}

pub(super) fn file_attr(attributes: &Attributes) -> FileAttr {
    FileAttr {
        size: attributes.size,
        blocks: attributes.blocks,
        atime: attributes.atime.into(),
        mtime: attributes.mtime.into(),
        ctime: attributes.ctime.into(),
        crtime: attributes.btime.into(),
        perm: attributes.mode,
        nlink: attributes.links,
        uid: attributes.uid,
        gid: attributes.gid,
        rdev: attributes.rdev,
        ..blank_attr(attributes.node, attributes.kind)
    }
}

pub(super) fn blank_attr(node: NodeId, kind: Kind) -> FileAttr {
    FileAttr {
        ino: INodeNo(node.0),
        size: 0,
        blocks: 0,
        atime: SystemTime::UNIX_EPOCH,
        mtime: SystemTime::UNIX_EPOCH,
        ctime: SystemTime::UNIX_EPOCH,
        crtime: SystemTime::UNIX_EPOCH,
        kind: file_type(kind),
        perm: 0,
        nlink: 1,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: stratafs_engine::BLOCK_BYTES as u32,
        flags: 0,
    }
}

pub(super) fn permissions(mode: u32) -> u16 {
    (mode & 0o7777) as u16
}

/// Who sent a request. Unlike the request, it can be kept.
#[derive(Clone, Copy)]
pub(super) struct Requester {
    pub(super) uid: Option<u32>,
    pub(super) gid: Option<u32>,
    pub(super) pid: u32,
}

impl From<&Request> for Requester {
    fn from(request: &Request) -> Self {
        Self { uid: request.uid(), gid: request.gid(), pid: request.pid() }
    }
}

pub(super) fn caller(owner: Owner, umask: u32) -> Caller {
    Caller { uid: owner.uid, gid: owner.gid, umask: permissions(umask) }
}

pub(super) fn mknod_content(mode: u32, rdev: u32) -> Result<Content<'static>> {
    match mode & libc::S_IFMT {
        libc::S_IFREG => Ok(Content::File),
        libc::S_IFCHR => Ok(Content::CharDevice(rdev)),
        libc::S_IFBLK => Ok(Content::BlockDevice(rdev)),
        libc::S_IFIFO => Ok(Content::Fifo),
        libc::S_IFSOCK => Ok(Content::Socket),
        _ => Err(refusal(libc::EINVAL)),
    }
}

pub(super) fn rename_mode(flags: u32, whiteout_owner: Option<Owner>) -> Result<Rename> {
    match (flags & !libc::RENAME_WHITEOUT, whiteout_owner) {
        (0, None) => Ok(Rename::Replace),
        (libc::RENAME_NOREPLACE, None) => Ok(Rename::NoReplace),
        (libc::RENAME_EXCHANGE, None) => Ok(Rename::Exchange),
        (flags @ (0 | libc::RENAME_NOREPLACE), Some(owner)) => {
            Ok(Rename::Whiteout { replace: flags == 0, caller: caller(owner, 0) })
        }
        _ => Err(refusal(libc::EINVAL)),
    }
}

pub(super) fn allocate_mode(mode: i32) -> Result<Allocate> {
    let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Ok(Allocate::Reserve { keep_size }),
        libc::FALLOC_FL_ZERO_RANGE => Ok(Allocate::Zero { keep_size }),
        libc::FALLOC_FL_PUNCH_HOLE if keep_size => Ok(Allocate::Punch),
        _ => Err(refusal(libc::EOPNOTSUPP)),
    }
}
