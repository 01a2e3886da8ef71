//! The crash simulator.
//!
//! 1. A script of operations is played once, and the device records every request.
//! 2. Power is cut at points of that history: at every point in a short run, and at random ones in a long run.
//! 3. Each resulting disk must open and pass `fsck`. Its contents must equal the model after some operation between the
//!    last one that promised durability and the last one that had begun.
//! 4. Some recovered filesystems run a few more operations, and power is cut during those too, starting with the
//!    writes of recovery itself.
//!
//! Some crashes are kills of the process instead of power cuts. The device then still holds unflushed writes, which a
//! later power cut can lose.

use fastrand::Rng;
use stratafs_engine::IndexKind;
use stratafs_fs::{Clock, Timestamp};

use super::{Checked, Failure, Scale, Script, Step, StepClock, World, catching, expect_clean, fsck, observe::observe};
use crate::device::{Event, History};
use crate::model::{Model, Op};

const SHORT_RUN_OPS: usize = 60;
const LONG_RUN_OPS: usize = 1000;
const LONG_RUN_CUTS: usize = 300;
const OPS_AFTER_RECOVERY: usize = 8;
const CUTS_AFTER_RECOVERY: usize = 6;
/// How many crashes in a row one disk may go through.
const MAX_CRASHES: u32 = 3;

/// The run for a seed. One in five is long.
pub fn script(index: IndexKind, seed: u64) -> Script {
    Script::new(index, seed, Scale::SMALL, if seed % 5 == 4 { LONG_RUN_OPS } else { SHORT_RUN_OPS })
}

/// Plays a script and cuts power in it. Returns how many crash states were checked.
pub fn check(script: &Script) -> Checked<u64> {
    check_with(script, |_| ())
}

/// As [`check`], after `sabotage` has made the run look like that of a faulty filesystem.
pub fn check_with(script: &Script, sabotage: impl FnOnce(&mut Recording)) -> Checked<u64> {
    let mut world = World::new(script.setup.clone())?;
    script.play(&mut world, usize::MAX)?;
    let mut recording = Recording::of(&world);
    sabotage(&mut recording);
    let mut simulator = Simulator { script, rng: Rng::with_seed(script.seed), states: 0 };
    simulator.cut_in(&recording, (script.op_seeds.len() > SHORT_RUN_OPS).then_some(LONG_RUN_CUTS), 1)?;
    Ok(simulator.states)
}

/// Cuts power at `count` random points of a world's history, from request number `since` on.
pub fn check_since(script: &Script, world: &World, since: usize, count: usize) -> Checked {
    let recording = Recording { first_cut: since, ..Recording::of(world) };
    Simulator { script, rng: Rng::with_seed(script.seed), states: 0 }.cut_in(&recording, Some(count), MAX_CRASHES)
}

/// The requests and steps of one run, from opening the filesystem to its last operation.
pub struct Recording {
    history: History,
    steps: Vec<Step>,
    first_cut: usize,
    end_time: Timestamp,
}

impl Recording {
    fn of(world: &World) -> Self {
        Self { history: world.device.history(), steps: world.steps.clone(), first_cut: 0, end_time: world.clock.now() }
    }

    /// The requests that the device accepted.
    pub fn events(&self) -> &[Event] {
        &self.history.events
    }

    /// Pretends that `events` were requested in place of the one at `position`.
    pub fn replace(&mut self, position: usize, events: Vec<Event>) {
        let positions = self.steps.iter_mut().flat_map(|step| step.durable_at.iter_mut().chain([&mut step.began]));
        positions.filter(|at| **at > position).for_each(|at| *at = *at + events.len() - 1);
        self.history.events.splice(position..=position, events);
    }

    /// The steps whose state is a legal result of a crash after `position` requests.
    fn candidates(&self, position: usize) -> &[Step] {
        let durable = self.steps.iter().rposition(|step| step.durable_at.is_some_and(|at| at <= position));
        let begun = self.steps.iter().rposition(|step| step.began < position);
        &self.steps[durable.unwrap_or(0)..=begun.max(durable).unwrap_or(0)]
    }
}

struct Simulator<'a> {
    script: &'a Script,
    rng: Rng,
    states: u64,
}

