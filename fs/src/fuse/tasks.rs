//! Runs work on a thread of its own when it must not occupy a request thread: because it is long, as a command can be,
//! or because it waits for other requests to be served.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::health::Health;

pub(super) struct Tasks {
    health: Health,
    running: Mutex<usize>,
    finished: Condvar,
}

/// Counts one task as running, and fails the mount if the task panics.
struct Running(Arc<Tasks>);

impl Drop for Running {
    fn drop(&mut self) {
        if thread::panicking() {
            self.0.health.fail();
        }
        let mut running = self.0.running.lock();
        debug_assert!(*running > 0, "a task ends only once");
        *running -= 1;
        self.0.finished.notify_all();
    }
}

impl Tasks {
    pub(super) fn new(health: Health) -> Arc<Self> {
        Arc::new(Self { health, running: Mutex::new(0), finished: Condvar::new() })
    }

    /// If no thread can be started, `work` is dropped. A reply that it holds is then sent as `EIO`.
    pub(super) fn spawn(self: &Arc<Self>, name: &str, work: impl FnOnce() + Send + 'static) {
        *self.running.lock() += 1;
        let running = Running(self.clone());
        let body = move || {
            let _running = running;
            work();
        };
        if let Err(error) = thread::Builder::new().name(name.into()).spawn(body) {
            log::error!("cannot start a thread: {error}");
        }
    }

    /// Waits up to `limit` for all tasks to finish, and returns whether they have.
    pub(super) fn wait(&self, limit: Duration) -> bool {
        let mut running = self.running.lock();
        !self.finished.wait_while_for(&mut running, |running| *running > 0, limit).timed_out()
    }
}
