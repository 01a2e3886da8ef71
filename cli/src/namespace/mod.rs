//! The mount namespace in which `run` and `try` show one version at the mount's own path.
//!
//! 1. The process leaves its mount namespace for a copy. Without the right to do so, it first enters a user namespace
//!    in which it keeps its own user and group.
//! 2. The version's directory is bound over the mount point.
//!
//! Step 2 covers the only root that has `.snapshots` and `.branches`, which commands inside still need. So the whole
//! mount is first bound to an *alias*, under a tmpfs that only this namespace has. That tmpfs cannot be listed, so a
//! recursive `rm` or `find` does not stray into it.
#![allow(unsafe_code)]

mod copies;

use std::fs::{self, DirBuilder};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{StatVfsMountFlags, statvfs};
use rustix::io::Errno;
use rustix::mount::{MountFlags, MountPropagationFlags, mount, mount_bind_recursive, mount_change, mount_remount};
use rustix::process::{getegid, geteuid};
use rustix::thread::{UnshareFlags, unshare_unsafe};
use stratafs_fs::fuse::MountEntry;

use crate::failure::{About, Failure, Outcome};

pub(crate) use copies::stop_daemon_held_by_runs;

/// The source of the tmpfs that holds aliases. It also marks a namespace as one of ours.
const ALIASES_SOURCE: &str = "stratafs-run";

/// Moves this process, which must have one thread, into a mount namespace of its own.
pub(crate) fn enter() -> Outcome {
    unshare().map_err(|error| Failure::new(format!("cannot make a namespace: {error}; {}", remedy(&error))))
}

fn unshare() -> io::Result<()> {
    let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
    // SAFETY: neither call unshares the table of descriptors.
    let unshare = |flags| unsafe { unshare_unsafe(flags) };
    match unshare(UnshareFlags::NEWNS) {
        Err(Errno::PERM) => {
            unshare(UnshareFlags::NEWUSER | UnshareFlags::NEWNS)?;
            fs::write("/proc/self/setgroups", "deny")?;
            fs::write("/proc/self/uid_map", format!("{uid} {uid} 1"))?;
            fs::write("/proc/self/gid_map", format!("{gid} {gid} 1"))?;
        }
        outcome => outcome?,
    }
    // Mounts and unmounts outside still arrive here, and those made here stay here.
    Ok(mount_change("/", MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC)?)
}

fn remedy(error: &io::Error) -> &'static str {
    let is_set = |name, value| fs::read_to_string(format!("/proc/sys/{name}")).is_ok_and(|text| text.trim() == value);
    if error.kind() == ErrorKind::StorageFull {
        "the limit on namespaces is reached; ask root to raise the sysctls user.max_user_namespaces and \
         user.max_mnt_namespaces"
    } else if is_set("kernel/unprivileged_userns_clone", "0") {
        "ask root for `sysctl kernel.unprivileged_userns_clone=1`"
    } else if is_set("kernel/apparmor_restrict_unprivileged_userns", "1") {
        "AppArmor forbids it; install the stratafs package, whose profile allows it, or ask root for \
         `sysctl kernel.apparmor_restrict_unprivileged_userns=0`"
    } else {
        "a chroot or a container forbids it; start the container with `--cap-add SYS_ADMIN --security-opt \
         apparmor=unconfined`"
    }
}

/// Binds the directory `version` over `mount_point`. `whole` is the root that has `.snapshots` and `.branches`.
pub(crate) fn show_version(whole: &Path, version: &Path, mount_point: &Path, read_only: bool) -> Outcome {
    if !is_alias(whole) {
        let alias = aliases()?.join(fs::metadata(whole).about(whole)?.dev().to_string());
        fs::create_dir_all(&alias).about(&alias)?;
        mount_bind_recursive(whole, &alias).about(&alias)?;
    }
    mount_bind_recursive(version, mount_point).about(mount_point)?;
    if read_only {
        make_read_only(mount_point).about(mount_point)?;
    }
    Ok(())
}

/// Whether this process is inside `run` with a user namespace, where `fusermount3` has no rights.
pub(crate) fn forbids_mounting() -> bool {
    !geteuid().is_root() && mounted_aliases().is_some()
}

pub(crate) fn is_alias(mount_point: &Path) -> bool {
    mounted_aliases().is_some_and(|aliases| mount_point.parent() == Some(&aliases))
}

fn mounted_aliases() -> Option<PathBuf> {
    let entry = MountEntry::all().ok()?.into_iter().rfind(|entry| entry.source == Path::new(ALIASES_SOURCE))?;
    Some(entry.mount_point)
}

/// The directory for aliases. The outermost `run` mounts it, on an empty directory that all runs of a user share.
fn aliases() -> Outcome<PathBuf> {
    if let Some(aliases) = mounted_aliases() {
        return Ok(aliases);
    }
    let uid = geteuid().as_raw();
    let runtime = std::env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from);
    let bases = runtime.into_iter().chain(["/dev/shm".into(), std::env::temp_dir()]).filter(|base| base.is_absolute());
    let is_usable = |directory: &PathBuf| {
        DirBuilder::new().mode(0o700).create(directory).ok();
        fs::symlink_metadata(directory).is_ok_and(|metadata| metadata.is_dir() && metadata.uid() == uid)
    };
    let directory = bases.map(|base| base.join(format!(".stratafs-{uid}"))).find(is_usable).ok_or_else(|| {
        Failure::new("cannot make a directory in /dev/shm or /tmp; set XDG_RUNTIME_DIR to one that you may write to")
    })?;
    let flags = MountFlags::NOSUID | MountFlags::NODEV;
    mount(ALIASES_SOURCE, &directory, "tmpfs", flags, c"mode=311,size=4k").about(&directory)?;
    Ok(directory)
}

/// A user namespace may not clear a flag that the mount came with, so those are repeated.
fn make_read_only(mount_point: &Path) -> rustix::io::Result<()> {
    let present = statvfs(mount_point)?.f_flag;
    let kept = [
        (StatVfsMountFlags::NOSUID, MountFlags::NOSUID),
        (StatVfsMountFlags::NODEV, MountFlags::NODEV),
        (StatVfsMountFlags::NOEXEC, MountFlags::NOEXEC),
    ];
    let kept: MountFlags = kept.into_iter().filter(|&(flag, _)| present.contains(flag)).map(|(_, flag)| flag).collect();
    mount_remount(mount_point, kept | MountFlags::BIND | MountFlags::RDONLY, "")
}
