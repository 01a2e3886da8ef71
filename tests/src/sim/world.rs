//! Applies each operation to both the real filesystem and the reference model, and compares the outcomes.

use std::sync::Arc;

use libc::{EDQUOT, ENOSPC};
use stratafs_engine::{BLOCK_BYTES, WINDOW_BYTES};
use stratafs_fs::{Clock, Filesystem, Handle, Kind, MAIN_BRANCH, NodeId, Timestamp, VersionKind};

use super::observe::{observe_node, observe_with_orphans};
use super::perform::{Done, perform};
use super::{Checked, Failure, Setup, StepClock, Workload, expect_none};
use crate::device::SimDevice;
use crate::model::{Lineage, Model, Name, Node, Op, ROOT, Tree, Version};

/// The headroom that the filesystem may demand beyond an operation's data. Within it, `ENOSPC` is a legal answer.
const SLACK_BYTES: u64 = 1 << 20;

/// An operation that was carried out, and where it lies in the device's history.
#[derive(Clone)]
pub struct Step {
    /// What a restart should show if this was the last operation to survive.
    pub state: Model,
    /// The length of the history when it began.
    pub began: usize,
    /// The length of the history when it returned, if it promised to be durable by then.
    pub durable_at: Option<usize>,
    /// The operation. A crash may leave some kinds done in part.
    pub op: Op,
}

/// A filesystem on a simulated device, and what it should hold.
#[derive(Clone)]
#[allow(missing_docs)]
pub struct World {
    pub setup: Setup,
    pub device: Arc<SimDevice>,
    pub clock: Arc<StepClock>,
    /// How far the clock moves before each operation.
    pub tick_seconds: i64,
    pub filesystem: Arc<Filesystem>,
    pub model: Model,
    pub lineage: Lineage,
    /// Every state so far, starting with one that is durable.
    pub steps: Vec<Step>,
}

impl World {
    /// An empty filesystem.
    pub fn new(setup: Setup) -> Checked<Self> {
        let (device, clock) = (setup.device(setup.format()?.into()), StepClock::at(Timestamp::default()));
        let root = Node { links: 2, ..Node::new(Kind::Directory, 0o755, 0, clock.now()) };
        let tree = Tree([(ROOT, Arc::new(root))].into_iter().collect());
        clock.advance(1);
        let filesystem = setup.open(device.clone(), clock.clone())?;
        let main = filesystem.version_named(MAIN_BRANCH)?.ok_or(Failure::wrong("there is no main branch"))?.handle;
        let version = Version::new(Name::new(MAIN_BRANCH), VersionKind::Branch, tree);
        let model = Model { versions: [(main, version)].into() };
        let steps = vec![Step { state: model.clone(), began: 0, durable_at: Some(0), op: Op::Reopen }];
        Ok(Self {
            setup,
            device,
            clock,
            tick_seconds: 1,
            filesystem: filesystem.into(),
            model,
            lineage: Lineage::new(main),
            steps,
        })
    }

    /// The operation that `seed` selects in the current state.
    pub fn draw(&self, workload: &Workload, seed: u64) -> Op {
        workload.draw(seed, &self.model, self.filesystem.engine().space().available_bytes)
    }

    /// Carries out an operation on both sides, and fails if they disagree about its outcome.
    pub fn step(&mut self, op: &Op) -> Checked {
        self.clock.advance(self.tick_seconds);
        let began = self.device.position();
        let succeeded = self.perform(op).map_err(|failure| failure.during(format_args!("{op:?}")))?;
        let durable_at = (succeeded && op.is_durable()).then(|| self.device.position());
        self.steps.push(Step { state: self.model.without_orphans(), began, durable_at, op: op.clone() });
        if matches!(op, Op::Reopen) {
            self.filesystem = self.setup.open(self.device.clone(), self.clock.clone())?.into();
        }
        Ok(())
    }

