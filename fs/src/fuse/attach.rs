//! Attaches a FUSE connection to a directory and detaches it: by system call for root, by `fusermount3` for others.

use std::ffi::{CString, OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, ErrorKind, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags};
use rustix::process::{getegid, geteuid};

const DEVICE: &str = "/dev/fuse";
const FUSERMOUNT: &str = "fusermount3";

/// Generic options that set a flag of the mount, each with its opposite.
const FLAGS: [(&str, &str, MountFlags); 7] = [
    ("ro", "rw", MountFlags::RDONLY),
    ("nosuid", "suid", MountFlags::NOSUID),
    ("nodev", "dev", MountFlags::NODEV),
    ("noexec", "exec", MountFlags::NOEXEC),
    ("nosymfollow", "symfollow", MountFlags::NOSYMFOLLOW),
    ("sync", "async", MountFlags::SYNCHRONOUS),
    ("dirsync", "nodirsync", MountFlags::DIRSYNC),
];

/// How to mount.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MountOptions {
    /// What the table of mounts shows as the source: the image's absolute path.
    pub source: PathBuf,
    /// The name of the version at the mount's root.
    pub version: Vec<u8>,
    /// Lets other users in, subject to the files' permissions.
    pub allow_other: bool,
    /// Shows the type as `fuse.stratafs` and not as plain `fuse`.
    #[doc(hidden)]
    pub subtype: bool,
    /// Makes a command that runs [`rescue`](crate::fuse::rescue()). Without one, killing this process at a bad moment
    /// leaves the mount's callers hanging.
    #[doc(hidden)]
    pub rescuer: Option<fn() -> Command>,
    flags: MountFlags,
}

impl Default for MountOptions {
    fn default() -> Self {
        Self {
            source: "stratafs".into(),
            version: crate::MAIN_BRANCH.to_vec(),
            allow_other: false,
            subtype: true,
            rescuer: None,
            flags: MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOATIME,
        }
    }
}

impl MountOptions {
    /// Applies a generic option such as `ro`, `suid` or `noexec`. Returns false if it is not one.
    pub fn set_flag(&mut self, option: &str) -> bool {
        let found = FLAGS.iter().find(|(on, off, _)| option == *on || option == *off);
        found.map(|&(on, _, flag)| self.flags.set(flag, option == on)).is_some()
    }

    /// Whether `ro` is set.
    pub fn is_read_only(&self) -> bool {
        self.flags.contains(MountFlags::RDONLY)
    }

    pub(super) fn has(&self, flag: MountFlags) -> bool {
        self.flags.contains(flag)
    }

    fn connection_options(&self) -> &'static str {
        if self.allow_other { "default_permissions,allow_other" } else { "default_permissions" }
    }

    fn for_fusermount(&self) -> OsString {
        let mut list = vec![self.connection_options(), "noatime"];
        list.extend(FLAGS.iter().filter(|(.., flag)| self.flags.contains(*flag)).map(|(on, ..)| on));
        list.extend(self.subtype.then_some("subtype=stratafs"));
        let mut bytes = format!("{},fsname=", list.join(",")).into_bytes();
        for &byte in self.source.as_os_str().as_bytes() {
            bytes.extend(matches!(byte, b',' | b'\\').then_some(b'\\'));
            bytes.push(byte);
        }
        OsString::from_vec(bytes)
    }
}

/// Checks that something can be mounted on `mount_point`, so that a mistake is found before the image is touched.
pub fn check_mount_point(mount_point: &Path) -> io::Result<()> {
    let refuse = |kind, cause: &str| Err(io::Error::new(kind, cause));
    // The kernel may answer `stat` from its cache, but never `statfs`, so only this reveals a dead mount.
    match rustix::fs::statfs(mount_point) {
        Err(Errno::NOENT) => return refuse(ErrorKind::NotFound, "the mount point does not exist; make it with mkdir"),
        Err(Errno::NOTCONN) => {
            return refuse(ErrorKind::NotConnected, "a dead mount is in the way; clear it with `stratafs umount`");
        }
        outcome => outcome?,
    };
    if !fs::metadata(mount_point)?.is_dir() {
        return refuse(ErrorKind::NotADirectory, "the mount point is not a directory");
    }
    if !geteuid().is_root() && rustix::fs::access(mount_point, rustix::fs::Access::WRITE_OK) == Err(Errno::ACCESS) {
        return refuse(
            ErrorKind::PermissionDenied,
            "you may not write to the mount point; use a directory of your own",
        );
    }
    open_device().map(drop)
}

