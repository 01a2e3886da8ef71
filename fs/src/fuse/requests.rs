//! Dispatches each request of the kernel: translates its arguments, calls the part that does the work, and replies.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileAttr, FileHandle, FopenFlags, INodeNo, IoctlFlags, KernelConfig,
    LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus,
    ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr,
    Request, StatxMask, TimeOrNow, WriteFlags,
};

use super::commands::Commands;
use super::convert::{self, Requester, caller, errno};
use super::direct_writes::{self, DirectWrites};
use super::directories::Directories;
use super::dirty_pages::DirtyPages;
use super::files::{Files, Opened};
use super::ids::VersionDirectory;
use super::negotiate::{negotiate, takes_pages};
use super::nodes::OpenFile;
use super::orphans::Orphans;
use super::reads::{Read, Reads};
use super::reply::{Answer, EntryReply};
use super::state::MountState;
use super::tasks::Tasks;
use super::threads::Pace::{self, Batched, Quick, Serial, Slow};
use super::threads::Threads;
use super::version_directories::VersionDirectories;
use super::writeback::DelayedWrite;
use crate::{Content, Result, SetAttributes, control};

/// A write of up to this much spends about half of its time under its branch's lock.
const SMALL_WRITE_BYTES: usize = 32 << 10;

pub(super) struct Dispatcher {
    mount: Arc<MountState>,
    files: Arc<Files>,
    directories: Arc<Directories>,
    versions: Arc<VersionDirectories>,
    orphans: Orphans,
    reads: Reads,
    direct_writes: Arc<DirectWrites>,
    dirty_pages: Arc<DirtyPages>,
    commands: Arc<Commands>,
    tasks: Arc<Tasks>,
    threads: Arc<Threads>,
}

/// Marks a thread as serving one request. Dropping it may park the thread, so it must outlive the reply and all locks.
struct Serving<'a>(&'a Dispatcher, Pace);

impl Drop for Serving<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.mount.health.fail()
        } else {
            self.0.threads.end(self.1)
        }
        self.0.dirty_pages.readers.cross();
    }
}

impl Dispatcher {
    pub(super) fn new(commands: Arc<Commands>) -> Self {
        let mount = commands.mount.clone();
        let versions = Arc::new(VersionDirectories::new(mount.clone(), commands.coherence.clone()));
        Self {
            files: Arc::new(Files::new(mount.clone())),
            directories: Arc::new(Directories::new(mount.clone(), versions.clone())),
            orphans: Orphans::new(mount.clone()),
            reads: Reads::new(
                mount.clone(),
                commands.dirty_pages.threads.clone(),
                commands.dirty_pages.barrier.clone(),
            ),
            direct_writes: Arc::new(DirectWrites::new(mount.clone(), commands.tasks.clone())),
            dirty_pages: commands.dirty_pages.clone(),
            threads: commands.dirty_pages.threads.clone(),
            tasks: commands.tasks.clone(),
            mount,
            versions,
            commands,
        }
    }

    fn attributes(&self, id: INodeNo, handle: Option<FileHandle>) -> Result<FileAttr> {
        match VersionDirectory::from_id(id) {
            Some(directory) => Ok(self.versions.attr(directory)),
            None => self.files.attributes(id, handle.map(file)),
        }
    }

    /// A GETATTR that names an open file may be the start of a write.
    fn attributes_after_hold(&self, id: INodeNo, handle: FileHandle, reply: ReplyAttr) {
        let (files, node) = (self.files.clone(), self.mount.ids.node(id));
        self.dirty_pages.holds.after_hold(node, move || reply.answer(files.attributes(id, Some(file(handle)))));
    }

    fn serve(&self, pace: Pace, work: impl FnOnce()) {
        self.dirty_pages.readers.cross();
        self.threads.begin(pace);
        let _serving = Serving(self, pace);
        work();
        // After a FORGET, which has no reply, removing an orphan would delay a request that is already waiting.
        if self.orphans.has_deferred() && (pace != Batched || !self.threads.is_request_waiting()) {
            self.orphans.remove_deferred();
        }
    }

