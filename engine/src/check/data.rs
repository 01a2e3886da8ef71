//! Verifies the checksums of all data that a held version can read. Data that versions share is read once.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::walk::{Step, WindowBatch, WindowChange, WindowChanges, steps};
use crate::device::AlignedBuf;
use crate::extent::{Form, Readahead, RefId, Source, WINDOW_BLOCKS};
use crate::{BLOCK_BYTES, Engine, Error, Object, Result, Version, View, WINDOW_BYTES, Window};

/// The blocks of one batch of reads: 4 MiB.
const READ_BLOCKS: usize = 1024;
/// How many times the walk restarts because a version was retired while it was being read.
const PASS_LIMIT: usize = 8;

/// An object with data that cannot be read.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct DamagedObject {
    /// The object.
    pub object: Object,
    /// The held versions that see the damage.
    pub versions: Vec<Version>,
}

/// The blocks that cannot be read: by object and window, a mask of the damaged slots for each reference.
#[derive(Debug, Default)]
pub struct DamagedBlocks(BTreeMap<(Object, u64), BTreeMap<RefId, u32>>);

impl DamagedBlocks {
    /// The byte ranges of an object that cannot be read in a version, in order. They are whole blocks.
    pub fn ranges(&self, view: &View, object: Object) -> Result<Vec<Range<u64>>> {
        let mut ranges = Vec::<Range<u64>>::new();
        for (&(_, index), references) in self.0.range((object, 0)..=(object, u64::MAX)) {
            for block in damaged_slots(&view.window(object, index)?, references) {
                let start = index.saturating_mul(WINDOW_BYTES).saturating_add((block * BLOCK_BYTES) as u64);
                let end = start.saturating_add(BLOCK_BYTES as u64);
                match ranges.last_mut() {
                    Some(last) if last.end == start => last.end = end,
                    _ => ranges.push(start..end),
                }
            }
        }
        Ok(ranges)
    }
}

/// What reading the data found.
#[derive(Debug, Default)]
pub struct DataSurvey {
    /// The bytes that were verified, before compression.
    pub checked_bytes: u64,
    /// The objects with damaged data, in order.
    pub damaged: Vec<DamagedObject>,
    /// Where the damage is in those objects.
    pub blocks: DamagedBlocks,
    /// Whether the caller stopped it.
    pub cancelled: bool,
}

struct Reader<'a> {
    engine: &'a Engine,
    memory_bytes: usize,
    progress: &'a dyn Fn(u64, u64) -> bool,
    total_bytes: u64,
    survey: DataSurvey,
}

/// Reads and verifies all data. The engine may be in use meanwhile.
///
/// `progress` receives the bytes done and an estimate of the total, and cancels by returning false.
pub fn verify_data(engine: &Engine, memory_bytes: usize, progress: &dyn Fn(u64, u64) -> bool) -> Result<DataSurvey> {
    let live_bytes =
        engine.core.tree.read().records().map(|(_, node)| node.ref_lists.live_bytes).fold(0, u64::saturating_add);
    let mut reader = Reader { engine, memory_bytes, progress, total_bytes: live_bytes, survey: DataSurvey::default() };
    let mut done = BTreeSet::new();
    for _ in 0..PASS_LIMIT {
        let mut interrupted = false;
        for mut step in steps(engine, |_| true) {
            if reader.survey.cancelled || done.contains(&step.version) {
                continue;
            }
            step.base = step.base.filter(|base| done.contains(base));
            match reader.read_step(step) {
                Err(Error::NoSuchVersion(_)) => interrupted = true,
                outcome => outcome.map(|()| done.insert(step.version)).map(drop)?,
            }
        }
        if !interrupted {
            break;
        }
    }
    reader.finish()
}

