//! The background threads. Each sleeps without a time-out when it has nothing to do, so an idle image costs no CPU
//! time.
//!
//! - The *data* thread writes staged data.
//! - The *timer* takes a checkpoint when one is due. While anything is unsaved or waiting to be freed, it also ticks
//!   every [`TICK`]. A tick syncs the log. If there has been no commit since the last tick, the image is *quiet*: the
//!   tick then takes a checkpoint, and starts the work that was put off, which is hoisting and discarding.
//! - The *workers* compact, reclaim and discard.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::Core;
use super::signals::{Signal, Signals};
use crate::Result;
use crate::index::Effort;

const TICK: Duration = Duration::from_secs(2);
/// On an image that is never quiet, every this many ticks are treated as quiet.
const BUSY_TICK_LIMIT: u32 = 15;
const WORKER_COUNT: usize = 2;

/// What a thread does after a round of its work.
enum Then {
    GoOn,
    Sleep(Option<Instant>),
}

#[derive(Default)]
pub(crate) struct Threads(Vec<JoinHandle<()>>);

impl Threads {
    pub(crate) fn start(&mut self, core: &Arc<Core>) -> Result<()> {
        core.signals.stop.store(false, SeqCst);
        self.spawn(core, "data", |signals| &signals.data, |core| core.write_staged().map(|()| Then::Sleep(None)))?;
        let mut timer = Timer::default();
        self.spawn(core, "timer", |signals| &signals.timer, move |core| timer.round(core))?;
        (0..WORKER_COUNT).try_for_each(|_| self.spawn(core, "worker", |signals| &signals.workers, work))
    }

    fn spawn(
        &mut self,
        core: &Arc<Core>,
        name: &'static str,
        signal: fn(&Signals) -> &Signal,
        mut round: impl FnMut(&Core) -> Result<Then> + Send + 'static,
    ) -> Result<()> {
        let core = Arc::clone(core);
        let run = move || {
            let signal = signal(&core.signals);
            loop {
                let seen = signal.count();
                if core.signals.stop.load(SeqCst) || !core.store.is_writable() {
                    return;
                }
                match catch_unwind(AssertUnwindSafe(|| round(&core))) {
                    Ok(Ok(Then::GoOn)) => {}
                    Ok(Ok(Then::Sleep(deadline))) => signal.wait(seen, deadline),
                    Ok(Err(error)) => {
                        log::warn!("background work failed: {error}");
                        signal.wait(seen, None);
                    }
                    Err(_) => drop(core.store.disk.fail(format!("the {name} thread panicked"))),
                }
            }
        };
        self.0.push(thread::Builder::new().name(format!("engine-{name}")).spawn(run)?);
        Ok(())
    }

    pub(crate) fn stop(&mut self, core: &Core) {
        let signals = &core.signals;
        signals.stop.store(true, SeqCst);
        [&signals.data, &signals.timer, &signals.workers].into_iter().for_each(Signal::raise);
        self.0.drain(..).for_each(|thread| drop(thread.join()));
    }
}

fn work(core: &Core) -> Result<Then> {
    let reclaimed = core.reclaim_step()?;
    let merged = core.work_on_index(Effort::Routine);
    // One worker trims at a time, since discards of one file only wait for each other.
    let is_quiet = core.signals.quiet_at.load(SeqCst) == core.commit_count();
    let trimmed =
        core.signals.trim.swap(false, SeqCst) && if is_quiet { core.store.trim() } else { core.store.trim_long_runs() };
    core.signals.trim.fetch_or(trimmed, SeqCst);
    Ok(if reclaimed || trimmed || merged? { Then::GoOn } else { Then::Sleep(None) })
}

#[derive(Default)]
struct Timer {
    next_tick: Option<Instant>,
    commits_at_last_tick: u64,
    busy_ticks: u32,
}

impl Timer {
    fn round(&mut self, core: &Core) -> Result<Then> {
        core.checkpoint_if(Core::checkpoint_is_due)?;
        if self.next_tick.take_if(|tick| *tick <= Instant::now()).is_some() {
            self.tick(core)?;
        }
        if self.next_tick.is_none() {
            let unfinished = core.unsaved.load(SeqCst)
                || core.store.is_waiting_for_readers()
                || core.store.has_pending_discards()
                || core.commit_state.lock().reclaim_queue.has_waiting();
            self.next_tick = unfinished.then(|| Instant::now() + TICK);
        }
        Ok(Then::Sleep(self.next_tick))
    }

    fn tick(&mut self, core: &Core) -> Result<()> {
        let commits = core.commit_count();
        let quiet = std::mem::replace(&mut self.commits_at_last_tick, commits) == commits;
        core.recent_syncs.store(0, SeqCst);
        self.busy_ticks += 1;
        if !quiet && self.busy_ticks < BUSY_TICK_LIMIT {
            return core.sync();
        }
        self.busy_ticks = 0;
        if quiet {
            core.signals.quiet_at.store(commits, SeqCst);
        }
        core.checkpoint_or_sync()?;
        core.commit_state.lock().reclaim_queue.retry();
        core.promote_garbage();
        core.signals.trim.store(true, SeqCst);
        core.signals.workers.raise();
        Ok(())
    }
}