    /// Serves a request that changes the version of `id`. While that is switching, the thread does not wait for it.
    fn change<P: Send + Sync + 'static>(
        &self,
        pace: Pace,
        id: INodeNo,
        part: &Arc<P>,
        work: impl FnOnce(&P) + Send + 'static,
    ) {
        let part = part.clone();
        self.serve(pace, || self.mount.version_locks.write(self.mount.ids.node(id).handle(), move || work(&part)));
    }

    fn make(&self, request: &Request, directory: INodeNo, reply: ReplyEntry, make: impl Make) {
        match self.mount.stand_ins.of(request) {
            Some(stand_in) => self.serve(Quick, || reply.answer(stand_in.make(&self.mount))),
            None => self.change(Quick, directory, &self.directories, |directories| reply.answer(make(directories))),
        }
    }

    fn sync(&self, reply: ReplyEmpty) {
        self.serve(Slow, || reply.answer(self.mount.health.check().and_then(|()| self.mount.fs.sync())));
    }
}

/// Creates a file, now or later.
trait Make: FnOnce(&Directories) -> Result<EntryReply> + Send + 'static {}

impl<F: FnOnce(&Directories) -> Result<EntryReply> + Send + 'static> Make for F {}

fn file(handle: FileHandle) -> OpenFile {
    OpenFile(handle.0)
}

