//! Decides which request threads listen to the kernel.
//!
//! Waking a sleeping CPU costs more than most requests do. So under light load one thread takes every request, and
//! polls for a moment after each reply, while the rest are parked where the kernel cannot wake them. More are called
//! in when requests queue up, and stay for as long as slow requests overlap. One parked thread keeps watch, and steps
//! in when a request that looked quick holds up the queue. On an idle mount every thread sleeps without a time-out.
//!
//! Invariant: while a thread is parked, another is listening or serving, and so will see the connection end.

use std::cell::OnceCell;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

pub(super) const THREAD_COUNT: usize = 16;
const POLL_TIME: Duration = Duration::from_micros(100);
/// Each look takes a CPU from a client for some microseconds.
const WATCH_INTERVAL: Duration = Duration::from_millis(2);
/// After this many fruitless polls in a row, only one request in `POLL_RETRY_REQUESTS` is followed by another.
const MAX_FRUITLESS_POLLS: u32 = 8;
const POLL_RETRY_REQUESTS: u64 = 16;
/// One client can queue a few requests by itself, since it waits for neither RELEASE nor FORGET.
const BACKLOG_REQUESTS: u32 = 8;
/// One holds the lock while the other takes requests from the kernel. More would only take turns.
const SERIAL_THREADS: usize = 2;
/// For how many requests after an overlap no thread parks.
const CROWDED_REQUESTS: u64 = 32;

/// Whether a request is likely to wait for the device.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Pace {
    Quick,
    Slow,
    /// Quick, but under a lock that those queued behind it will want too.
    Serial,
    /// Perhaps only one of many parts of a request, so the thread never parks after it, and polls only after the first.
    Batched,
}

pub(super) struct Threads {
    connection: OwnedFd,
    /// With one CPU, polling only keeps the client from running.
    may_poll: bool,
    state: Mutex<State>,
    rest: Condvar,
    watch: Condvar,
}

/// A thread counts only from its first request, since nothing is heard of it before.
#[derive(Default)]
struct State {
    listening: usize,
    serving_slow: usize,
    serving_serial: usize,
    parked: usize,
    /// Parked threads that have been called, and already count as listening.
    called: usize,
    has_watcher: bool,
    watcher_sleeps: bool,
    requests: u64,
    crowded_until: u64,
    fruitless_polls: u32,
    backlog: u32,
    was_batched: bool,
    ended: bool,
}

impl State {
    /// How many requests of a pace are being served, where that matters.
    fn serving(&mut self, pace: Pace) -> Option<&mut usize> {
        match pace {
            Pace::Slow => Some(&mut self.serving_slow),
            Pace::Serial => Some(&mut self.serving_serial),
            Pace::Quick | Pace::Batched => None,
        }
    }
}

/// Releases the parked threads when a request thread exits, as it does when the connection ends.
struct Member(Arc<Threads>);

impl Drop for Member {
    fn drop(&mut self) {
        self.0.state.lock().ended = true;
        self.0.rest.notify_all();
        self.0.watch.notify_all();
    }
}

thread_local! {
    static MEMBER: OnceCell<Member> = const { OnceCell::new() };
}

impl Threads {
    pub(super) fn new(connection: OwnedFd) -> Arc<Self> {
        let may_poll = thread::available_parallelism().is_ok_and(|cpus| cpus.get() > 1);
        Arc::new(Self { connection, may_poll, state: Mutex::default(), rest: Condvar::new(), watch: Condvar::new() })
    }

    /// The calling thread has taken a request.
    pub(super) fn begin(self: &Arc<Self>, pace: Pace) {
        let is_new = MEMBER.with(|member| member.get().is_none() && member.set(Member(self.clone())).is_ok());
        let mut state = self.state.lock();
        state.listening -= usize::from(!is_new);
        state.requests += 1;
        if let Some(serving) = state.serving(pace) {
            *serving += 1;
            if *serving > 1 {
                state.crowded_until = state.requests + CROWDED_REQUESTS;
            }
        }
        if state.listening > 0 {
            return;
        }
        let needs_relief = pace == Pace::Slow
            && (state.requests < state.crowded_until || MutexGuard::unlocked(&mut state, || self.is_request_waiting()));
        let is_full = pace == Pace::Serial && state.serving_serial >= SERIAL_THREADS;
        if needs_relief || !is_full && state.backlog >= BACKLOG_REQUESTS {
            self.call(&mut state);
        }
        if state.listening == 0 && std::mem::take(&mut state.watcher_sleeps) {
            self.watch.notify_one();
        }
    }

    /// The calling thread has replied, but has more to do.
    pub(super) fn linger(&self) {
        self.call(&mut self.state.lock());
    }