impl Simulator<'_> {
    /// Cuts at `count` random points, or at every point.
    fn cut_in(&mut self, recording: &Recording, count: Option<usize>, crashes: u32) -> Checked {
        let last = recording.history.events.len();
        let mut positions: Vec<_> = (recording.first_cut..=last).collect();
        if let Some(count) = count {
            self.rng.shuffle(&mut positions);
            positions.truncate(count);
            positions.sort_unstable();
        }
        let mut moment = recording.history.start();
        for position in positions {
            moment.advance_to(position, &mut self.rng);
            // The most writes are at risk just before a flush, so that point gets extra cuts.
            let is_last_chance =
                matches!(recording.history.events.get(position), Some(Event::Flush)) && !moment.is_flushed();
            for _ in 0..if is_last_chance && count.is_none() { 3 } else { 1 } {
                let is_kill = !moment.is_flushed() && self.rng.u8(..24) == 0;
                let left = if is_kill { moment.kill() } else { moment.cut(&mut self.rng).into() };
                let what = if is_kill { "a kill" } else { "a cut" };
                catching(|| self.recover(recording, position, left, crashes))
                    .map_err(|failure| failure.during(format_args!("after {what} at request {position} of {last}")))?;
            }
        }
        Ok(())
    }

    fn recover(&mut self, recording: &Recording, position: usize, left: History, crashes: u32) -> Checked {
        self.states += 1;
        let setup = &self.script.setup;
        let unflushed = left.events.len();
        let (device, clock) = (setup.device(left), StepClock::at(recording.end_time));
        if self.rng.u8(..16) == 0 {
            fsck(setup.unlock(device.clone())?).map_err(|failure| failure.during("before recovery"))?;
        }
        clock.advance(1);
        let filesystem = setup.open(device.clone(), clock.clone()).map_err(|it| Failure::from(it).during("opening"))?;
        let found = observe(&filesystem)?;
        let candidates = recording.candidates(position);
        let survivors = find_prefix(&found, candidates)?;
        expect_clean(stratafs_fsck::check_engine(filesystem.engine(), &Default::default()))?;
        if crashes == MAX_CRASHES || unflushed == 0 && self.rng.u8(..24) != 0 {
            // Failing the engine skips the final checkpoint, which saves time.
            filesystem.engine().fail("the simulation has ended");
            return Ok(());
        }

        // The state after a power cut is durable. After a kill, a later cut may still fall back to an earlier step.
        let uncertain = if unflushed == 0 { &[] } else { &candidates[..survivors] };
        let mut steps: Vec<_> =
            uncertain.iter().map(|step| Step { began: 0, durable_at: None, ..step.clone() }).collect();
        steps.push(Step { state: found.clone(), began: 0, durable_at: None, op: Op::Reopen });
        let (setup, filesystem) = (setup.clone(), filesystem.into());
        let mut world = World {
            setup,
            device,
            clock,
            tick_seconds: 1,
            filesystem,
            model: found,
            lineage: Default::default(),
            steps,
        };
        for _ in 0..OPS_AFTER_RECOVERY {
            world.step(&world.draw(&self.script.workload, self.rng.u64(..)))?;
        }
        world.step(&Op::Sync)?;
        self.cut_in(
            &Recording { first_cut: unflushed, ..Recording::of(&world) },
            Some(CUTS_AFTER_RECOVERY),
            crashes + 1,
        )
    }
}

/// The length of the longest prefix of `candidates` that explains `found`. Its last step may be done only in part.
pub fn find_prefix(found: &Model, candidates: &[Step]) -> Checked<usize> {
    let explains = |&index: &usize| {
        let (step, previous) = (&candidates[index], index.checked_sub(1).map(|index| &candidates[index].state));
        step.state == *found || previous.is_some_and(|before| found.is_on_the_way(&step.op, before, &step.state))
    };
    (0..candidates.len()).rev().find(explains).map(|index| index + 1).ok_or_else(|| {
        let against = |step: Option<&Step>| step.and_then(|step| found.mismatch(&step.state)).unwrap_or_default();
        let (count, oldest, newest) = (candidates.len(), against(candidates.first()), against(candidates.last()));
        Failure::wrong(format!(
            "none of {count} possible states\n against the oldest: {oldest}\n against the newest: {newest}"
        ))
    })
}
