//! Adaptive polling: decides whether a thread spins or sleeps while it waits for a small transfer.
//!
//! On a fast device, waking a sleeping thread is a large part of a request's latency. So the thread polls for the
//! completion, yielding the CPU between polls. That wastes time if the device is slow, or if another thread takes the
//! CPU for a whole time slice at each yield.
//!
//! A running balance, the *credit*, tracks whether polling pays. A quick completion adds the time that a wake-up would
//! have taken, and a slow one subtracts the time spent polling. While the credit is negative, transfers sleep, and each
//! adds a little so that polling is eventually tried again.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

/// A larger transfer takes so long that the wake-up does not matter.
const SMALL_TRANSFER_BYTES: usize = 64 << 10;
/// After polling for this long, a thread goes to sleep.
const POLL_TIME: Duration = Duration::from_micros(250);
/// The estimated cost of a wake-up, which a successful poll saves.
const SAVED_MICROS: i64 = 20;
/// Added to a negative credit by each transfer that sleeps.
const RECOVERY_MICROS: i64 = 1;
const CREDIT_LIMIT_MICROS: i64 = 10_000;

pub(super) struct Polling {
    /// The cost that polling avoids is that of a wake-up from another CPU, so with one CPU it gains nothing.
    has_several_cpus: bool,
    credit_micros: AtomicI64,
}

impl Polling {
    pub(super) fn new() -> Self {
        let has_several_cpus = thread::available_parallelism().is_ok_and(|cpus| cpus.get() > 1);
        Self { has_several_cpus, credit_micros: AtomicI64::new(0) }
    }

    /// Whether the next transfer should poll.
    pub(super) fn should_poll(&self, transfer_bytes: usize) -> bool {
        if !self.has_several_cpus || transfer_bytes > SMALL_TRANSFER_BYTES {
            return false;
        }
        let is_negative = self.credit_micros.load(Relaxed) < 0;
        if is_negative {
            self.credit_micros.fetch_add(RECOVERY_MICROS, Relaxed);
        }
        !is_negative
    }

    /// Polls `is_done` for at most [`POLL_TIME`], updates the credit, and returns the last answer.
    pub(super) fn poll(&self, mut is_done: impl FnMut() -> bool) -> bool {
        let start = Instant::now();
        let mut done = is_done();
        while !done && start.elapsed() < POLL_TIME {
            thread::yield_now();
            done = is_done();
        }
        self.record_wait(start.elapsed());
        done
    }

    fn record_wait(&self, waited: Duration) {
        let cost_micros = i64::try_from(waited.as_micros()).unwrap_or(i64::MAX);
        let change = if waited < POLL_TIME { SAVED_MICROS } else { -cost_micros };
        let credit = self.credit_micros.load(Relaxed).saturating_add(change);
        // Not atomic as a whole: an update that is lost in a race only makes the heuristic a little slower to react.
        self.credit_micros.store(credit.clamp(-CREDIT_LIMIT_MICROS, CREDIT_LIMIT_MICROS), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 100,000 small transfers poll, if the nth that does takes `wait_micros(n)`.
    fn polled(wait_micros: impl Fn(u64) -> u64) -> u64 {
        let polling = Polling { has_several_cpus: true, ..Polling::new() };
        (0..100_000).fold(0, |count, _| {
            let polls = polling.should_poll(4096);
            if polls {
                polling.record_wait(Duration::from_micros(wait_micros(count)));
            }
            count + u64::from(polls)
        })
    }

    #[test]
    fn a_fast_device_is_polled_despite_a_rare_delay() {
        assert_eq!(polled(|n| if n % 100 == 99 { 1000 } else { 80 }), 100_000);
    }

    #[test]
    fn a_slow_device_or_a_busy_cpu_is_polled_rarely_and_tried_again() {
        assert!((10..50).contains(&polled(|_| 3000)));
        assert!(polled(|n| if n < 3 { 1_000_000 } else { 80 }) > 60_000);
    }
}