    /// The calling thread is done with its request. Returns when it should read the next.
    pub(super) fn end(&self, pace: Pace) {
        let mut state = self.state.lock();
        if let Some(serving) = state.serving(pace) {
            *serving -= 1;
        }
        let is_spare = state.requests >= state.crowded_until
            || pace == Pace::Serial && state.listening + state.serving_serial >= SERIAL_THREADS;
        if pace != Pace::Batched && state.listening > 0 && is_spare {
            return self.park(state);
        }
        state.listening += 1;
        let is_promising =
            state.fruitless_polls < MAX_FRUITLESS_POLLS || state.requests.is_multiple_of(POLL_RETRY_REQUESTS);
        let is_in_batch = std::mem::replace(&mut state.was_batched, pace == Pace::Batched) && pace == Pace::Batched;
        if !is_in_batch && self.may_poll && state.listening == 1 && is_promising {
            let polls = MutexGuard::unlocked(&mut state, || self.poll_briefly());
            state.fruitless_polls = if polls.is_some() { 0 } else { state.fruitless_polls.saturating_add(1) };
            state.backlog = if polls == Some(0) { state.backlog.saturating_add(1) } else { 0 };
        }
    }

    /// Makes sure that some thread listens, if one is free.
    fn call(&self, state: &mut State) {
        state.backlog = 0;
        if state.listening == 0 && state.parked > state.called {
            state.called += 1;
            state.listening += 1;
            if !self.rest.notify_one() {
                self.watch.notify_one();
            }
        }
    }

    fn park(&self, mut state: MutexGuard<State>) {
        state.parked += 1;
        while !state.ended && state.called == 0 && state.has_watcher {
            self.rest.wait(&mut state);
        }
        if !state.has_watcher && state.called == 0 {
            self.keep_watch(&mut state);
        }
        if state.called > 0 {
            state.called -= 1;
        } else {
            state.listening += 1;
        }
        state.parked -= 1;
        if !state.has_watcher {
            self.rest.notify_one();
        }
    }

    /// Returns when called, or when nobody has listened for a whole interval.
    fn keep_watch(&self, state: &mut MutexGuard<State>) {
        state.has_watcher = true;
        while !state.ended && state.called == 0 {
            let requests = state.requests;
            if self.watch.wait_for(state, WATCH_INTERVAL).timed_out() && state.requests == requests {
                if state.listening == 0 || state.called > 0 || state.ended {
                    break;
                }
                state.watcher_sleeps = true;
                self.watch.wait(state);
                state.watcher_sleeps = false;
            }
        }
        state.has_watcher = false;
    }

    /// How many polls failed before a request came, if one did.
    fn poll_briefly(&self) -> Option<usize> {
        let start = Instant::now();
        (0..).take_while(|&polls| polls == 0 || start.elapsed() < POLL_TIME).find(|_| self.is_request_waiting())
    }

    pub(super) fn is_disconnected(&self) -> bool {
        poll(&mut [PollFd::new(&self.connection, PollFlags::empty())], Some(&Timespec::default())) == Ok(1)
    }

    pub(super) fn is_request_waiting(&self) -> bool {
        poll(&mut [PollFd::new(&self.connection, PollFlags::IN)], Some(&Timespec::default())) != Ok(0)
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::sync::Barrier;

    use super::*;

    /// A pipe stands in for the kernel's queue.
    #[test]
    fn requests_that_wait_for_each_other_are_all_taken_and_every_thread_sees_the_end() {
        let (queue, mut kernel) = std::io::pipe().unwrap();
        let threads = Threads::new(queue.try_clone().unwrap().into());
        let meeting = Barrier::new(4);
        let served: usize = thread::scope(|scope| {
            let serve = || {
                let (mut request, mut served) = ([0], 0);
                while (&queue).read(&mut request).unwrap() == 1 {
                    let pace = if request[0] % 2 == 0 { Pace::Quick } else { Pace::Slow };
                    threads.begin(pace);
                    if request[0] >= 2 {
                        meeting.wait();
                    }
                    served += 1;
                    threads.end(pace);
                }
                served
            };
            let workers: Vec<_> = (0..4).map(|_| scope.spawn(serve)).collect();
            for round in 0..40 {
                kernel.write_all(&[round % 2; 50]).unwrap();
                kernel.write_all(&[2, 2 + round % 2, 2, 2]).unwrap();
                thread::sleep(WATCH_INTERVAL * u32::from(round % 5));
            }
            drop(kernel);
            workers.into_iter().map(|worker| worker.join().unwrap()).sum()
        });
        assert_eq!(served, 40 * 54);
    }
}
