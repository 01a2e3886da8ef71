//! Scripts, which are sequences of operations derived from a seed, and the model test that plays them.

use fastrand::Rng;
use stratafs_engine::IndexKind;

use super::{Checked, Failure, Scale, Setup, Workload, World, expect_none, fsck};
use crate::model::Op;

/// Options and operations that follow from a seed. Each operation has a seed of its own, so a script can shrink.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct Script {
    pub seed: u64,
    pub setup: Setup,
    pub workload: Workload,
    pub op_seeds: Vec<u64>,
    /// Whether to print each operation, and to compare everything after it.
    pub trace: bool,
}

impl Script {
    /// A run of `length` operations. One run in four keeps the image nearly full.
    pub fn new(index: IndexKind, seed: u64, scale: Scale, length: usize) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let setup = Setup::random(index, rng);
        let workload = Workload::random(Scale { fills: seed % 4 == 3, ..scale }, rng);
        Self { seed, setup, workload, op_seeds: (0..length).map(|_| rng.u64(..)).collect(), trace: false }
    }

    /// A run for the model test.
    pub fn for_model(index: IndexKind, seed: u64) -> Self {
        let medium = Scale { versions: 8, nodes: 25, write_bytes: 300 << 10, fills: false };
        let many_versions = Scale { versions: 40, nodes: 60, write_bytes: 16 << 10, fills: false };
        match seed % 25 {
            24 => Self::new(index, seed, many_versions, 4000),
            _ => Self::new(index, seed, [Scale::SMALL, medium, Scale::LARGE][(seed % 3) as usize], 600),
        }
    }

    /// Carries out the operations, comparing everything with the model after each `interval` of them.
    pub fn play(&self, world: &mut World, interval: usize) -> Checked {
        for (number, &seed) in (1..).zip(&self.op_seeds) {
            let op = world.draw(&self.workload, seed);
            if self.trace {
                println!("{number:4} at request {}: {op:?}", world.device.position());
            }
            let mut step = || {
                world.step(&op)?;
                if self.trace || number % interval == 0 { world.compare() } else { Ok(()) }
            };
            step().map_err(|failure| failure.during(format_args!("operation {number}")))?;
        }
        Ok(())
    }

    /// Shrinks the script: removes as many operations as possible while `check` still fails.
    #[must_use]
    pub fn minimise(mut self, check: impl Fn(&Self) -> Checked) -> Self {
        let mut chunk = self.op_seeds.len();
        while chunk > 0 {
            let mut end = self.op_seeds.len();
            while end > 0 {
                let mut shorter = self.clone();
                shorter.op_seeds.drain(end.saturating_sub(chunk)..end);
                if check(&shorter).is_err() {
                    self = shorter;
                }
                end = end.saturating_sub(chunk);
            }
            chunk /= 2;
        }
        self
    }
}

/// Plays a script against the model. Afterwards the image must pass `fsck`, and deleting everything must free its
/// space.
pub fn check_model(script: &Script) -> Checked {
    let mut world = World::new(script.setup.clone())?;
    world.device.stop_recording();
    let used_bytes = |world: &World| {
        let space = world.filesystem.engine().space();
        (space.total_bytes - space.free_bytes, space.total_bytes)
    };
    let (empty_bytes, _) = used_bytes(&world);
    script.play(&mut world, 100)?;
    let settle = |world: &mut World, op| {
        world.step(&op)?;
        world.compare()?;
        // A count that leaves its range is reported as damage, since on a real image it may be. Here it is a bug.
        expect_none(world.filesystem.engine().stats().errors.recent.pop())?;
        fsck(world.setup.unlock(world.setup.device(world.device.disk().into()))?)
    };
    settle(&mut world, Op::Sync).map_err(|failure| failure.during("at the end"))?;
    settle(&mut world, Op::Reclaim).map_err(|failure| failure.during("after reclaim"))?;
    settle(&mut world, Op::Reopen).map_err(|failure| failure.during("after reopening"))?;

    let mut doomed: Vec<_> = world.model.versions.keys().copied().collect();
    Rng::with_seed(script.seed).shuffle(&mut doomed);
    for version in doomed {
        let mut delete = || -> Checked {
            world.step(&Op::UpdateSettings { version, settings: Default::default() })?;
            world.step(&Op::DeleteVersion(version))?;
            world.step(&Op::Maintain(version.0 % 3 * 10))
        };
        delete().map_err(|failure: Failure| failure.during("deleting everything"))?;
    }
    settle(&mut world, Op::Reclaim).map_err(|failure| failure.during("after deleting everything"))?;
    let (left_bytes, total_bytes) = used_bytes(&world);
    let is_leaked = left_bytes > empty_bytes + total_bytes / 100;
    expect_none(is_leaked.then(|| format!("{left_bytes} bytes stay in use; an empty image used {empty_bytes}")))
}