pub(super) fn open_device() -> io::Result<File> {
    File::options().read(true).write(true).open(DEVICE).map_err(|error| {
        let remedy = match error.kind() {
            ErrorKind::PermissionDenied => "ask root for `chmod 666 /dev/fuse`",
            _ => "run `modprobe fuse`, or start the container with `--device /dev/fuse`",
        };
        io::Error::new(error.kind(), format!("cannot open {DEVICE}: {error}; {remedy}"))
    })
}

/// Returns the connection of the new mount.
pub(super) fn attach(mount_point: &Path, options: &MountOptions) -> io::Result<OwnedFd> {
    let device = open_device()?;
    let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
    let (fd, rest) = (device.as_raw_fd(), options.connection_options());
    let data = CString::new(format!("fd={fd},rootmode=40000,user_id={uid},group_id={gid},{rest}"))?;
    let kind = if options.subtype { "fuse.stratafs" } else { "fuse" };
    match rustix::mount::mount(&options.source, mount_point, kind, options.flags, data.as_c_str()) {
        Ok(()) => Ok(device.into()),
        Err(Errno::PERM) if uid == 0 => Err(io::Error::new(
            ErrorKind::PermissionDenied,
            "mounting is not permitted; a container needs `--cap-add SYS_ADMIN`",
        )),
        Err(Errno::PERM) => attach_by_fusermount(mount_point, options),
        Err(error) => Err(error.into()),
    }
}

fn attach_by_fusermount(mount_point: &Path, options: &MountOptions) -> io::Result<OwnedFd> {
    let (ours, theirs) = UnixStream::pair()?;
    run_fusermount(&["-o".as_ref(), &options.for_fusermount()], mount_point, OwnedFd::from(theirs).into())?;
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut messages = RecvAncillaryBuffer::new(&mut space);
    rustix::net::recvmsg(&ours, &mut [IoSliceMut::new(&mut [0])], &mut messages, RecvFlags::CMSG_CLOEXEC)?;
    let device = messages.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    device.ok_or_else(|| io::Error::other(format!("{FUSERMOUNT} sent no connection")))
}

/// Runs `fusermount3`. If it mounts, it sends the connection over `socket`.
fn run_fusermount(arguments: &[&OsStr], mount_point: &Path, socket: Stdio) -> io::Result<()> {
    let mut command = Command::new(FUSERMOUNT);
    command.args(arguments).arg("--").arg(mount_point).stdin(socket).env("_FUSE_COMMFD", "0").env("LC_ALL", "C");
    let output = command.output().map_err(|error| {
        io::Error::new(error.kind(), format!("cannot run {FUSERMOUNT}: {error}; install the package fuse3"))
    })?;
    if output.status.success() {
        return Ok(());
    }
    let complaint = String::from_utf8_lossy(&output.stderr).trim().replace('\n', "; ");
    let kind = if complaint.ends_with("resource busy") { ErrorKind::ResourceBusy } else { ErrorKind::Other };
    Err(io::Error::new(kind, complaint))
}

/// Changes the generic flags of an existing mount. Only root may.
pub fn remount(mount_point: &Path, options: &MountOptions) -> io::Result<()> {
    Ok(rustix::mount::mount_remount(mount_point, options.flags, "")?)
}

/// Cuts a mount off from its daemon, wherever it is mounted, and then unmounts it here. Only root may.
pub fn force_unmount(mount_point: &Path) -> io::Result<()> {
    Ok(rustix::mount::unmount(mount_point, UnmountFlags::FORCE | UnmountFlags::NOFOLLOW)?)
}

/// Unmounts a FUSE mount. One that is in use gives `ResourceBusy`, unless `lazily` hides it until its users leave.
pub fn unmount(mount_point: &Path, lazily: bool) -> io::Result<()> {
    let flags = if lazily { UnmountFlags::DETACH } else { UnmountFlags::empty() };
    match rustix::mount::unmount(mount_point, flags | UnmountFlags::NOFOLLOW) {
        Err(Errno::PERM) => run_fusermount(&[if lazily { "-uz" } else { "-u" }.as_ref()], mount_point, Stdio::null()),
        outcome => Ok(outcome?),
    }
}