// The signatures are fuser's, and long. Packing them keeps the bodies in view.
#[rustfmt::skip]
impl fuser::Filesystem for Dispatcher {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.reads.may_fill_pages = takes_pages(config.kernel_abi());
        negotiate(config, self.mount.options.is_read_only())
    }

    fn lookup(&self, request: &Request, directory: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.serve(Quick, || {
            let unanswered = match self.mount.stand_ins.of(request) {
                Some(stand_in) => stand_in.lookup(&self.mount, directory, name.as_bytes(), reply),
                None => Some(reply),
            };
            unanswered.into_iter().for_each(|reply| reply.answer(self.directories.lookup(directory, name.as_bytes())));
        });
    }

    /// A batch calls this once for each node, and fuser does not say where one ends. So the thread may not park.
    fn forget(&self, _: &Request, id: INodeNo, lookups: u64) {
        self.serve(Batched, || self.orphans.forget(id, lookups));
    }

    fn getattr(&self, request: &Request, id: INodeNo, handle: Option<FileHandle>, reply: ReplyAttr) {
        let stand_in = self.mount.stand_ins.of(request).filter(|_| VersionDirectory::from_id(id).is_none());
        self.serve(Quick, || match (stand_in, handle) {
            (Some(stand_in), _) => stand_in.attributes(&self.mount, id, reply),
            (None, Some(handle)) => self.attributes_after_hold(id, handle, reply),
            (None, None) => reply.answer(self.attributes(id, None)),
        });
    }

    fn statx(&self, _: &Request, id: INodeNo, handle: Option<FileHandle>, _: u32, _: StatxMask, reply: ReplyStatx) {
        self.serve(Quick, || reply.answer(self.attributes(id, handle)));
    }

    fn setattr(
        &self, request: &Request, id: INodeNo, mode: Option<u32>, uid: Option<u32>, gid: Option<u32>, size: Option<u64>,
        atime: Option<TimeOrNow>, mtime: Option<TimeOrNow>, ctime: Option<SystemTime>, handle: Option<FileHandle>,
        _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>, _: Option<BsdFileFlags>,
        clear_set_id: bool, reply: ReplyAttr,
    ) {
        let time = |time| match time {
            TimeOrNow::SpecificTime(time) => time.into(),
            TimeOrNow::Now => self.mount.fs.now(),
        };
        let (atime, mtime, ctime) = (atime.map(time), mtime.map(time), ctime.map(Into::into));
        let (mode, requester) = (mode.map(convert::permissions), Requester::from(request));
        let change = SetAttributes { mode, uid, gid, size, atime, mtime, ctime, clear_set_id };
        match self.mount.stand_ins.of(request).filter(|stand_in| !stand_in.passes_on(&self.mount, id, &change)) {
            Some(stand_in) => self.serve(Quick, || stand_in.set_attributes(&self.mount, id, &change, reply)),
            None => self.change(Quick, id, &self.files, move |files| {
                reply.answer(files.set_attributes(requester, id, handle.map(file), change));
            }),
        }
    }

    fn readlink(&self, _: &Request, id: INodeNo, reply: ReplyData) {
        self.serve(Quick, || reply.answer(self.mount.lock(id, None).and_then(|at| self.mount.fs.read_link(at.node))));
    }

    fn mknod(
        &self, request: &Request, directory: INodeNo, name: &OsStr, mode: u32, umask: u32, rdev: u32, owner: Owner,
        reply: ReplyEntry,
    ) {
        let (name, caller) = (name.as_bytes().to_vec(), caller(owner, umask));
        self.make(request, directory, reply, move |directories: &Directories| {
            directories.make(directory, &name, convert::mknod_content(mode, rdev)?, mode, caller)
        });
    }

    fn mkdir(
        &self, request: &Request, directory: INodeNo, name: &OsStr, mode: u32, umask: u32, owner: Owner,
        reply: ReplyEntry,
    ) {
        let (name, caller) = (name.as_bytes().to_vec(), caller(owner, umask));
        match VersionDirectory::from_id(directory) {
            Some(which) => {
                let (versions, uid) = (self.versions.clone(), request.uid());
                let mkdir = move || reply.answer(versions.mkdir(uid, which, &name));
                self.serve(Quick, || self.tasks.spawn("mkdir", mkdir));
            }
            None => self.make(request, directory, reply, move |directories: &Directories| {
                directories.make(directory, &name, Content::Directory, mode, caller)
            }),
        }
    }

    fn symlink(
        &self, request: &Request, directory: INodeNo, name: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry,
    ) {
        let (name, target) = (name.as_bytes().to_vec(), target.as_os_str().as_bytes().to_vec());
        let caller = caller(owner, 0);
        self.make(request, directory, reply, move |directories: &Directories| {
            directories.make(directory, &name, Content::Symlink(&target), 0o777, caller)
        });
    }

    fn create(
        &self, _: &Request, directory: INodeNo, name: &OsStr, mode: u32, umask: u32, flags: i32, _: bool, owner: Owner,
        reply: ReplyCreate,
    ) {
        let (name, caller) = (name.as_bytes().to_vec(), caller(owner, umask));
        self.change(Quick, directory, &self.files, move |files| {
            reply.answer(files.create(directory, Some(&name), mode, caller, flags));
        });
    }

    fn tmpfile(
        &self, _: &Request, directory: INodeNo, mode: u32, umask: u32, flags: i32, _: bool, owner: Owner,
        reply: ReplyCreate,
    ) {
        let caller = caller(owner, umask);
        self.change(Quick, directory, &self.files, move |files| {
            reply.answer(files.create(directory, None, mode, caller, flags));
        });
    }

    fn link(&self, _: &Request, id: INodeNo, directory: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.as_bytes().to_vec();
        self.change(Quick, directory, &self.directories, move |it| reply.answer(it.link(id, directory, &name)));
    }

    fn unlink(&self, request: &Request, directory: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        match self.mount.stand_ins.of(request) {
            Some(stand_in) => self.serve(Quick, || reply.answer(stand_in.change_name(&self.mount))),
            None => self.change(Quick, directory, &self.directories, move |directories| {
                reply.answer(directories.unlink(directory, &name));
            }),
        }
    }

    fn rmdir(&self, request: &Request, directory: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        match (self.mount.stand_ins.of(request), VersionDirectory::from_id(directory)) {
            (Some(stand_in), _) => self.serve(Quick, || reply.answer(stand_in.remove_directory(&self.mount))),
            (None, Some(which)) => {
                let (versions, uid) = (self.versions.clone(), request.uid());
                let rmdir = move || reply.answer(versions.rmdir(uid, which, &name));
                self.serve(Quick, || self.tasks.spawn("rmdir", rmdir));
            }
            (None, None) => self.change(Quick, directory, &self.directories, move |directories| {
                reply.answer(directories.remove_directory(directory, &name));
            }),
        }
    }

    fn rename(
        &self, request: &Request, directory: INodeNo, name: &OsStr, new_directory: INodeNo, new_name: &OsStr,
        flags: RenameFlags, owner: Option<Owner>, reply: ReplyEmpty,
    ) {
        let (name, new_name) = (name.as_bytes().to_vec(), new_name.as_bytes().to_vec());
        let mode = convert::rename_mode(flags.bits(), owner);
        let versions = VersionDirectory::from_id(directory).filter(|_| directory == new_directory);
        match (self.mount.stand_ins.of(request), versions) {
            (Some(stand_in), _) => self.serve(Quick, || reply.answer(stand_in.change_name(&self.mount))),
            (None, Some(which)) => self.serve(Quick, || {
                let rename = |mode| self.versions.rename(request.uid(), which, (&name, &new_name), mode);
                reply.answer(mode.and_then(rename));
            }),
            (None, None) => self.change(Quick, directory, &self.directories, move |it| {
                reply.answer(mode.and_then(|mode| it.rename((directory, &name), (new_directory, &new_name), mode)));
            }),
        }
    }

    fn open(&self, request: &Request, id: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.mount.options.is_read_only() {
            // After this reply the kernel opens files by itself, as handle 0, and sends neither OPEN nor RELEASE.
            return self.serve(Quick, || reply.error(Errno::ENOSYS));
        }
        if let Some(stand_in) = self.mount.stand_ins.of(request) {
            return self.serve(Quick, || reply.answer(stand_in.open(&self.mount, id)));
        }
        let open = || match self.files.open(id, flags.0) {
            Ok(Opened::File(file)) => reply.answer(Ok(file)),
            Ok(Opened::Outdated(catch_up)) => {
                let files = self.files.clone();
                self.tasks.spawn("open", move || reply.answer(files.refresh_and_open(catch_up, id, flags.0)));
            }
            Err(error) => reply.error(errno(error)),
        };
        self.serve(Quick, || self.reads.around_open(id, flags.0, open));
    }

    /// The kernel names an owner only in a READ or WRITE that bypasses its cache.
    fn read(
        &self, _: &Request, id: INodeNo, handle: FileHandle, offset: u64, size: u32, _: OpenFlags,
        owner: Option<LockOwner>, reply: ReplyData,
    ) {
        let read = Read { id, file: file(handle), offset, length_bytes: size, is_direct: owner.is_some() };
        let pace = self.reads.pace(read);
        self.serve(pace, || {
            if !read.is_direct {
                let bytes = offset..offset.saturating_add(size.into());
                self.direct_writes.note_cached_read(self.mount.ids.node(id), bytes);
            }
            self.reads.serve(read, pace, reply);
        });
    }

    fn write(
        &self, _: &Request, id: INodeNo, handle: FileHandle, offset: u64, data: &[u8], flags: WriteFlags,
        OpenFlags(open_flags): OpenFlags, owner: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let (ticket, node) = (self.dirty_pages.barrier.ticket(), self.mount.ids.node(id));
        let direct = owner.map(|_| self.direct_writes.clone());
        let waits = data.len() > SMALL_WRITE_BYTES || direct.is_some() && direct_writes::is_synced(open_flags);
        let pace = if waits { Slow } else { Serial };
        if pace == Serial && flags == WriteFlags::FUSE_WRITE_CACHE {
            let write = DelayedWrite { offset, data: data.to_vec(), reply, ticket };
            return self.change(pace, id, &self.files, move |files| files.write_back(id, file(handle), write));
        }
        // The reply is sent with no lock held. It may drop the last reference to the file, and the kernel then has the
        // replying thread wait for a SETATTR.
        let finish = move |written| {
            let answer = move |outcome| {
                reply.answer(outcome);
                drop(ticket);
            };
            match direct {
                Some(direct) => direct.complete(node, offset, open_flags, written, answer),
                None => answer(written),
            }
        };
        let locks = &self.mount.version_locks;
        self.serve(pace, || match locks.try_write(node.handle()) {
            Some(writer) => {
                let written = self.files.write(id, file(handle), offset, data, flags, open_flags);
                drop(writer);
                finish(written);
            }
            // The data is copied only if the request must be set aside.
            None => {
                let (files, tasks, data) = (self.files.clone(), self.tasks.clone(), data.to_vec());
                locks.write(node.handle(), move || {
                    let written = files.write(id, file(handle), offset, &data, flags, open_flags);
                    tasks.spawn("write", move || finish(written));
                });
            }
        });
    }

    /// The kernel writes dirty pages on close anyway, and after this reply it never asks again.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        self.serve(Quick, || reply.error(Errno::ENOSYS));
    }

    fn release(
        &self, _: &Request, id: INodeNo, handle: FileHandle, _: OpenFlags, _: Option<LockOwner>, _: bool,
        reply: ReplyEmpty,
    ) {
        self.serve(Quick, || {
            self.files.release(id, file(handle));
            reply.ok();
        });
    }

    fn fsync(&self, _: &Request, id: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        match self.mount.nodes.check(self.mount.ids.node(id), Some(file(handle))) {
            Ok(_) => self.sync(reply),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(reply);
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        let (mount, dirty_pages) = (self.mount.clone(), self.dirty_pages.clone());
        let sync = move || {
            mount.health.check()?;
            dirty_pages.flush_after_syncfs()?;
            mount.fs.sync()
        };
        self.serve(Quick, || self.tasks.spawn("syncfs", move || reply.answer(sync())));
    }

    fn fallocate(
        &self, _: &Request, id: INodeNo, handle: FileHandle, offset: u64, length: u64, mode: i32, reply: ReplyEmpty,
    ) {
        self.change(Slow, id, &self.files, move |files| {
            let allocate = |mode| files.allocate(id, file(handle), offset, length, mode);
            reply.answer(convert::allocate_mode(mode).and_then(allocate));
        });
    }

    fn lseek(&self, _: &Request, id: INodeNo, handle: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        self.serve(Quick, || {
            let seek = move |files: &Files| files.seek(id, file(handle), offset, whence);
            if self.mount.nodes.with_writer(self.mount.ids.node(id), |_| ()).is_none() {
                return reply.answer(seek(&self.files));
            }
            // What looks like a hole may be a dirty page.
            let (files, dirty_pages, node) = (self.files.clone(), self.dirty_pages.clone(), self.mount.ids.node(id));
            let flush_and_seek = move || dirty_pages.flush_locked_file(node).and_then(|()| seek(&files));
            self.tasks.spawn("lseek", move || reply.answer(flush_and_seek()));
        });
    }

    fn copy_file_range(
        &self, _: &Request, from: INodeNo, from_handle: FileHandle, from_offset: u64, to: INodeNo,
        to_handle: FileHandle, to_offset: u64, length: u64, _: CopyFileRangeFlags, reply: ReplyWrite,
    ) {
        let (from, to) = ((from, file(from_handle), from_offset), (to, file(to_handle), to_offset));
        self.change(Slow, to.0, &self.files, move |files| reply.answer(files.copy(from, to, length)));
    }

    fn opendir(&self, _: &Request, id: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let caching = match VersionDirectory::from_id(id) {
            Some(_) => FopenFlags::empty(),
            None => FopenFlags::FOPEN_CACHE_DIR | FopenFlags::FOPEN_KEEP_CACHE,
        };
        self.serve(Quick, || reply.opened(FileHandle(self.dirty_pages.barrier.open_directory()), caching));
    }

    fn readdir(&self, _: &Request, id: INodeNo, _: FileHandle, offset: u64, reply: ReplyDirectory) {
        self.serve(Quick, || self.directories.readdir(id, offset, reply));
    }

    fn readdirplus(&self, _: &Request, id: INodeNo, _: FileHandle, offset: u64, reply: ReplyDirectoryPlus) {
        self.serve(Slow, || self.directories.readdirplus(id, offset, reply));
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.serve(Quick, || {
            self.dirty_pages.barrier.release_directory(handle.0);
            self.commands.jobs.cancel(handle.0);
            reply.ok();
        });
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.mount.stand_ins.of(request).inspect(|stand_in| stand_in.recognise());
        self.serve(Quick, || reply.answer(self.mount.health.check().map(|()| self.mount.fs.statfs())));
    }

    fn getxattr(&self, request: &Request, id: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        self.serve(Quick, || match self.files.xattr(id, name.as_bytes()) {
            // A replay passes through directories that no longer exist.
            Err(_) if self.mount.stand_ins.of(request).is_some() => reply.error(Errno::ENODATA),
            outcome => (reply, size).answer(outcome),
        });
    }

    fn listxattr(&self, request: &Request, id: INodeNo, size: u32, reply: ReplyXattr) {
        self.serve(Quick, || (reply, size).answer(self.files.xattr_list(request.into(), id)));
    }

    fn setxattr(
        &self, request: &Request, id: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32, reply: ReplyEmpty,
    ) {
        let (requester, name, value) = (Requester::from(request), name.as_bytes().to_vec(), value.to_vec());
        match self.mount.stand_ins.of(request) {
            Some(_) => self.serve(Quick, || reply.ok()),
            None => self.change(Quick, id, &self.files, move |files| {
                reply.answer(files.set_xattr(requester, id, &name, &value, flags));
            }),
        }
    }

    fn removexattr(&self, request: &Request, id: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        match self.mount.stand_ins.of(request) {
            // The kernel removes a file's capabilities when it is truncated.
            Some(_) => self.serve(Quick, || reply.ok()),
            None => self.change(Quick, id, &self.files, move |files| reply.answer(files.remove_xattr(id, &name))),
        }
    }

    fn ioctl(
        &self, request: &Request, _: INodeNo, handle: FileHandle, flags: IoctlFlags, code: u32, frame: &[u8], _: u32,
        reply: ReplyIoctl,
    ) {
        if code != control::IOCTL_CODE || !flags.contains(IoctlFlags::FUSE_IOCTL_DIR) {
            return reply.error(Errno::ENOTTY);
        }
        self.serve(Quick, || self.commands.ioctl(request.uid(), handle.0, frame, reply));
    }
}
