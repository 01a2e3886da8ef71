//! Reading every block of data that a held version sees, once for each reference.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::walk::{Step, WindowBatch, WindowChange, WindowChanges, steps};
use crate::device::AlignedBuf;
use crate::extent::{Form, Readahead, RefId, Source, WINDOW_BLOCKS};
use crate::{BLOCK_BYTES, Engine, Error, Object, Result, Version, Window};

/// The blocks of one batch of reads: 4 MiB.
const READ_BLOCKS: usize = 1024;
/// How often the walk starts again for versions that took the place of one that was retired under it.
const PASS_LIMIT: usize = 8;

/// An object with data that cannot be read.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct DamagedObject {
    /// The object.
    pub object: Object,
    /// The held versions that see the damage.
    pub versions: Vec<Version>,
}

/// What reading the data found.
#[derive(Debug, Default)]
pub struct DataSurvey {
    /// The bytes that were verified, before compression.
    pub checked_bytes: u64,
    /// By object.
    pub damaged: Vec<DamagedObject>,
    /// Whether the caller stopped it.
    pub cancelled: bool,
}

struct Reader<'a> {
    engine: &'a Engine,
    memory_bytes: usize,
    progress: &'a dyn Fn(u64, u64) -> bool,
    total_bytes: u64,
    survey: DataSurvey,
    /// By object and window: the places in the window where each reference is damaged.
    damage: BTreeMap<(Object, u64), BTreeMap<RefId, u32>>,
}

/// The engine may be in use meanwhile. `progress` gets the bytes done and an estimate of all, and cancels with false.
pub fn verify_data(engine: &Engine, memory_bytes: usize, progress: &dyn Fn(u64, u64) -> bool) -> Result<DataSurvey> {
    let live_bytes =
        engine.core.tree.read().records().map(|(_, node)| node.ref_lists.live_bytes).fold(0, u64::saturating_add);
    let (survey, damage) = Default::default();
    let mut reader = Reader { engine, memory_bytes, progress, total_bytes: live_bytes, survey, damage };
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
        // What was read ahead says nothing of what the device holds now.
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
                    let references = self.damage.entry((change.object, change.index)).or_default();
                    *references.entry(slot.reference).or_default() |= 1 << block;
                }
            }
        }
    }

    /// Finds the versions that see each damaged block.
    fn finish(mut self) -> Result<DataSurvey> {
        let mut damaged = BTreeMap::<Object, Vec<Version>>::new();
        let held = if self.damage.is_empty() { Vec::new() } else { self.engine.versions() };
        for (version, _) in held.into_iter().filter(|(_, info)| info.held) {
            let Ok(view) = self.engine.view(version) else { continue };
            for (&(object, index), references) in &self.damage {
                let is_listed = damaged.get(&object).is_some_and(|versions| versions.last() == Some(&version));
                if !is_listed && view.window(object, index).is_ok_and(|window| sees(&window, references)) {
                    damaged.entry(object).or_default().push(version);
                }
            }
        }
        self.survey.damaged =
            damaged.into_iter().map(|(object, versions)| DamagedObject { object, versions }).collect();
        Ok(self.survey)
    }
}

fn sees(window: &Window, damage: &BTreeMap<RefId, u32>) -> bool {
    let places = |block: usize| damage.get(&window.slots[block]?.reference);
    (0..WINDOW_BLOCKS).any(|block| places(block).is_some_and(|places| places >> block & 1 == 1))
}

/// The runs of written blocks that the base does not have.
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