    /// Fails unless every version matches the model, byte for byte.
    pub fn compare(&self) -> Checked {
        expect_none(observe_with_orphans(&self.filesystem, &self.model)?.mismatch(&self.model))
    }

    /// Returns whether it succeeded.
    fn perform(&mut self, op: &Op) -> Checked<bool> {
        let refusals = self.model.refusals(op);
        let now = self.clock.now();
        let failure = match perform(self, op) {
            Ok(_) if !refusals.is_empty() => return Err(Failure::wrong(format!("no errno of {refusals:?}"))),
            Ok(Done::Short(done_bytes)) => {
                self.expect_shortage(
                    op,
                    Failure { errno: Some(libc::EIO), message: format!("did {done_bytes} bytes") },
                )?;
                self.model.apply(&op.cut_short(done_bytes), now, 0);
                return Ok(false);
            }
            Ok(Done::Became(model)) => {
                self.lineage.follow(op, &self.model, Handle(0));
                self.model = model;
                return Ok(true);
            }
            Ok(Done::Nothing) => return Ok(false),
            Ok(done) => {
                let fresh = if let Done::Made(number) = done { number } else { 0 };
                self.lineage.follow(op, &self.model, Handle(fresh as u32));
                self.model.apply(op, now, fresh);
                return Ok(true);
            }
            Err(failure) => failure,
        };
        match failure.errno {
            Some(errno) if refusals.contains(&errno) => {}
            Some(ENOSPC | EDQUOT) => {
                self.expect_shortage(op, failure)?;
                op.divisible().filter(|_| refusals.is_empty()).map_or(Ok(()), |file| self.adopt_part(op, file))?;
            }
            _ => return Err(failure.during(format_args!("expected an errno of {refusals:?}"))),
        }
        Ok(false)
    }

    /// Returns `failure`, unless a lack of space explains it, in the image or in the branch's quota.
    fn expect_shortage(&self, op: &Op, failure: Failure) -> Checked {
        let available_bytes = self.filesystem.engine().space().available_bytes;
        let is_short = |bytes| op.needed_bytes().is_some_and(|needed_bytes| bytes < needed_bytes + SLACK_BYTES);
        if failure.errno != Some(EDQUOT) && is_short(available_bytes)
            || failure.errno != Some(ENOSPC) && self.is_near_quota(op)?
        {
            return Ok(());
        }
        Err(failure.during(format_args!("with {available_bytes} bytes available")))
    }

    /// Whether an operation could take its branch past its quota, by the figure that `list` shows.
    fn is_near_quota(&self, op: &Op) -> Checked<bool> {
        let Some(branch) = op.charged_branch() else { return Ok(false) };
        let Some(quota_bytes) = self.model.versions[&branch].settings.quota_bytes else { return Ok(false) };
        let listed = self.filesystem.version_tree()?.into_iter().find(|entry| entry.version.handle == branch);
        // Sharing any part of a compressed extent is charged for all of it.
        let unit_bytes = if matches!(op, Op::CopyRange { .. }) { WINDOW_BYTES } else { BLOCK_BYTES as u64 };
        let ragged_ends = 3 * unit_bytes;
        let wanted_bytes = op.needed_bytes().unwrap_or(0) + ragged_ends;
        Ok(listed.is_some_and(|entry| entry.exclusive_bytes + wanted_bytes > quota_bytes))
    }

    /// Updates the model after an operation failed part-way. The file must be in a legal intermediate state.
    pub fn adopt_part(&mut self, op: &Op, file: NodeId) -> Checked {
        let (mut found, mut after) = (self.model.clone(), self.model.clone());
        after.apply(op, self.clock.now(), 0);
        let node = observe_node(&self.filesystem, &self.filesystem.attributes(file)?)?;
        *found.tree_mut(file.handle()).edit(file.inode()) = node;
        if !found.is_on_the_way(op, &self.model, &after) {
            return expect_none(found.mismatch(&self.model)).map_err(|failure| failure.during("after it failed"));
        }
        self.model = found;
        Ok(())
    }
}
