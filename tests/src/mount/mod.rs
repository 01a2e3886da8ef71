//! Real mounts for tests, made by the real binary.
//!
//! A test works in a [`Sandbox`]: a temporary directory with a mount point `mnt`, in which it runs shell scripts and
//! ordinary file calls. When a sandbox's time limit passes, its daemons are killed, which unblocks a hung test.
#![allow(clippy::unwrap_used, reason = "a failure here fails a test")]

mod binary;
mod user;

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use serde_json::Value;
use stratafs_engine::IndexKind;
use stratafs_fs::fuse::{self, MountEntry};

pub use binary::binary;
pub use user::{as_ordinary_user, as_root, as_stranger};

const TIME_LIMIT: Duration = Duration::from_secs(180);
const PRELUDE: &str = include_str!("prelude.sh");

/// A temporary directory to mount in. Dropping it unmounts and deletes everything.
pub struct Sandbox {
    directory: tempfile::TempDir,
    /// These are pidfds, so that a recycled process id is never signalled.
    daemons: Arc<Mutex<Vec<std::os::fd::OwnedFd>>>,
    _alive: mpsc::Sender<()>,
}

/// Runs `test` for each index, with a new `data.img` of 256 MiB mounted on `mnt`. The image must then pass `fsck`.
pub fn on_both_indexes(test: impl Fn(&Sandbox)) {
    for index in IndexKind::ALL {
        eprintln!("index: {index}");
        let sandbox = Sandbox::mounted(&format!("--size 256M --index {index}"), "");
        test(&sandbox);
        sandbox.finish();
    }
}

impl Sandbox {
    /// A sandbox that holds only the empty directory `mnt`.
    pub fn empty() -> Self {
        Self::with_time_limit(TIME_LIMIT)
    }

    /// Like [`empty`](Self::empty), for a test that needs more than three minutes.
    pub fn with_time_limit(limit: Duration) -> Self {
        binary();
        user::enter_private_namespace();
        let directory = tempfile::Builder::new().prefix("stratafs-").tempdir().unwrap();
        fs::set_permissions(&directory, Permissions::from_mode(0o755)).unwrap();
        fs::create_dir(directory.path().join("mnt")).unwrap();
        let (alive, dropped) = mpsc::channel();
        let sandbox = Self { directory, daemons: Arc::default(), _alive: alive };
        let (daemons, test) = (sandbox.daemons.clone(), thread::current().name().unwrap_or("a test").to_string());
        thread::spawn(move || {
            if dropped.recv_timeout(limit) == Err(RecvTimeoutError::Timeout) {
                daemons.lock().iter().for_each(|daemon| _ = pidfd_send_signal(daemon, Signal::KILL));
                if dropped.recv_timeout(Duration::from_secs(10)) == Err(RecvTimeoutError::Timeout) {
                    // Not `eprintln`, whose output the test runner would capture.
                    std::io::Write::write_all(&mut std::io::stderr(), format!("{test} timed out\n").as_bytes()).ok();
                    std::process::exit(1);
                }
            }
        });
        sandbox
    }

    /// A sandbox with `data.img` made by `mkfs_arguments`, and mounted on `mnt` with `options`.
    pub fn mounted(mkfs_arguments: &str, options: &str) -> Self {
        let sandbox = Self::empty();
        sandbox.sh(&format!("stratafs mkfs data.img {mkfs_arguments}"));
        sandbox.mount("data.img", "mnt", options);
        sandbox
    }

    /// The absolute path of something in the sandbox.
    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.directory.path().join(relative)
    }

    /// Mounts an image, under the sandbox's time limit. Returns the daemon's process id.
    pub fn mount(&self, image: &str, dir: &str, options: &str) -> Pid {
        let status = self.json(&format!("stratafs mount {image} {dir} -o '{options}'; stratafs status {dir} --json"));
        let pid = Pid::from_raw(status["mount"]["pid"].as_i64().unwrap() as i32).unwrap();
        self.daemons.lock().push(pidfd_open(pid, PidfdFlags::empty()).unwrap());
        pid
    }

    /// Unmounts `mnt` and mounts `data.img` there again, so that nothing comes from a cache.
    pub fn remount(&self) {
        self.sh("stratafs umount mnt");
        self.mount("data.img", "mnt", "");
    }

    /// Sends a signal to the daemon that was started last, and waits for it to exit.
    pub fn end_daemon(&self, signal: Signal) {
        let daemon = self.daemons.lock().last().unwrap().try_clone().unwrap();
        pidfd_send_signal(&daemon, signal).unwrap();
        let mut exit = [rustix::event::PollFd::new(&daemon, rustix::event::PollFlags::IN)];
        rustix::io::retry_on_intr(|| rustix::event::poll(&mut exit, None)).unwrap();
    }

    /// Unmounts `mnt`, and requires that `data.img` passes a full check.
    pub fn finish(self) {
        self.sh("stratafs umount mnt; stratafs fsck -n --data data.img");
    }

    /// A command that runs in the sandbox, with `stratafs` on its path.
    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let (binary, inherited) = (binary(), std::env::var("PATH").unwrap_or_default());
        let path = format!("{}:{inherited}:/usr/sbin:/sbin", binary.parent().unwrap().display());
        let mut command = Command::new(program);
        command.current_dir(&self.directory).env("PATH", path).env("LC_ALL", "C").stdin(Stdio::null());
        command
    }

    /// Runs a Bash script, in which any failure fails the test, and returns its output. See `prelude.sh`.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let output = self.command("bash").arg("-c").arg(format!("{PRELUDE}\n{script}")).output().unwrap();
        let [stdout, stderr] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        assert!(output.status.success(), "the script failed:\n{stdout}{stderr}");
        stdout.into_owned()
    }

    /// Runs a script that prints JSON.
    #[track_caller]
    pub fn json(&self, script: &str) -> Value {
        serde_json::from_str(&self.sh(script)).unwrap()
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        for entry in MountEntry::all().unwrap_or_default().iter().rev() {
            if entry.mount_point.starts_with(&self.directory) {
                fuse::unmount(&entry.mount_point, true).ok();
            }
        }
        self.daemons.lock().iter().for_each(|daemon| _ = pidfd_send_signal(daemon, Signal::KILL));
    }
}
