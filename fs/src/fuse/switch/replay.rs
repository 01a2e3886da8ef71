//! Takes the steps of a catch-up: sends notifications, and makes system calls through the daemon's own mount.
//!
//! Only a real system call moves a cached name, raises an inotify event, or sets the size and mtime of a cached inode.
//! So a thread repeats each change that the switch has already made, and the daemon [plays along](super::answers).
//! A call can fail, for lack of permission or because a program was faster. Then the names are dropped instead.
//!
//! Invariant: each call names one entry of a directory that is known to be in this mount, or a descriptor of one of
//! its files. It can reach no other filesystem, where it would really be carried out.
//!
//! The thread has none of the daemon's descriptors, so it can neither read the image nor log.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use rustix::fs::{
    AtFlags, FileType, Mode, OFlags, ResolveFlags, StatVfsMountFlags, Statx, StatxFlags, StatxTimestamp, Timespec,
    Timestamps, UTIME_OMIT,
};
use rustix::io::Errno;

use super::answers::{BACKSTAGE, BACKSTAGE_NAME};
use super::steps::{Component, Place, Step};
use crate::fuse::catch_up::CatchUp;
use crate::fuse::mount_table::MountEntry;
use crate::fuse::nodes::Freshness;
use crate::fuse::notifier::{Kernel, log_failure};
use crate::fuse::processes::DeviceNumber;
use crate::fuse::stand_ins::{Cue, Name, StandIn};
use crate::fuse::state::MountState;
use crate::{Kind, NodeId, Result, Timestamp};

type Call<T = ()> = rustix::io::Result<T>;
type Directory = Arc<OwnedFd>;

const OMIT: Timespec = Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT };

/// It must run as a task.
pub(super) fn take_steps(mount: &MountState, catch_up: &Arc<CatchUp>, steps: &[Step]) -> Result<()> {
    mount.notifier.with_kernel(|kernel| {
        let stand_in = mount.stand_ins.for_this_thread(Arc::downgrade(catch_up));
        let mut replay = Replay { mount, catch_up, kernel, stand_in: &stand_in, root: None, last_directory: None };
        // One failure must not leave the rest stale.
        steps.iter().map(|step| replay.take(step)).fold(Ok(()), io::Result::and)
    })
}

/// Brings an outdated inode up to date or cuts it off, ahead of the plan. It must run as a task.
pub(in crate::fuse) fn refresh(mount: &MountState, catch_up: &Arc<CatchUp>, node: NodeId) {
    log_failure(take_steps(mount, catch_up, &[Step::refresh(&catch_up.transition, node)]));
    mount.nodes.set_if_outdated(node, Freshness::Stale);
}

struct Replay<'a> {
    mount: &'a MountState,
    catch_up: &'a CatchUp,
    kernel: Kernel<'a>,
    stand_in: &'a StandIn,
    /// Opened on first use.
    root: Option<Call<Directory>>,
    last_directory: Option<(NodeId, Directory)>,
}

fn status(file: impl AsFd) -> Call<Statx> {
    rustix::fs::statx(file, "", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, StatxFlags::BASIC_STATS)
}

/// Opens an entry if it is `node`. Gives `EXDEV` if something is mounted on it.
fn open(directory: impl AsFd, name: &[u8], node: NodeId, flags: OFlags) -> Call<OwnedFd> {
    let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let file = rustix::fs::openat2(directory, name, flags, Mode::empty(), ResolveFlags::NO_XDEV)?;
    if status(&file)?.stx_ino == node.0 { Ok(file) } else { Err(Errno::EXIST) }
}

fn open_for_writing(directory: impl AsFd, name: &[u8], node: NodeId) -> Call<OwnedFd> {
    open(directory, name, node, OFlags::WRONLY | OFlags::NONBLOCK | OFlags::NOCTTY)
}

fn set_times(file: BorrowedFd<'_>, last_access: Timespec, last_modification: Timespec) -> Call {
    rustix::fs::utimensat(file, "", &Timestamps { last_access, last_modification }, AtFlags::EMPTY_PATH)
}

