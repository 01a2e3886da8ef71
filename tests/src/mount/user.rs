//! Runs part of a test as another user.
//!
//! Linux keeps credentials and the mount namespace for each thread, and child processes inherit them. So a dedicated
//! thread can become an ordinary user, and get a `/dev/fuse` of mode 666 as on a desktop, without affecting the machine
//! or the other tests.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, panic, thread};

use rustix::fs::{CWD, FileType, Mode, mknodat};
use rustix::mount::{MountFlags, MountPropagationFlags, UnmountFlags, mount, mount_bind, mount_change, unmount};
use rustix::process::{Gid, Uid, geteuid};
use rustix::thread::{UnshareFlags, set_thread_groups, set_thread_res_gid, set_thread_res_uid, unshare_unsafe};
use stratafs_fs::fuse::MountEntry;

use super::binary::{REACHABLE, binary};

const NOBODY: u32 = 65_534;

/// Runs `test` as a user who is not root: the present one, or else `nobody`.
pub fn as_ordinary_user(test: impl FnOnce() + Send) {
    if !geteuid().is_root() {
        return test();
    }
    let private = tempfile::tempdir().unwrap();
    on_own_thread(|| {
        enter_private_namespace();
        mount("tmpfs", private.path(), "tmpfs", MountFlags::empty(), c"mode=755").unwrap();
        let device = private.path().join("fuse");
        let number = fs::metadata("/dev/fuse").unwrap().rdev();
        mknodat(CWD, &device, FileType::CharacterDevice, Mode::empty(), number).unwrap();
        fs::set_permissions(&device, Permissions::from_mode(0o666)).unwrap();
        mount_bind(&device, "/dev/fuse").unwrap();
        let reachable = private.path().join("stratafs");
        File::create(&reachable).unwrap();
        mount_bind(binary(), &reachable).unwrap();
        become_nobody(reachable);
        test();
    });
}

/// From within [`as_root`], runs `part` as a user who owns nothing, and sees the caller's mounts.
pub fn as_stranger(part: impl FnOnce() + Send) {
    let directory = tempfile::tempdir().unwrap();
    let reachable = directory.path().join("stratafs");
    fs::set_permissions(&directory, Permissions::from_mode(0o755)).unwrap();
    // Copied by another process: a descriptor that a concurrent fork inherited would make the file busy.
    assert!(Command::new("install").arg(binary()).arg(&reachable).status().unwrap().success());
    on_own_thread(|| {
        become_nobody(reachable);
        part();
    });
}

/// Runs `test` as root in a private mount namespace. Other users run the calling test again through `sudo`.
pub fn as_root(test: impl FnOnce() + Send) {
    if geteuid().is_root() {
        return on_own_thread(|| {
            enter_private_namespace();
            test();
        });
    }
    let name = thread::current().name().unwrap().to_string();
    let mut sudo = Command::new("sudo");
    sudo.args(["-n", "env"]).arg(format!("STRATAFS_BIN={}", binary().display())).arg(env::current_exe().unwrap());
    let output = sudo.args(["--exact", &name]).output().expect("this test needs root or sudo");
    let report = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    assert!(report.contains(" 1 passed"), "this test needs root; `sudo -v` lends it. Through sudo:\n{report}");
}

fn on_own_thread(work: impl FnOnce() + Send) {
    // Built now, while the build directory is still writable.
    binary();
    let builder = thread::Builder::new().name(thread::current().name().unwrap_or("test").into());
    if let Err(cause) = thread::scope(|scope| builder.spawn_scoped(scope, work).unwrap().join()) {
        panic::resume_unwind(cause);
    }
}

/// Moves the calling thread to a private mount namespace, once, if it is root. A mount in the common namespace would be
/// copied into every namespace that another test makes, and those copies would survive its unmount.
pub(super) fn enter_private_namespace() {
    thread_local!(static IS_PRIVATE: Cell<bool> = const { Cell::new(false) });
    if !geteuid().is_root() || IS_PRIVATE.replace(true) {
        return;
    }
    // SAFETY: the table of descriptors stays shared, which is all that other threads rely on.
    unsafe { unshare_unsafe(UnshareFlags::NEWNS | UnshareFlags::FS) }.unwrap();
    mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC).unwrap();
    // These copies of other tests' mounts would keep their daemons alive.
    let is_needed = |point: &Path| [binary(), env::temp_dir()].iter().any(|path| path.starts_with(point));
    for entry in MountEntry::all().unwrap() {
        if matches!(&*entry.kind, "fuse" | "fuse.stratafs") && !is_needed(&entry.mount_point) {
            unmount(&entry.mount_point, UnmountFlags::DETACH).ok();
        }
    }
}

fn become_nobody(binary: PathBuf) {
    REACHABLE.with(|reachable| reachable.set(binary)).unwrap();
    let (uid, gid) = (Uid::from_raw(NOBODY), Gid::from_raw(NOBODY));
    set_thread_groups(&[]).unwrap();
    set_thread_res_gid(gid, gid, gid).unwrap();
    set_thread_res_uid(uid, uid, uid).unwrap();
}
