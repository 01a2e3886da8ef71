//! `umount`: commits, unmounts, and waits for the daemon to let go of the image. It also clears a dead mount.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{env, fs};

use clap::Args;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, pidfd_open};
use serde_json::Value;
use stratafs_engine::device::FileDevice;
use stratafs_fs::control::{Client, Command};
use stratafs_fs::fuse::{self, MountEntry};

use super::mount::mount_of;
use crate::failure::{About, Failure, Outcome, shown};
use crate::locate::metered;
use crate::{namespace, output, stuck_mount};

/// How long `umount -f` lets the daemon try to commit.
const FORCE_GRACE: Duration = Duration::from_secs(5);
/// A program that serves a mount through the library need not exit with it, so the wait for the exit has a limit.
const EXIT_WAIT: Timespec = Timespec { tv_sec: 2, tv_nsec: 0 };

/// Unmount, and return when all is committed and the image is free
#[derive(Args)]
#[command(alias = "unmount", after_help = "Example:\n  stratafs umount mnt")]
pub(crate) struct Umount {
    /// The mount point, any path inside it, or the image
    dir: PathBuf,
    /// Act for umount(8), to which it is no failure if the image is still mounted elsewhere
    #[arg(long, hide = true)]
    helper: bool,
    /// Detach the mount even if it is in use
    #[arg(long, hide = true)]
    lazy: bool,
    /// Cut the daemon off, even if it does not answer
    #[arg(long, hide = true)]
    force: bool,
}

/// What came of asking the daemon to commit.
enum Commit {
    Done,
    Failed(stratafs_fs::Error),
    DaemonDead,
    /// The mount is another user's, or not of stratafs.
    NoAccess,
}

impl Umount {
    pub(crate) fn run(self) -> Outcome {
        let (path, given) = (&self.dir, self.dir.clone());
        let (entry, is_inside) = stuck_mount::guard(path, move || find(&given))??;
        env::set_current_dir("/").about(path)?;

        // Committing first is the only way to learn whether it worked: the daemon's own last commit has no caller.
        let (commit, daemon) = self.commit(&entry)?;
        if matches!(commit, Commit::NoAccess) && entry.kind == "fuse" {
            return Err(not_mounted(path));
        }
        let is_dead = matches!(commit, Commit::DaemonDead);
        let unmounted = match self.force && !self.lazy {
            true => fuse::force_unmount(&entry.mount_point),
            false => fuse::unmount(&entry.mount_point, is_dead || self.lazy),
        };
        unmounted.map_err(|error| Failure::about(path, explain(&error, &entry, &commit)))?;
        if is_inside {
            output::print_lines(&format!("unmounted {}, which held {}", shown(&entry.mount_point), shown(path)))?;
        }
        let has_bind_mounts =
            || MountEntry::all().is_ok_and(|all| all.iter().any(|other| other.device == entry.device));
        let need_not_wait = is_dead || self.lazy || self.helper && has_bind_mounts();
        let is_freed = need_not_wait || wait_for_image(&entry, daemon);
        if let Commit::Failed(cause) = commit {
            return Err(Failure::about(path, format!("unmounted, but recent changes are lost: {cause}")));
        }
        if !is_freed && !self.helper {
            let cause = "unmounted here, but the image is still in use, perhaps through a bind mount or a container";
            return Err(Failure::about(path, cause));
        }
        Ok(())
    }

    /// Also returns a handle of the daemon's process, if it can be had.
    fn commit(&self, entry: &MountEntry) -> Outcome<(Commit, Option<OwnedFd>)> {
        let (mount_point, image, start) = (entry.mount_point.clone(), entry.source.clone(), Instant::now());
        let ask = move || -> stratafs_fs::Result<_> {
            let client = Client::open(&mount_point)?;
            client.ask::<()>(&Command::Sync { reclaim: false }, None, &metered("committing"))?;
            Ok(daemon_process(&client, &image))
        };
        let check = || match self.force && start.elapsed() > FORCE_GRACE {
            true => stuck_mount::abort(entry).about(&self.dir),
            false => stuck_mount::abort_if_stuck(entry),
        };
        Ok(match stuck_mount::supervise(&self.dir, ask, check)? {
            Ok(daemon) => (Commit::Done, daemon),
            // These numbers are the kernel's own answers to the `open` or the `ioctl`.
            Err(error) => match error.errno() {
                libc::ENOTCONN | libc::ECONNABORTED => (Commit::DaemonDead, None),
                libc::EACCES | libc::ENOTTY | libc::ENOTDIR => (Commit::NoAccess, None),
                _ => (Commit::Failed(error), None),
            },
        })
    }
}

fn not_mounted(path: &Path) -> Failure {
    Failure::about(path, "not a stratafs mount")
}

/// The mount that `path` means, and whether `path` is below its mount point.
fn find(path: &Path) -> Outcome<(MountEntry, bool)> {
    if let Some(entry) = mount_of(path) {
        return Ok((entry, false));
    }
    let resolved = resolve(path).about(path)?;
    let entry = MountEntry::holding(&resolved).about(path)?;
    let entry = entry.filter(|entry| entry.kind == "fuse.stratafs" || entry.kind == "fuse");
    let entry = entry.ok_or_else(|| not_mounted(path))?;
    let is_inside = entry.mount_point != resolved;
    Ok((entry, is_inside))
}

fn explain(error: &io::Error, entry: &MountEntry, commit: &Commit) -> String {
    let cause = match error.kind() {
        ErrorKind::ResourceBusy => {
            let who = format!("`fuser -vm {}` shows who", shown(&entry.mount_point));
            format!("the mount is busy; close its files and leave its directories ({who})")
        }
        _ => error.to_string(),
    };
    // The daemon tells of a lost write only once.
    match commit {
        Commit::Failed(loss) => format!("{loss}; and {cause}"),
        _ => cause,
    }
}

/// In another process namespace the daemon's number means some other process, so it must have the image open.
fn daemon_process(client: &Client, image: &Path) -> Option<OwnedFd> {
    let status: Vec<(String, Value)> = client.ask(&Command::Status, None, &|_| ()).ok()?;
    let pid = Value::from_iter(status)["mount"]["pid"].as_i64()?;
    let process = pidfd_open(Pid::from_raw(pid.try_into().ok()?)?, PidfdFlags::empty()).ok()?;
    let mut descriptors = fs::read_dir(format!("/proc/{pid}/fd")).ok()?.flatten();
    descriptors.any(|descriptor| fs::read_link(descriptor.path()).is_ok_and(|file| file == image)).then_some(process)
}

/// Waits for the last commit, however long it takes. Returns false if the daemon is not closing the image at all.
fn wait_for_image(entry: &MountEntry, daemon: Option<OwnedFd>) -> bool {
    let is_in_use =
        || FileDevice::open(&entry.source, true).is_err_and(|error| error.kind() == ErrorKind::ResourceBusy);
    if is_in_use() && (!namespace::stop_daemon_held_by_runs(entry) || is_in_use()) {
        return false;
    }
    // The lock goes a moment before the descriptor, which keeps the image's own filesystem busy.
    if let Some(daemon) = daemon {
        poll(&mut [PollFd::new(&daemon, PollFlags::IN)], Some(&EXIT_WAIT)).ok();
    }
    true
}

/// Resolves as much of a path as lies outside a dead mount.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    let absolute: PathBuf = std::path::absolute(path)?.components().collect();
    let is_dead =
        |outcome: &io::Result<_>| outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotConnected);
    absolute.ancestors().map(fs::canonicalize).find(|outcome| !is_dead(outcome)).unwrap_or(Ok(absolute))
}