impl Replay<'_> {
    fn take(&mut self, step: &Step) -> io::Result<()> {
        match *step {
            Step::DropName(ref at) => self.drop_name(at),
            Step::DropPages(node) => self.kernel.drop_pages(node),
            Step::ExpireAttributes(node) => self.kernel.expire_attributes(node),
            // This takes the directory's lock, which each lookup holds, and then finds no such name.
            Step::AwaitLookups(directory) => self.kernel.drop_name(directory, b"."),
            Step::Refresh { node, size_and_mtime, ref names } => self.refresh(node, size_and_mtime, names),
            Step::Create { ref place, node, kind } => {
                self.create(place, node, kind).or_else(|_| self.drop_unless_directory(place, Some(node), kind))
            }
            Step::Remove { ref place, node, kind, successor } => self
                .remove(place, node, kind, successor)
                .or_else(|_| self.drop_unless_directory(place, successor, Kind::Directory)),
            Step::MoveFile { ref from, ref to, node, kind, replaced } => {
                self.move_file(from.as_ref(), to, node, kind, replaced)
            }
            Step::MoveDirectory { ref from, ref to, node } => self.move_directory(from.as_ref(), to, node),
            Step::Park { ref from, ref to, node } => {
                self.rename(from, to, node, None, None).or_else(|_| self.drop_name(&from.at))
            }
            Step::Touch { ref place, node, has_new_contents } => {
                self.touch(place, node, has_new_contents).ok();
                Ok(())
            }
        }
    }

    fn drop_name(&self, at: &Name) -> io::Result<()> {
        self.kernel.drop_name(at.directory, &at.name)
    }

    /// Drops a name, unless the kernel rightly has a directory there, which may hold working directories and mounts.
    fn drop_unless_directory(&mut self, place: &Place, node: Option<NodeId>, kind: Kind) -> io::Result<()> {
        let is_right = kind == Kind::Directory && node.is_some_and(|node| self.find(place, node).is_ok());
        if is_right { Ok(()) } else { self.drop_name(&place.at) }
    }

    /// The root of any writable view of the mount, once the daemon is known to recognise this thread there.
    fn root(&mut self) -> Call<Directory> {
        let open_root = |entry: MountEntry| {
            let device = self.mount.device_number()?;
            let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
            let root = rustix::fs::open(&entry.mount_point, flags, Mode::empty()).ok()?;
            let found = status(&root).ok()?;
            let is_root = DeviceNumber(found.stx_dev_major, found.stx_dev_minor) == device
                && self.mount.ids.node(fuser::INodeNo(found.stx_ino)) == self.mount.ids.mounted.root();
            let is_writable = is_root && !rustix::fs::fstatvfs(&root).ok()?.f_flag.contains(StatVfsMountFlags::RDONLY);
            (is_writable && self.stand_in.has_been_recognised()).then(|| Arc::new(root))
        };
        let find = || self.mount.entries().into_iter().find_map(open_root).ok_or(Errno::NODEV);
        let root = self.root.take().unwrap_or_else(find);
        self.root.insert(root).clone()
    }

    /// Opens an entry that the kernel is to have, even if it has cached a miss there since the switch.
    fn open_pretended(&self, directory: &Directory, at: &Name, node: NodeId) -> Call<OwnedFd> {
        let attempt = || open(directory, &at.name, node, OFlags::PATH);
        match attempt() {
            Err(Errno::NOENT) if self.drop_name(at).is_ok() => attempt(),
            outcome => outcome,
        }
    }

    fn directory(&mut self, place: &Place) -> Call<Directory> {
        if let Some((node, directory)) = &self.last_directory
            && *node == place.at.directory
        {
            return Ok(directory.clone());
        }
        let mut directory = self.root()?;
        for Component { at, node, is_outdated } in place.path.as_deref().ok_or(Errno::IO)? {
            self.stand_in.cue(Cue::pretending(is_outdated.then_some((at, Some(*node)))));
            directory = Arc::new(match is_outdated {
                true => self.open_pretended(&directory, at, *node)?,
                false => open(&directory, &at.name, *node, OFlags::PATH)?,
            });
        }
        self.last_directory = Some((place.at.directory, directory.clone()));
        Ok(directory)
    }

    /// Checks that the kernel has `node` at a place. Looking a directory up also moves it there from wherever it was.
    fn find(&mut self, place: &Place, node: NodeId) -> Call {
        let directory = self.directory(place)?;
        self.stand_in.cue(Cue::default());
        match open(directory, &place.at.name, node, OFlags::PATH) {
            Ok(_) | Err(Errno::XDEV) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Where any file can be reached by its number, without an event in its own directory.
    fn backstage(&self, node: NodeId) -> Place {
        let at = Name { directory: self.mount.ids.mounted.root(), name: BACKSTAGE_NAME.to_vec() };
        let path = Some([Component { at, node: BACKSTAGE, is_outdated: true }].into());
        Place { path, at: Name { directory: BACKSTAGE, name: node.0.to_string().into_bytes() } }
    }

    fn create(&mut self, place: &Place, node: NodeId, kind: Kind) -> Call {
        let (directory, name) = (self.directory(place)?, &place.at.name[..]);
        self.stand_in.cue(Cue::pretending([(&place.at, None)]).provided(&place.at, Some(node)));
        match kind {
            Kind::Directory => rustix::fs::mkdirat(directory, name, Mode::empty()),
            // The kernel asks for the real target when it needs it.
            Kind::Symlink => rustix::fs::symlinkat("-", directory, name),
            _ => rustix::fs::mknodat(directory, name, FileType::from_raw_mode(kind.mode_bits()), Mode::empty(), 0),
        }
    }

    fn remove(&mut self, place: &Place, node: NodeId, kind: Kind, successor: Option<NodeId>) -> Call {
        let directory = self.directory(place)?;
        let cue = Cue::pretending([(&place.at, Some(node))]).provided(&place.at, successor);
        if kind != Kind::Directory && self.mount.nodes.is_cached(node) {
            // The kernel may already have the lower link count, and would take the file for deleted one link too soon.
            self.kernel.expire_attributes(node).ok();
        }
        self.stand_in.cue(Cue { counts_removed_link: kind != Kind::Directory, ..cue });
        let file = self.open_pretended(&directory, &place.at, node)?;
        rustix::fs::fstat(file)?;
        let flags = if kind == Kind::Directory { AtFlags::REMOVEDIR } else { AtFlags::empty() };
        self.last_directory.take_if(|(last, _)| *last == node);
        rustix::fs::unlinkat(directory, &place.at.name[..], flags)
    }

    /// The daemon agrees only if the new name really stands for `outcome`.
    fn rename(
        &mut self,
        from: &Place,
        to: &Place,
        node: NodeId,
        replaced: Option<NodeId>,
        outcome: Option<NodeId>,
    ) -> Call {
        let (source, target) = (self.directory(from)?, self.directory(to)?);
        self.stand_in.cue(Cue::pretending([(&from.at, Some(node)), (&to.at, replaced)]).provided(&to.at, outcome));
        self.open_pretended(&source, &from.at, node)?;
        rustix::fs::renameat(source, &from.at.name[..], &target, &to.at.name[..])?;
        // A program may have made the kernel put another file at the old name in between.
        self.stand_in.cue(Cue::pretending(outcome.is_none().then_some((&to.at, Some(node)))));
        open(target, &to.at.name, node, OFlags::PATH).map(drop)
    }

    fn move_file(
        &mut self,
        from: Option<&Place>,
        to: &Place,
        node: NodeId,
        kind: Kind,
        replaced: Option<NodeId>,
    ) -> io::Result<()> {
        let backstage = self.backstage(node);
        let source = from.unwrap_or(&backstage);
        if self.rename(source, to, node, replaced, Some(node)).is_ok() {
            return Ok(());
        }
        self.drop_name(&source.at).and(self.drop_name(&to.at))?;
        self.create(to, node, kind).ok();
        Ok(())
    }

    fn move_directory(&mut self, from: Option<&Place>, to: &Place, node: NodeId) -> io::Result<()> {
        if from.is_some_and(|from| self.rename(from, to, node, None, Some(node)).is_ok()) {
            return Ok(());
        }
        // A lookup needs no permission to write, and also works for a mount point. But it raises no event.
        if self.find(to, node).is_err() {
            self.drop_name(&to.at)?;
            if self.find(to, node).is_err() {
                return from.map_or(Ok(()), |from| self.drop_name(&from.at));
            }
        }
        self.touch(to, node, false).ok();
        Ok(())
    }

    /// Sets the times that a file has anyway. The mtime alone raises `IN_MODIFY`, and both raise `IN_ATTRIB`.
    fn touch(&mut self, place: &Place, node: NodeId, has_new_contents: bool) -> Call {
        let directory = self.directory(place)?;
        self.stand_in.cue(Cue { checks_mtime: true, ..Cue::default() });
        let file = open(&directory, &place.at.name, node, OFlags::PATH)?;
        let Statx { stx_atime, stx_mtime, stx_mode, .. } =
            rustix::fs::statx(&file, "", AtFlags::EMPTY_PATH, StatxFlags::BASIC_STATS)?;
        let time = |time: StatxTimestamp| Timespec { tv_sec: time.tv_sec, tv_nsec: time.tv_nsec.into() };
        // Closing this raises `IN_CLOSE_WRITE`. While it is open the file cannot be executed, so programs go without.
        let is_plain = FileType::from_raw_mode(stx_mode.into()) == FileType::RegularFile && stx_mode & 0o111 == 0;
        let _writer = (has_new_contents && is_plain).then(|| open_for_writing(&directory, &place.at.name, node));
        set_times(file.as_fd(), if has_new_contents { OMIT } else { time(stx_atime) }, time(stx_mtime))
    }

    fn refresh(&mut self, node: NodeId, wanted: Option<(u64, Timestamp)>, names: &[Name]) -> io::Result<()> {
        let (nodes, place) = (&self.mount.nodes, self.backstage(node));
        let _one_at_a_time = self.catch_up.lock_refresh(node);
        let Freshness::Outdated { has_old_contents } = nodes.freshness(node) else { return Ok(()) };
        let is_done = wanted.is_some_and(|(size_bytes, mtime)| {
            self.set_size_and_mtime(&place, node, has_old_contents.then_some(size_bytes), mtime).is_ok()
        });
        // A wrong mtime is not worth the descriptors of a program.
        let is_usable = is_done || !has_old_contents && nodes.is_open(node);
        let was_outdated = nodes.set_if_outdated(node, if is_usable { Freshness::Current } else { Freshness::Stale });
        self.drop_name(&place.at)?;
        if was_outdated && !is_usable {
            names.iter().try_for_each(|name| self.drop_name(name))?;
            self.kernel.drop_pages(node)?;
        }
        Ok(())
    }

    fn set_size_and_mtime(&mut self, place: &Place, node: NodeId, size_bytes: Option<u64>, mtime: Timestamp) -> Call {
        let (directory, name) = (self.directory(place)?, &place.at.name);
        self.stand_in.cue(Cue { checks_mtime: true, ..Cue::pretending([(&place.at, Some(node))]) });
        let file = match size_bytes {
            None => open(directory, name, node, OFlags::PATH)?,
            Some(size_bytes) => {
                let file = open_for_writing(directory, name, node)?;
                rustix::fs::ftruncate(&file, size_bytes)?;
                self.kernel.drop_pages(node).map_err(|_| Errno::IO)?;
                file
            }
        };
        set_times(file.as_fd(), OMIT, Timespec { tv_sec: mtime.seconds, tv_nsec: mtime.nanos.into() })
    }
}
