//! Decides whether to wait for a small transfer awake.
//!
//! Waking a thread takes a good part of the time that a fast device needs, so it pays to poll, giving way to any other
//! thread that wants the CPU. It does not pay on a slow device, nor where that other thread keeps the CPU for its whole
//! turn. So polling lives on *credit*: a prompt completion earns what it saved, and a late one costs what it took.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

/// A larger transfer takes so long that the wake-up does not matter.
const SMALL_TRANSFER_BYTES: usize = 64 << 10;
const POLL_TIME: Duration = Duration::from_micros(250);
const SAVED_MICROS: i64 = 20;
/// What a transfer that sleeps pays off, so that polling is tried again in time.
const FORGIVEN_MICROS: i64 = 1;
const CREDIT_LIMIT_MICROS: i64 = 10_000;

pub(super) struct Polling {
    /// With one CPU, the thread is never woken from another.
    has_several_cpus: bool,
    credit_micros: AtomicI64,
}

impl Polling {
    pub(super) fn new() -> Self {
        let has_several_cpus = thread::available_parallelism().is_ok_and(|cpus| cpus.get() > 1);
        Self { has_several_cpus, credit_micros: AtomicI64::new(0) }
    }

    /// Whether the next transfer should poll.
    pub(super) fn is_worth(&self, transfer_bytes: usize) -> bool {
        if !self.has_several_cpus || transfer_bytes > SMALL_TRANSFER_BYTES {
            return false;
        }
        let is_in_debt = self.credit_micros.load(Relaxed) < 0;
        if is_in_debt {
            self.credit_micros.fetch_add(FORGIVEN_MICROS, Relaxed);
        }
        !is_in_debt
    }

    /// Returns true as soon as `is_done` does, or false when it is time to sleep.
    pub(super) fn poll(&self, mut is_done: impl FnMut() -> bool) -> bool {
        let start = Instant::now();
        let mut done = is_done();
        while !done && start.elapsed() < POLL_TIME {
            thread::yield_now();
            done = is_done();
        }
        self.settle(start.elapsed());
        done
    }

    fn settle(&self, waited: Duration) {
        let cost_micros = i64::try_from(waited.as_micros()).unwrap_or(i64::MAX);
        let change = if waited < POLL_TIME { SAVED_MICROS } else { -cost_micros };
        let credit = self.credit_micros.load(Relaxed).saturating_add(change);
        // A change that is lost in a race only delays a decision.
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
            let polls = polling.is_worth(4096);
            if polls {
                polling.settle(Duration::from_micros(wait_micros(count)));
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
