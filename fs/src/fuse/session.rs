//! Starts a mount, wires its parts together, and ends it.
//!
//! A mount ends in one of three ways:
//!
//! - After an unmount the kernel closes the connection, and we commit everything.
//! - On a stop request we flush the kernel's dirty pages, detach the mount, serve open files for a moment longer, flush
//!   again, and commit.
//! - After a panic we detach the mount and commit nothing more. That leaves the image as a power cut would, consistent.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{fs, io, thread};

use fuser::{Config, Session, SessionACL};

use super::alarm::Alarm;
use super::attach::{self, MountOptions};
use super::coherence::Coherence;
use super::commands::Commands;
use super::convert::MAX_REQUEST_BYTES;
use super::dirty_pages::{DirtyPages, Mtimes};
use super::health::{Event, Health};
use super::mount_table::MountEntry;
use super::remount::Remounts;
use super::requests::Dispatcher;
use super::retention;
use super::state::MountState;
use super::tasks::Tasks;
use super::threads::{THREAD_COUNT, Threads};
use crate::{Error, Escaped, Filesystem, Result};

/// How long a stopped mount goes on serving files that are still open.
const STOP_GRACE: Duration = Duration::from_secs(1);
const TASK_GRACE: Duration = Duration::from_secs(10);

/// A filesystem that is mounted and being served.
pub struct Mount {
    state: Arc<MountState>,
    dirty_pages: Arc<DirtyPages>,
    coherence: Arc<Coherence>,
    commands: Arc<Commands>,
    retention: Arc<Alarm>,
    tasks: Arc<Tasks>,
    events: mpsc::Receiver<Event>,
    /// Closing it ends the task that watches for remounts.
    stop_watching: Option<io::PipeWriter>,
}

/// Ends a mount from another thread.
#[derive(Clone)]
pub struct Stopper(Health);

impl std::fmt::Debug for Mount {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Mount").field("options", &self.state.options).finish_non_exhaustive()
    }
}

impl std::fmt::Debug for Stopper {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Stopper").finish_non_exhaustive()
    }
}

impl Stopper {
    /// Asks for an orderly end, which loses nothing.
    pub fn stop(&self) {
        self.0.announce(Event::Stop);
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
        let served = Self::assemble(fs, options, mounted.handle, &connection)
            .and_then(|mount| mount.serve(connection).map(|()| mount));
        let mut mount = served.inspect_err(|_| _ = attach::unmount(&mount_point, true))?;
        let entry = MountEntry::holding(&mount_point).ok().flatten().filter(|entry| entry.mount_point == mount_point);
        if let Some(entry) = entry {
            mount.state.notifier.name_threads(entry.waiting_thread_name());
            let device = mount.state.device.get_or_init(|| entry.device);
            // This enlarges the kernel's readahead. Only root may, so other users rely on the daemon's own readahead.
            fs::write(format!("/sys/class/bdi/{device}/read_ahead_kb"), (MAX_REQUEST_BYTES >> 10).to_string()).ok();
        }
        if !mount.state.options.is_read_only() {
            mount.watch_remounts();
        }
        // Retention does not run under a mounted snapshot, which it might delete.
        if !mount.state.options.is_read_only() && mounted.kind == crate::VersionKind::Branch {
            let (state, coherence, alarm) = (mount.state.clone(), mount.coherence.clone(), mount.retention.clone());
            mount.tasks.spawn("retention", move || retention::run(&state, &coherence, &alarm));
        }
        Ok(mount)
    }

    fn assemble(
        fs: Filesystem,
        options: MountOptions,
        mounted: crate::Handle,
        connection: &OwnedFd,
    ) -> io::Result<Self> {
        let (health, events) = Health::new();
        let (tasks, retention) = (Tasks::new(health.clone()), Arc::<Alarm>::default());
        let state = Arc::new(MountState::new(fs, options, mounted, health));
        let dirty_pages = Arc::new(DirtyPages::new(state.clone(), Threads::new(connection.try_clone()?)));
        let coherence = Arc::new(Coherence::new(state.clone(), dirty_pages.clone(), retention.clone()));
        let commands = Arc::new(Commands {
            mount: state.clone(),
            dirty_pages: dirty_pages.clone(),
            coherence: coherence.clone(),
            remounts: Arc::new(Remounts::new(state.clone(), dirty_pages.clone())),
            retention: retention.clone(),
            tasks: tasks.clone(),
            jobs: Default::default(),
        });
        Ok(Self { state, dirty_pages, coherence, commands, retention, tasks, events, stop_watching: None })
    }

