//! The life of a mount, from attaching it to the last commit.
//!
//! It ends in one of three ways. The kernel ends the connection after an unmount. A stop request pulls in the dirty
//! pages and detaches the mount. A panic detaches it without committing anything more, which leaves the image as a
//! power cut would: whole.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::Path;
use std::sync::{Arc, OnceLock, mpsc};
use std::time::{Duration, Instant, SystemTime};
use std::{fs, io, thread};

use fuser::{Config, Session, SessionACL};
use parking_lot::{Condvar, Mutex};
use rustix::process::{getegid, geteuid};

use super::attach::{self, MountOptions};
use super::coherence::{Kernel, Mtimes};
use super::nodes::Nodes;
use super::readahead::Readahead;
use super::requests::{Adapter, MAX_REQUEST_BYTES};
use super::served::Served;
use super::table::MountEntry;
use super::threads::{THREAD_COUNT, Threads};
use super::writeback::Queues;
use crate::{Caller, Error, Escaped, Filesystem, Result};

/// How long a stopped mount goes on serving files that are still open.
const STOP_GRACE: Duration = Duration::from_secs(1);
const HELPER_GRACE: Duration = Duration::from_secs(10);
/// A sleep does not count time spent suspended, nor changes to the clock, so none is longer than this.
const LONGEST_RETENTION_SLEEP: Duration = Duration::from_secs(60);
const SHORTEST_RETENTION_SLEEP: Duration = Duration::from_millis(10);

pub(super) enum Event {
    Disconnected(io::Result<()>),
    Stop,
    Failed,
}

/// Wakes the thread that applies retention rules.
#[derive(Default)]
pub(super) struct Alarm {
    state: Mutex<AlarmState>,
    rung: Condvar,
}

#[derive(Default)]
struct AlarmState {
    ringing: bool,
    ended: bool,
}

impl Alarm {
    pub(super) fn ring(&self) {
        self.state.lock().ringing = true;
        self.rung.notify_one();
    }

    fn end(&self) {
        self.state.lock().ended = true;
        self.rung.notify_one();
    }

    /// Returns false once the mount has ended.
    fn sleep(&self, limit: Option<Duration>) -> bool {
        let mut state = self.state.lock();
        let is_quiet = |state: &mut AlarmState| !state.ringing && !state.ended;
        match limit {
            Some(limit) => _ = self.rung.wait_while_until(&mut state, is_quiet, Instant::now() + limit),
            None => self.rung.wait_while(&mut state, is_quiet),
        }
        state.ringing = false;
        !state.ended
    }
}

/// A filesystem that is mounted and being served.
pub struct Mount {
    served: Arc<Served>,
    events: mpsc::Receiver<Event>,
}

/// Ends a mount from another thread.
#[derive(Clone)]
pub struct Stopper(Arc<Served>);

impl Stopper {
    /// Asks for an orderly end, which loses nothing.
    pub fn stop(&self) {
        self.0.events.send(Event::Stop).ok();
    }

    /// Ends the mount without another commit: for a panic on a thread that the mount does not own.
    #[doc(hidden)]
    pub fn fail(&self) {
        self.0.fail();
    }
}

impl Mount {
    /// Mounts `fs`. The mount is usable on return.
    pub fn start(fs: Filesystem, mount_point: &Path, options: MountOptions) -> Result<Self> {
        let mounted = Self::find_version(&fs, &options.version)?;
        let mount_point = fs::canonicalize(mount_point)?;
        let connection = attach::attach(&mount_point, &options)?;
        let (sender, events) = mpsc::channel();
        let served = Arc::new(Served {
            options,
            mounted: mounted.handle,
            owner: Caller { uid: geteuid().as_raw(), gid: getegid().as_raw(), umask: 0 },
            nodes: Nodes::new(),
            forgotten: Mutex::default(),
            readahead: Readahead::new(),
            delayed_writes: Queues::new(),
            conversations: Default::default(),
            helpers: Default::default(),
            retention: Alarm::default(),
            kernel: OnceLock::new(),
            device: OnceLock::new(),
            versions_changed: Mutex::new(fs.now()),
            events: sender,
            failed: false.into(),
            fs,
        });
        if let Err(error) = serve(&served, connection) {
            attach::unmount(&mount_point, true).ok();
            return Err(error.into());
        }
        let entry = MountEntry::holding(&mount_point).ok().flatten().filter(|entry| entry.mount_point == mount_point);
        if let Some(entry) = entry {
            let device = served.device.get_or_init(|| entry.device);
            // Only root may; others rely on the daemon's own readahead.
            fs::write(format!("/sys/class/bdi/{device}/read_ahead_kb"), (MAX_REQUEST_BYTES >> 10).to_string()).ok();
        }
        // Thinning could delete the very snapshot that is mounted.
        if !served.options.is_read_only() && mounted.kind == crate::VersionKind::Branch {
            served.spawn("retention", |served| keep_retention(served));
        }
        Ok(Self { served, events })
    }