impl Reader<'_> {
    fn read_step(&mut self, step: Step) -> Result<()> {
        let mut windows = WindowChanges::recorded(self.engine, step, self.memory_bytes)?;
        while let Some(WindowBatch { view, changes, .. }) = windows.next_batch()? {
            view.require_held()?;
            let mut runs = changes.iter().flat_map(|change| new_runs(change).map(move |run| (change, run))).peekable();
            while runs.peek().is_some() {
                let mut blocks = 0;
                let take = || runs.next_if(|_| blocks < READ_BLOCKS).inspect(|(_, run)| blocks += run.len());
                let batch: Vec<_> = std::iter::from_fn(take).collect();
                self.read_batch(&batch);
                let done = self.survey.checked_bytes;
                if !(self.progress)(done, self.total_bytes.max(done)) {
                    self.survey.cancelled = true;
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    fn read_batch(&mut self, batch: &[(&WindowChange, Range<usize>)]) {
        let length = batch.iter().map(|(_, run)| run.len() * BLOCK_BYTES).sum();
        let mut buffer = AlignedBuf::for_overwrite(length);
        self.survey.checked_bytes += length as u64;
        // Bypass the readahead cache: the point is to verify what the device holds.
        let source = Source { readahead: &Readahead::default(), ..self.engine.core.source(&[]) };
        if source.read_blocks(batch.iter().map(|(change, run)| (&change.new, run.clone())), &mut buffer).is_ok() {
            return;
        }
        for (change, run) in batch {
            if source.read_blocks([(&change.new, run.clone())], &mut buffer[..run.len() * BLOCK_BYTES]).is_ok() {
                continue;
            }
            for (block, slot) in run.clone().filter_map(|block| Some((block, change.new.slots[block]?))) {
                if source.read_blocks([(&change.new, block..block + 1)], &mut buffer[..BLOCK_BYTES]).is_err() {
                    let references = self.survey.blocks.0.entry((change.object, change.index)).or_default();
                    *references.entry(slot.reference).or_default() |= 1 << block;
                }
            }
        }
    }

    /// Finds the versions that see each damaged block.
    fn finish(mut self) -> Result<DataSurvey> {
        let mut damaged = BTreeMap::<Object, Vec<Version>>::new();
        let held = if self.survey.blocks.0.is_empty() { Vec::new() } else { self.engine.versions() };
        for (version, _) in held.into_iter().filter(|(_, info)| info.held) {
            let Ok(view) = self.engine.view(version) else { continue };
            for (&(object, index), references) in &self.survey.blocks.0 {
                let is_listed = damaged.get(&object).is_some_and(|versions| versions.last() == Some(&version));
                let sees_damage = |window: Window| damaged_slots(&window, references).next().is_some();
                if !is_listed && view.window(object, index).is_ok_and(sees_damage) {
                    damaged.entry(object).or_default().push(version);
                }
            }
        }
        self.survey.damaged =
            damaged.into_iter().map(|(object, versions)| DamagedObject { object, versions }).collect();
        Ok(self.survey)
    }
}

/// The slots of a window that hold a damaged block of one of the references in `damage`.
fn damaged_slots(window: &Window, damage: &BTreeMap<RefId, u32>) -> impl Iterator<Item = usize> {
    let mask = |block: usize| damage.get(&window.slots[block]?.reference);
    (0..WINDOW_BLOCKS).filter(move |&block| mask(block).is_some_and(|mask| mask >> block & 1 == 1))
}

/// The runs of written blocks that the version has and its base does not.
fn new_runs(change: &WindowChange) -> impl Iterator<Item = Range<usize>> {
    let is_new = |block: &usize| {
        let slot = change.new.slots[*block];
        slot.is_some_and(|slot| slot.form != Form::Unwritten) && slot != change.old.slots[*block]
    };
    let mut end = 0;
    std::iter::from_fn(move || {
        let start = (end..WINDOW_BLOCKS).find(is_new)?;
        end = (start..WINDOW_BLOCKS).find(|block| !is_new(block)).unwrap_or(WINDOW_BLOCKS);
        Some(start..end)
    })
}
