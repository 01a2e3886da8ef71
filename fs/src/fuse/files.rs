//! Requests on one file: its attributes, opening it, and writing to it.
//!
//! Writes go through the kernel's writeback cache. So while a file is open for writing, the kernel may have data that
//! has not reached us, and only the kernel knows the mtime. A write that it sends later from that cache is a *delayed
//! write*.
//!
//! The kernel also stamps direct writes and `fallocate`, and sends the time later unless it has sent that time already.
//! A stamp of ours could be a tick later and would then stay in the image, so these requests leave the times alone.

use std::sync::Arc;

use fuser::{FileAttr, INodeNo, WriteFlags};

use super::catch_up::CatchUp;
use super::convert::{self, MIN_SECTORS, Requester, refusal};
use super::ids::VersionDirectory;
use super::nodes::{self, Freshness, OpenFile, Purpose};
use super::reply::{Answer, EntryReply};
use super::set_id::{self, SET_ID_BITS, loses_set_gid};
use super::state::MountState;
use super::switch;
use super::writeback::{DelayedWrite, Queues};
use crate::posix::space;
use crate::{Allocate, Attributes, Caller, Content, Result, SetAttributes, VersionKind, WriteOptions, XattrOptions};

/// The reply to a copy has 32 bits for its length.
const MAX_COPY_BYTES: u64 = 0xffff_f000;

pub(super) enum Opened {
    File(OpenFile),
    /// The kernel's inode must first be refreshed.
    Outdated(Arc<CatchUp>),
}

pub(super) struct Files {
    mount: Arc<MountState>,
    delayed_writes: Queues<DelayedWrite>,
}

impl Files {
    pub(super) fn new(mount: Arc<MountState>) -> Self {
        Self { mount, delayed_writes: Queues::new() }
    }

    pub(super) fn attributes(&self, id: INodeNo, file: Option<OpenFile>) -> Result<FileAttr> {
        Ok(self.mount.file_attr(&self.mount.fs.attributes(self.mount.lock(id, file)?.node)?))
    }

    pub(super) fn set_attributes(
        &self,
        request: Requester,
        id: INodeNo,
        file: Option<OpenFile>,
        mut change: SetAttributes,
    ) -> Result<FileAttr> {
        let locked = self.mount.lock(id, file)?;
        if set_id::is_empty(&change) {
            change.clear_set_id =
                set_id::empty_change_clears(request, &change, &self.mount.fs.attributes(locked.node)?)?;
        }
        // With each link, rename and unlink the kernel sends the mtime that it has, which a switch may have outdated.
        if locked.freshness != Freshness::Current && change.size.is_none() && change.atime.is_none() {
            change.mtime = None;
        }
        // The kernel sends a new ctime after each unlink. For a file with no name left, storing it would gain nothing:
        // the kernel answers `fstat` from its own copy, and `link` would set another.
        if let SetAttributes { mode: None, uid: None, gid: None, size: None, atime: None, clear_set_id: false, .. } =
            change
            && change.ctime.is_some()
            && self.mount.fs.needs_cleanup(locked.node)
            && let orphan @ Attributes { links: 0, .. } = self.mount.fs.attributes(locked.node)?
            && change.mtime == Some(orphan.mtime)
        {
            return Ok(self.mount.file_attr(&orphan));
        }
        if change.clear_set_id && change.mode.is_none() {
            let attributes = self.mount.fs.attributes(locked.node)?;
            change.mode = loses_set_gid(request, &attributes).then_some(attributes.mode & !SET_ID_BITS);
        }
        if change.size.is_some() {
            self.mount.nodes.note_use(locked.node);
        }
        if change.mtime.is_some() {
            self.mount.nodes.with_writer(locked.node, |writer| writer.owes_mtime = false);
        }
        let changed = self.mount.fs.set_attributes(locked.node, &change)?;
        self.mount.sync_file_change()?;
        Ok(self.mount.file_attr(&changed))
    }

