//! How commits and checkpoints wake the background threads.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

/// An event count: raising it wakes every thread that is waiting, or that has read the count and is about to wait.
#[derive(Default)]
pub(super) struct Signal {
    raised: AtomicU64,
    lock: Mutex<()>,
    condition: Condvar,
}

impl Signal {
    pub(super) fn raise(&self) {
        self.raised.fetch_add(1, SeqCst);
        drop(self.lock.lock());
        self.condition.notify_all();
    }

    /// The count to pass to [`wait`](Self::wait). Read it before looking for work, so that no wake-up is missed.
    pub(super) fn count(&self) -> u64 {
        self.raised.load(SeqCst)
    }

    /// Returns at once if it has been raised since the count was `seen`.
    pub(super) fn wait(&self, seen: u64, deadline: Option<Instant>) {
        let mut guard = self.lock.lock();
        match deadline {
            _ if self.raised.load(SeqCst) != seen => {}
            Some(deadline) => drop(self.condition.wait_until(&mut guard, deadline)),
            None => self.condition.wait(&mut guard),
        }
    }
}

#[derive(Default)]
pub(super) struct Signals {
    pub(super) data: Signal,
    pub(super) timer: Signal,
    pub(super) workers: Signal,
    pub(super) trim: AtomicBool,
    /// The count of commits when a tick last found the image quiet.
    pub(super) quiet_at: AtomicU64,
    pub(super) stop: AtomicBool,
}