    /// The version that a mount would have at its root.
    #[doc(hidden)]
    pub fn find_version(fs: &Filesystem, name: &[u8]) -> Result<crate::NamedVersion> {
        fs.version_named(name)?.ok_or_else(|| missing_version(fs, name))
    }

    /// A handle with which to end the mount.
    pub fn stopper(&self) -> Stopper {
        Stopper(self.served.clone())
    }

    /// Serves until the mount ends, then calls `closing`, commits everything and closes the filesystem.
    ///
    /// Processes that still have files open are cut off only when this process exits.
    pub fn wait(self, closing: impl FnOnce()) -> Result<()> {
        let mut event = self.events.recv().unwrap_or(Event::Failed);
        if matches!(event, Event::Stop) {
            self.pull_writes();
            self.detach();
            event = self.events.recv_timeout(STOP_GRACE).unwrap_or(Event::Stop);
        }
        closing();
        match event {
            Event::Stop => self.pull_writes(),
            Event::Disconnected(Ok(())) | Event::Failed => {}
            Event::Disconnected(Err(error)) => log::error!("the connection to the kernel failed: {error}"),
        }
        let has_failed = || self.served.check_alive().is_err();
        if has_failed() {
            self.served.fs.engine().fail("an internal error");
        }
        self.served.retention.end();
        self.served.conversations.cancel_all();
        // A helper that waits in the kernel when the process exits would keep the connection open for ever.
        if !self.served.helpers.wait(HELPER_GRACE) {
            log::warn!("closing while a command is still running");
        }
        if has_failed() {
            self.detach();
            return Err(Error::new(libc::EIO, "an internal error ended the mount; all that was synced is safe"));
        }
        self.served.fs.close()
    }

    fn pull_writes(&self) {
        if let Err(error) = self.served.pull_writes(|_| true, Mtimes::Owed) {
            log::warn!("cannot collect the kernel's dirty pages: {error}");
        }
    }

    /// Unmounts this mount wherever it now is, and never another that has taken its place.
    fn detach(&self) {
        let is_ours = |entry: &MountEntry| Some(&entry.device) == self.served.device.get();
        for entry in MountEntry::all().unwrap_or_default().into_iter().filter(is_ours) {
            if MountEntry::holding(&entry.mount_point).is_ok_and(|top| top.as_ref().is_some_and(is_ours))
                && let Err(error) = attach::unmount(&entry.mount_point, true)
            {
                log::warn!("cannot unmount: {error}");
            }
        }
    }
}

fn missing_version(fs: &Filesystem, name: &[u8]) -> Error {
    let mut remedy = String::new();
    let found = fs.read_versions(crate::VersionKind::Branch, crate::Handle(0), |branch| {
        remedy = format!("; try -o version={}", Escaped(&branch.name));
        false
    });
    let missing = || Error::new(libc::ENOENT, format!("the image has no version named {}{remedy}", Escaped(name)));
    found.err().unwrap_or_else(missing)
}

fn serve(served: &Arc<Served>, connection: OwnedFd) -> io::Result<()> {
    let adapter = Adapter { served: served.clone(), threads: Threads::new(connection.try_clone()?) };
    let mut config = Config::default();
    config.n_threads = Some(THREAD_COUNT);
    // The kernel keeps other users out unless `allow_other` is set.
    let session = Session::from_fd(adapter, connection, SessionACL::All, config)?;
    served.kernel.get_or_init(|| Kernel::new(session.notifier(), session.as_fd().as_raw_fd()));
    let events = served.events.clone();
    thread::Builder::new().name("session".into()).spawn(move || events.send(Event::Disconnected(session.run())))?;
    Ok(())
}

fn keep_retention(served: &Served) {
    let step = || -> Result<Option<Duration>> {
        let Some(due) = served.fs.retention_due()? else { return Ok(None) };
        let remaining = SystemTime::from(due).duration_since(served.fs.now().into()).unwrap_or_default();
        if remaining.is_zero() {
            if served.is_read_only() {
                return Ok(Some(LONGEST_RETENTION_SLEEP));
            }
            served.apply_retention()?;
        }
        Ok(Some(remaining.clamp(SHORTEST_RETENTION_SLEEP, LONGEST_RETENTION_SLEEP)))
    };
    while served.retention.sleep(step().unwrap_or_else(|error| {
        log::warn!("cannot take or thin automatic snapshots: {error}");
        Some(LONGEST_RETENTION_SLEEP)
    })) {}
}