    fn watch_remounts(&mut self) {
        let (pipe, remounts) = (io::pipe(), self.commands.remounts.clone());
        let stop = pipe.map(|(reader, writer)| {
            self.stop_watching = Some(writer);
            reader
        });
        self.tasks.spawn("remounts", move || {
            if let Err(error) = stop.and_then(|stop| remounts.watch(&stop)) {
                log::warn!("cannot watch for remounts: {error}");
            }
        });
    }

    /// Answers the kernel's INIT and starts the request threads.
    fn serve(&self, connection: OwnedFd) -> io::Result<()> {
        let dispatcher = Dispatcher::new(self.commands.clone());
        let mut config = Config::default();
        config.n_threads = Some(THREAD_COUNT);
        // The kernel keeps other users out unless `allow_other` is set.
        let session = Session::from_fd(dispatcher, connection, SessionACL::All, config)?;
        self.state.notifier.connect(session.notifier(), session.as_fd().as_raw_fd());
        let health = self.state.health.clone();
        let run = move || health.announce(Event::Disconnected(session.run()));
        thread::Builder::new().name("session".into()).spawn(run).map(drop)
    }

    /// The version that a mount would have at its root.
    #[doc(hidden)]
    pub fn find_version(fs: &Filesystem, name: &[u8]) -> Result<crate::NamedVersion> {
        fs.version_named(name)?.ok_or_else(|| missing_version(fs, name))
    }

    /// A handle with which to end the mount.
    pub fn stopper(&self) -> Stopper {
        Stopper(self.state.health.clone())
    }

    /// Serves until the mount ends, then calls `closing`, commits everything and closes the filesystem.
    ///
    /// Processes that still have files open are cut off only when this process exits.
    pub fn wait(mut self, closing: impl FnOnce()) -> Result<()> {
        let mut event = self.events.recv().unwrap_or(Event::Failed);
        if matches!(event, Event::Stop) {
            self.flush_dirty_pages();
            if !self.state.nodes.writers().is_empty() {
                self.dirty_pages.keep_root();
            }
            self.detach();
            event = self.events.recv_timeout(STOP_GRACE).unwrap_or(Event::Stop);
        }
        closing();
        match event {
            Event::Stop => self.flush_dirty_pages(),
            Event::Disconnected(Ok(())) | Event::Failed => {}
            Event::Disconnected(Err(error)) => log::error!("the connection to the kernel failed: {error}"),
        }
        self.dirty_pages.release_root();
        self.stop_watching = None;
        let has_failed = || self.state.health.has_failed();
        if has_failed() {
            self.state.fs.engine().fail("an internal error");
        }
        self.retention.end();
        self.commands.jobs.cancel_all();
        // A task that waits in the kernel when the process exits would keep the connection open for ever.
        if !self.tasks.wait(TASK_GRACE) {
            log::warn!("closing while a command is still running");
        }
        if has_failed() {
            self.detach();
            return Err(Error::new(libc::EIO, "an internal error ended the mount; all that was synced is safe"));
        }
        self.state.fs.close()
    }

    fn flush_dirty_pages(&self) {
        if let Err(error) = self.dirty_pages.flush(|_| true, Mtimes::Owed) {
            log::warn!("cannot collect the kernel's dirty pages: {error}");
        }
    }

    /// Unmounts this mount wherever it now is, and never another that has taken its place.
    fn detach(&self) {
        for mount_point in self.state.mount_points() {
            if let Err(error) = attach::unmount(&mount_point, true) {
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