    pub(super) fn open(&self, id: INodeNo, flags: i32) -> Result<Opened> {
        let locked = self.mount.lock(id, None)?;
        if locked.freshness != Freshness::Current {
            return locked.catch_up.map(Opened::Outdated).ok_or_else(nodes::stale);
        }
        let purpose = Purpose::of(flags);
        if purpose != Purpose::Write {
            return Ok(Opened::File(self.mount.nodes.open(locked.node, purpose)));
        }
        // Refused here, because the kernel would accept the writes into its cache.
        if self.mount.fs.version(locked.node.handle())?.kind == VersionKind::Snapshot
            || !self.mount.fs.engine().is_writable()
        {
            return Err(refusal(libc::EROFS));
        }
        let Attributes { blocks, links, .. } = self.mount.fs.attributes(locked.node)?;
        // It was found by a name that the switch has taken away. On this error the kernel looks the name up again.
        if links == 0 && locked.catch_up.is_some() {
            return Err(nodes::stale());
        }
        let file = self.mount.nodes.open(locked.node, purpose);
        if blocks == 0 {
            self.mount.notifier.expire_attributes(locked.node);
        }
        Ok(Opened::File(file))
    }

    /// Goes on with an [`open`](Self::open) that found the inode outdated. It must run as a task.
    pub(super) fn refresh_and_open(&self, mut catch_up: Arc<CatchUp>, id: INodeNo, flags: i32) -> Result<OpenFile> {
        loop {
            switch::refresh(&self.mount, &catch_up, self.mount.ids.node(id));
            match self.open(id, flags)? {
                Opened::File(file) => return Ok(file),
                Opened::Outdated(later) => catch_up = later,
            }
        }
    }

    /// Makes a file, with a name or without, and opens it.
    pub(super) fn create(
        &self,
        directory: INodeNo,
        name: Option<&[u8]>,
        mode: u32,
        caller: Caller,
        flags: i32,
    ) -> Result<(EntryReply, OpenFile)> {
        let (directory, mode) = (self.mount.lock(directory, None)?, convert::permissions(mode));
        let attributes = match name {
            // The kernel still has a miss for a name that a switch has added. On this error it looks the name up again.
            Some(name) if directory.catch_up.is_some() && self.mount.fs.lookup(directory.node, name)?.is_some() => {
                return Err(nodes::stale());
            }
            Some(name) => self.mount.fs.make(directory.node, name, Content::File, mode, caller)?,
            None => self.mount.fs.make_unnamed(directory.node, mode, caller)?,
        };
        self.mount.sync_directory_change()?;
        let mut entry = self.mount.entry_reply(&attributes);
        if Purpose::of(flags) == Purpose::Write {
            // As in `file_attr`. The kernel asks for the true count by itself when the file is closed.
            entry.attr.blocks = MIN_SECTORS;
        }
        Ok((entry, self.mount.nodes.open(attributes.node, Purpose::of(flags))))
    }

    pub(super) fn release(&self, id: INodeNo, file: OpenFile) {
        if self.mount.nodes.release(self.mount.ids.node(id), file).is_some_and(|writer| writer.overstated) {
            self.mount.notifier.expire_attributes(self.mount.ids.node(id));
        }
    }

