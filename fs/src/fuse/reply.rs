//! Turns the outcome of an operation into the kernel's reply.

use std::ops::Deref;
use std::time::Duration;

use fuser::{
    Errno, FileAttr, FileHandle, FopenFlags, Generation, INodeNo, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite,
    ReplyXattr, StatxAttr,
};

use super::convert::{CACHE_TIME, blank_attr, errno};
use super::nodes::OpenFile;
use crate::{Kind, NodeId, Result, StatFs};

/// A node that a reply hands to the kernel. Its lookup has already been counted.
pub(super) struct EntryReply {
    pub(super) attr: FileAttr,
    pub(super) generation: u32,
}

/// An entry of a listing.
pub(super) struct DirEntry<'a> {
    pub(super) name: &'a [u8],
    pub(super) node: NodeId,
    pub(super) kind: Kind,
    pub(super) offset: u64,
}

impl<'a> From<crate::Entry<'a>> for DirEntry<'a> {
    fn from(entry: crate::Entry<'a>) -> Self {
        Self { name: entry.name, node: entry.node, kind: entry.kind, offset: entry.offset }
    }
}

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
    ReplyEntry, EntryReply, |reply, entry| {
        // fuser sends one number as both the node id and `st_ino`. For the root they differ, so the kernel must not
        // keep these attributes.
        let cache_time = if entry.attr.ino == INodeNo::ROOT { Duration::ZERO } else { CACHE_TIME };
        reply.entry(&cache_time, &entry.attr, Generation(entry.generation.into()));
    };
    ReplyOpen, OpenFile, |reply, file| reply.opened(FileHandle(file.0), FopenFlags::FOPEN_KEEP_CACHE);
    ReplyCreate, (EntryReply, OpenFile), |reply, (entry, file)| {
        let generation = Generation(entry.generation.into());
        reply.created(&CACHE_TIME, &entry.attr, generation, FileHandle(file.0), FopenFlags::FOPEN_KEEP_CACHE);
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

impl Answer<Option<EntryReply>> for ReplyEntry {
    /// Node 0 says that the name does not exist. Unlike `ENOENT`, the kernel may cache that.
    fn answer(self, outcome: Result<Option<EntryReply>>) {
        let miss = || EntryReply { attr: blank_attr(NodeId(0), Kind::File), generation: 0 };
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

/// The number is the size of the caller's buffer. A size of 0 asks how large it must be.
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
