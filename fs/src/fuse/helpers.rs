//! Threads for work that may not occupy a request thread, because it is long or waits for other requests.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::served::Served;

#[derive(Default)]
pub(super) struct Helpers {
    running: Mutex<usize>,
    finished: Condvar,
}

impl Helpers {
    /// Returns whether all have finished.
    pub(super) fn wait(&self, limit: Duration) -> bool {
        let mut running = self.running.lock();
        !self.finished.wait_while_for(&mut running, |running| *running > 0, limit).timed_out()
    }
}

struct Running(Arc<Served>);

impl Drop for Running {
    fn drop(&mut self) {
        if thread::panicking() {
            self.0.fail();
        }
        *self.0.helpers.running.lock() -= 1;
        self.0.helpers.finished.notify_all();
    }
}

impl Served {
    /// If no thread can be had, `work` is dropped, and with it any reply that it holds, which then says `EIO`.
    pub(super) fn spawn(self: &Arc<Self>, name: &str, work: impl FnOnce(&Arc<Self>) + Send + 'static) {
        *self.helpers.running.lock() += 1;
        let running = Running(self.clone());
        let body = move || {
            let running = running;
            work(&running.0);
        };
        if let Err(error) = thread::Builder::new().name(name.into()).spawn(body) {
            log::error!("cannot start a thread: {error}");
        }
    }
}