    pub(super) fn write(
        &self,
        id: INodeNo,
        file: OpenFile,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        open_flags: i32,
    ) -> Result<u32> {
        let locked = self.mount.lock(id, Some(file))?;
        let delayed = flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        let clear_set_id = flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID)
            && self.mount.fs.attributes(locked.node)?.mode & SET_ID_BITS != 0;
        // `O_SYNC` promises a durable mtime, and after a queued write the kernel would not send its own in time.
        let keep_times = open_flags & libc::O_SYNC != libc::O_SYNC;
        let mut outcome =
            self.mount.fs.write(locked.node, offset, data, WriteOptions { delayed, keep_times, clear_set_id });
        if clear_set_id {
            self.mount.notifier.expire_attributes(locked.node);
        }
        if delayed {
            // The kernel ignores the count of a delayed write, and would take a short one for success.
            if outcome.as_ref().is_ok_and(|&written_bytes| written_bytes < data.len()) {
                outcome = Err(refusal(libc::ENOSPC));
            }
            self.mount.nodes.with_writer(locked.node, |writer| match &outcome {
                Ok(_) => writer.owes_mtime = true,
                Err(error) => writer.failure = Some(error.clone()),
            });
        } else if keep_times && outcome.is_ok() {
            self.mount.nodes.with_writer(locked.node, |writer| writer.owes_mtime = true);
        }
        Ok(outcome? as u32)
    }

    pub(super) fn write_back(&self, id: INodeNo, file: OpenFile, write: DelayedWrite) {
        self.delayed_writes.submit((id.0, file.0), write, |batch| {
            let pieces: Vec<_> = batch.iter().map(|write| (write.offset, &write.data[..])).collect();
            let is_stored = batch.len() > 1 && self.write_together(id, file, &pieces).is_ok();
            // If the batch failed, each write is tried alone: it may still fit, or else gets an error of its own.
            for DelayedWrite { offset, data, reply, ticket } in batch {
                reply.answer(match is_stored {
                    true => Ok(data.len() as u32),
                    false => self.write(id, file, offset, &data, WriteFlags::FUSE_WRITE_CACHE, 0),
                });
                drop(ticket);
            }
        });
    }

    fn write_together(&self, id: INodeNo, file: OpenFile, pieces: &[(u64, &[u8])]) -> crate::Result<()> {
        let locked = self.mount.lock(id, Some(file))?;
        self.mount.fs.write_delayed(locked.node, pieces)?;
        self.mount.nodes.with_writer(locked.node, |writer| writer.owes_mtime = true);
        Ok(())
    }

    pub(super) fn allocate(&self, id: INodeNo, file: OpenFile, offset: u64, length: u64, mode: Allocate) -> Result<()> {
        space::allocate(&self.mount.fs.volume, self.mount.lock(id, Some(file))?.node, offset, length, mode, true)?;
        self.mount.sync_file_change()
    }

    pub(super) fn seek(&self, id: INodeNo, file: OpenFile, offset: i64, whence: i32) -> Result<u64> {
        let locked = self.mount.lock(id, Some(file))?;
        let offset = u64::try_from(offset).map_err(|_| refusal(libc::ENXIO))?;
        match whence {
            libc::SEEK_DATA => self.mount.fs.seek_data(locked.node, offset),
            libc::SEEK_HOLE => self.mount.fs.seek_hole(locked.node, offset),
            _ => Err(refusal(libc::EINVAL)),
        }
    }

    pub(super) fn copy(
        &self,
        (from, from_file, from_offset): (INodeNo, OpenFile, u64),
        (to, to_file, to_offset): (INodeNo, OpenFile, u64),
        length_bytes: u64,
    ) -> Result<u32> {
        // Holding two version locks could deadlock. A read that races with a rollback may see either side of it anyway.
        let from = self.mount.lock(from, Some(from_file))?.node;
        let to = self.mount.lock(to, Some(to_file))?;
        let copied_bytes =
            self.mount.fs.copy_range(from, from_offset, to.node, to_offset, length_bytes.min(MAX_COPY_BYTES))?;
        self.mount.sync_file_change()?;
        Ok(copied_bytes as u32)
    }

    pub(super) fn xattr(&self, id: INodeNo, name: &[u8]) -> Result<Vec<u8>> {
        let value = match VersionDirectory::from_id(id) {
            Some(_) => None,
            None => self.mount.fs.xattr(self.mount.lock(id, None)?.node, name)?,
        };
        value.ok_or_else(|| refusal(libc::ENODATA))
    }

    /// The names, each ended by NUL.
    pub(super) fn xattr_list(&self, request: Requester, id: INodeNo) -> Result<Vec<u8>> {
        if VersionDirectory::from_id(id).is_some() {
            return Ok(Vec::new());
        }
        let names = self.mount.fs.xattr_names(self.mount.lock(id, None)?.node)?;
        let visible = names.into_iter().filter(|name| request.uid == Some(0) || !name.starts_with(b"trusted."));
        Ok(visible.flat_map(|name| name.into_iter().chain([0])).collect())
    }

    pub(super) fn set_xattr(
        &self,
        request: Requester,
        id: INodeNo,
        name: &[u8],
        value: &[u8],
        flags: i32,
    ) -> Result<()> {
        let locked = self.mount.lock(id, None)?;
        let clear_set_gid =
            name == b"system.posix_acl_access" && loses_set_gid(request, &self.mount.fs.attributes(locked.node)?);
        let (create_only, replace_only) = (flags & libc::XATTR_CREATE != 0, flags & libc::XATTR_REPLACE != 0);
        let options = XattrOptions { create_only, replace_only, clear_set_gid };
        self.mount.fs.set_xattr(locked.node, name, value, options)?;
        self.mount.sync_file_change()
    }

    pub(super) fn remove_xattr(&self, id: INodeNo, name: &[u8]) -> Result<()> {
        self.mount.fs.remove_xattr(self.mount.lock(id, None)?.node, name)?;
        self.mount.sync_file_change()
    }
}
