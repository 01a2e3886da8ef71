//! Lets the retention thread sleep until its next deadline, and others wake it early.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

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

    pub(super) fn end(&self) {
        self.state.lock().ended = true;
        self.rung.notify_one();
    }

    /// Returns false once the mount has ended.
    pub(super) fn sleep(&self, limit: Option<Duration>) -> bool {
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
