//! Turns the outcome of an operation into the kernel's reply.

use std::ffi::OsStr;
use std::ops::Deref;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fuser::{
    Errno, FileAttr, FileHandle, FopenFlags, Generation, INodeNo, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite,
    ReplyXattr, StatxAttr,
};

use super::convert::{CACHE_TIME, blank_attr, errno, file_type};
use super::nodes::OpenFile;
use super::served::{Given, Served};
use crate::{Kind, NodeId, Result, StatFs};

/// The size of `struct fuse_direntplus` without its name.
const ENTRY_PLUS_BYTES: usize = 152;

pub(super) trait Answer<T> {
    fn answer(self, outcome: Result<T>);
}

/// Says how a reply carries a success. Every reply carries a failure as its errno.
macro_rules! answers {
    ($($reply_type:ty, $value_type:ty, |$reply:ident, $value:pat_param| $send:expr;)*) => {$(
        impl Answer<$value_type> for $reply_type {
            fn answer(self, outcome: Result<$value_type>) {
                let $reply = self;
                match outcome {
                    Ok($value) => $send,
                    Err(error) => $reply.error(errno(error)),
                }
            }
        }
    )*};
}

answers! {
    ReplyEmpty, (), |reply, ()| reply.ok();
    ReplyAttr, FileAttr, |reply, attr| reply.attr(&CACHE_TIME, &attr);
    ReplyStatx, FileAttr, |reply, attr| {
        reply.statx(&CACHE_TIME, &StatxAttr { btime: Some(attr.crtime), ..attr.into() });
    };
    ReplyEntry, Given, |reply, given| {
        // An entry has one number for the node id and for `st_ino`. The root's differ, so its entry may not be cached.
        let cache_time = if given.attr.ino == INodeNo::ROOT { Duration::ZERO } else { CACHE_TIME };
        reply.entry(&cache_time, &given.attr, Generation(given.generation.into()));
    };
    ReplyOpen, OpenFile, |reply, file| reply.opened(FileHandle(file.0), FopenFlags::FOPEN_KEEP_CACHE);
    ReplyCreate, (Given, OpenFile), |reply, (given, file)| {
        let generation = Generation(given.generation.into());
        reply.created(&CACHE_TIME, &given.attr, generation, FileHandle(file.0), FopenFlags::FOPEN_KEEP_CACHE);
    };
    ReplyWrite, u32, |reply, length_bytes| reply.written(length_bytes);
    ReplyLseek, u64, |reply, offset| reply.offset(offset.cast_signed());
    ReplyIoctl, Vec<u8>, |reply, frame| reply.ioctl(0, &frame);
    ReplyDirectory, (), |reply, ()| reply.ok();
    ReplyDirectoryPlus, (), |reply, ()| reply.ok();
    ReplyStatfs, StatFs, |reply, space| {
        let StatFs { blocks, free_blocks, available_blocks, files, free_files, block_bytes, name_bytes, .. } = space;
        reply.statfs(blocks, free_blocks, available_blocks, files, free_files, block_bytes, name_bytes, block_bytes);
    };
}

impl Answer<Option<Given>> for ReplyEntry {
    /// Node 0 is a miss that the kernel may cache.
    fn answer(self, outcome: Result<Option<Given>>) {
        let miss = || Given { attr: blank_attr(NodeId(0), Kind::File), generation: 0 };
        self.answer(outcome.map(|found| found.unwrap_or_else(miss)));
    }
}

impl<T: Deref<Target = [u8]>> Answer<T> for ReplyData {
    fn answer(self, outcome: Result<T>) {
        match outcome {
            Ok(data) => self.data(&data),
            Err(error) => self.error(errno(error)),
        }
    }
}

/// With the size of the caller's buffer. A size of 0 asks how large it must be.
impl Answer<Vec<u8>> for (ReplyXattr, u32) {
    fn answer(self, outcome: Result<Vec<u8>>) {
        let (reply, room_bytes) = self;
        match outcome {
            Ok(value) if room_bytes == 0 => reply.size(value.len() as u32),
            Ok(value) if value.len() > room_bytes as usize => reply.error(Errno::ERANGE),
            Ok(value) => reply.data(&value),
            Err(error) => reply.error(errno(error)),
        }
    }
}

pub(super) fn list(served: &Served, directory: INodeNo, offset: u64, mut reply: ReplyDirectory) {
    let outcome = served.list(directory, offset, |entry| {
        !reply.add(INodeNo(entry.node.0), entry.offset, file_type(entry.kind), OsStr::from_bytes(entry.name))
    });
    reply.answer(outcome);
}

pub(super) fn list_plus(served: &Served, directory: INodeNo, offset: u64, mut reply: ReplyDirectoryPlus) {
    let mut has_entries = false;
    let outcome = served.list_plus(directory, offset, |entry, attributes| {
        if reply.remaining_capacity() < (ENTRY_PLUS_BYTES + entry.name.len()).next_multiple_of(8) {
            return false;
        }
        let blank = blank_attr(entry.node, entry.kind);
        let given = match attributes {
            // The kernel takes no reference from these two.
            _ if matches!(entry.name, b"." | b"..") => Given { attr: blank, generation: 0 },
            Some(attributes) => served.give(attributes),
            // Given an impossible size, the kernel lists the name, caches nothing, and forgets the node.
            None => Given { attr: FileAttr { size: u64::MAX, ..blank }, generation: served.nodes.remember(entry.node) },
        };
        has_entries = true;
        let (name, generation) = (OsStr::from_bytes(entry.name), Generation(given.generation.into()));
        !reply.add(given.attr.ino, entry.offset, name, &CACHE_TIME, &given.attr, generation)
    });
    // Entries that have been counted must be sent. The next request meets the error again.
    reply.answer(if has_entries { Ok(()) } else { outcome });
}
