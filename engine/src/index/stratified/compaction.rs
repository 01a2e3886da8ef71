//! A compaction, which rewrites some arrays as new ones.
//!
//! 1. **Count.** One pass over the inputs takes the counts of the combined tree. It is skipped if there is only one
//!    version.
//! 2. **Plan.** [`plan`](super::plan) divides the versions among the outputs.
//! 3. **Write.** A second pass writes all outputs at once.
//!
//! Both passes go in bounded steps. Each step of writing ends the segments of all outputs at one *partition key*. From
//! then on, queries go to the outputs for keys before it and to the inputs for the rest, and the inputs' segments
//! before it are freed. So a compaction needs little free space. A checkpoint records the partition key and the plan,
//! and after a crash the compaction goes on from there.

use std::sync::Arc;
use std::time::Duration;

use super::Stratified;
use super::array::{Array, LostKeys};
use super::counts::{Counts, Tally};
use super::cursor::ArrayCursor;
use super::entry::weight;
use super::fetch::{Fetcher, Preloaded, Storage};
use super::ids::{ArrayId, CompactionId, Tag};
use super::merging::{MergingIterator, Union};
use super::plan::{Output, amplify_density, find_promotable};
use super::query::Route;
use super::segment::Segment;
use super::split::Split;
use super::writer::{ArrayWriter, segment_bytes};
use crate::store::{Purpose, Watermark};
use crate::{BLOCK_BYTES, Error, Result};

/// A step writes about this many segments for each output.
const SEGMENTS_PER_STEP: usize = 2;
/// The most that a step holds in unfinished segments.
const OPEN_LIMIT_BYTES: usize = 16 << 20;
/// The most that a step reads, in units of weight.
const READ_LIMIT: u64 = 32 << 20;
/// Inputs up to this size are read once, in one batch, for both passes.
const PRELOAD_LIMIT_BYTES: u64 = 4 << 20;

/// What a checkpoint records of a compaction that has begun to write.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub(super) struct CompactionRecord {
    /// Lowest first.
    pub(super) inputs: Vec<ArrayId>,
    pub(super) outputs: Vec<ArrayId>,
    /// The output of each node of the inputs' union.
    pub(super) plan: Vec<Output>,
    pub(super) partition: Vec<u8>,
}

enum Phase {
    Counting(Tally),
    /// An output is dead once none of its tags is referenced any more. Nothing further is written to it.
    Writing {
        split: Split,
        outputs: Vec<Array>,
        is_dead: Vec<bool>,
    },
}

pub(super) struct Compaction {
    pub(super) id: CompactionId,
    /// Oldest first. Each is an overlay on another of them, or on the same tag as the first.
    pub(super) inputs: Vec<Arc<Array>>,
    union: Union,
    phase: Phase,
    /// The first key that this phase has not dealt with.
    start: Vec<u8>,
    /// Whether the second pass may have kept other entries than the first counted, so that an output need not be dense.
    /// Which tombstones are kept depends on the arrays below, and those may be compacted in between.
    may_drift: bool,
    /// The time that its steps have taken since the image was opened, for the log.
    pub(super) busy: Duration,
}

/// What a step of writing did.
pub(super) struct Advance {
    /// The outputs so far, each with the number of its segments that were there before.
    pub(super) outputs: Vec<(Array, usize)>,
    /// `None` if the compaction is complete.
    pub(super) record: Option<CompactionRecord>,
}

fn exists_in_route(bottom: &Route, storage: &Storage, key: &[u8], was_written_above: bool) -> bool {
    // If the inputs have both a value and a tombstone for the key, it was probably created and deleted within them. A
    // filter's false positive would then keep the tombstone in every later compaction too, so the key is looked up.
    bottom.may_hold(storage, key) && !(was_written_above && matches!(bottom.get(storage, key), Ok(None)))
}

impl Compaction {
    /// A compaction that keeps the tags for which `is_wanted`.
    pub(super) fn new(id: CompactionId, inputs: Vec<Arc<Array>>, is_wanted: impl Fn(Tag) -> bool) -> Self {
        let union = Union::new(inputs.iter().map(|array| (&*array.tree, array.below)), is_wanted);
        Self {
            id,
            inputs,
            phase: Phase::Counting(Tally::new(&union.tree)),
            union,
            start: Vec::new(),
            may_drift: false,
            busy: Duration::ZERO,
        }
    }

    /// Goes on from a checkpoint, or returns `None` if the record does not fit the arrays.
    pub(super) fn resume(
        id: CompactionId,
        record: &CompactionRecord,
        inputs: Vec<Arc<Array>>,
        outputs: Vec<Array>,
    ) -> Option<Self> {
        let wanted: std::collections::BTreeSet<_> =
            outputs.iter().flat_map(|output| output.tree.tags()).map(|(_, tag)| tag).collect();
        let compaction = Self::new(id, inputs, |tag| wanted.contains(&tag));
        let split = Split::new(&compaction.union.tree, record.plan.clone())?;
        let fits = split.trees.iter().eq(outputs.iter().map(|output| &output.tree))
            && outputs.iter().all(|output| output.below == compaction.bottom());
        fits.then(|| Self {
            phase: Phase::Writing { split, is_dead: vec![false; outputs.len()], outputs },
            start: record.partition.clone(),
            may_drift: true,
            ..compaction
        })
    }

    /// The tag that its outputs are overlays on.
    pub(super) fn bottom(&self) -> Option<Tag> {
        self.inputs.first()?.below
    }

    pub(super) fn level(&self) -> u8 {
        self.inputs.iter().map(|array| array.level).max().unwrap_or(0)
    }

    pub(super) fn tags(&self) -> impl Iterator<Item = Tag> + '_ {
        self.union.tree.tags().map(|(_, tag)| tag)
    }

    /// Stops writing the outputs none of whose tags `is_referenced`. Returns each, emptied, with the segments that it
    /// had.
    pub(super) fn drop_dead_outputs(&mut self, is_referenced: impl Fn(Tag) -> bool) -> Vec<(Array, Vec<Arc<Segment>>)> {
        let Phase::Writing { outputs, is_dead, .. } = &mut self.phase else { return Vec::new() };
        let mut dropped = Vec::new();
        for (output, is_dead) in outputs.iter_mut().zip(is_dead).filter(|(_, is_dead)| !**is_dead) {
            *is_dead = !output.tree.tags().any(|(_, tag)| is_referenced(tag));
            if *is_dead {
                let segments = std::mem::take(&mut output.segments);
                (output.counts, output.lost) = (Counts::zero(&output.tree), Vec::new());
                dropped.push((output.clone(), segments));
            }
        }
        dropped
    }

    /// Takes one step. The caller is in a reader epoch, and `bottom` is the route of [`bottom`](Self::bottom). After an
    /// error the step can be taken again.
    pub(super) fn step(&mut self, index: &Stratified, bottom: &Route) -> Result<Option<Advance>> {
        let storage = &index.shared.storage;
        let inputs = self.inputs.clone();
        let preloaded = if self.start.is_empty() { preload(storage, &inputs) } else { Vec::new() };
        let fetcher = storage.for_bulk(&preloaded);
        if matches!(self.phase, Phase::Counting(_)) {
            // One version cannot be split, and needs no plan.
            let is_divisible = index.config.stratify && self.union.tree.len() > 1;
            if is_divisible && !self.count(fetcher, bottom)? {
                return Ok(None);
            }
            self.plan(index, is_divisible)?;
        }
        self.write(index, fetcher, bottom)
    }

    /// Counts some keys, and returns whether they were the last.
    fn count(&mut self, fetcher: Fetcher<'_>, bottom: &Route) -> Result<bool> {
        let Phase::Counting(total) = &mut self.phase else { return Ok(true) };
        let mut tally = total.clone();
        let inputs = self.inputs.iter().map(|array| &**array);
        let mut merging = MergingIterator::of_arrays(&self.union, inputs, fetcher, &self.start)?.without_values();
        let mut exists_beneath = |key: &[u8], was_written_above| {
            self.may_drift |= !bottom.arrays.is_empty();
            exists_in_route(bottom, fetcher.storage, key, was_written_above)
        };
        while merging.consumed < READ_LIMIT && merging.advance(&mut exists_beneath)? {
            tally.add(&self.union.tree, merging.key.len(), &merging.items);
        }
        *total = tally;
        self.start = merging.next_key().unwrap_or_default().to_vec();
        Ok(self.start.is_empty())
    }

    fn plan(&mut self, index: &Stratified, is_divisible: bool) -> Result<()> {
        let tree = &self.union.tree;
        let plan = match &self.phase {
            Phase::Counting(tally) if is_divisible => {
                let counts = tally.clone().finish(tree);
                let promoted = find_promotable(tree, &counts, index.levels.capacity(self.level()));
                amplify_density(tree, &counts, &promoted, index.levels, tally.heaviest_key)
            }
            _ => vec![0; tree.len()],
        };
        let split = Split::new(tree, plan).ok_or_else(|| Error::damaged("index: a compaction has no sound plan"))?;
        let outputs = split.trees.iter().map(|tree| Array {
            id: ArrayId(index.counter.draw()),
            level: self.level(),
            below: self.bottom(),
            tree: tree.clone(),
            counts: Counts::zero(tree),
            ..Array::default()
        });
        self.phase = Phase::Writing { outputs: outputs.collect(), is_dead: vec![false; split.trees.len()], split };
        Ok(())
    }

    fn write(&mut self, index: &Stratified, fetcher: Fetcher<'_>, bottom: &Route) -> Result<Option<Advance>> {
        let level = self.level();
        let Phase::Writing { split, outputs, is_dead } = &mut self.phase else { return Ok(None) };
        let storage = fetcher.storage;
        let sealed_limit = segment_bytes(&storage.store) * SEGMENTS_PER_STEP * outputs.len().min(4);
        let space_limit = (storage.store.spare_blocks() as usize * BLOCK_BYTES / 2).max(sealed_limit / 16);
        let mut writer = ArrayWriter::new(storage, &index.counter, Purpose::Background, index.config.node_bytes);
        split.trees.iter().for_each(|tree| _ = writer.open(tree.clone()));
        let (headroom, mut produced) = (storage.store.headroom(), 0);

        let mut merging =
            MergingIterator::of_arrays(&self.union, self.inputs.iter().map(|array| &**array), fetcher, &self.start)?;
        while merging.advance(|key, was_written_above| exists_in_route(bottom, storage, key, was_written_above))? {
            split.distribute(&self.union.tree, &merging.items, merging.beneath, |output, items| {
                if !is_dead[output] {
                    produced += items.iter().map(|item| weight(merging.key.len(), item.value_bytes)).sum::<u64>();
                    writer.add(output, &merging.key, items, &merging.values);
                }
            });
            writer.write_if_due()?;
            let is_over = writer.sealed_bytes >= sealed_limit
                || writer.open_bytes >= OPEN_LIMIT_BYTES
                || writer.sealed_bytes + writer.open_bytes >= space_limit
                || merging.consumed >= READ_LIMIT;
            if is_over {
                break;
            }
        }
        let growth_blocks = produced.saturating_sub(merging.consumed).div_ceil(BLOCK_BYTES as u64);
        if growth_blocks > headroom.above(Watermark::Duplicates).unwrap_or(0) {
            return Err(Error::NoSpace);
        }
        let written = writer.finish()?;

        let old_segments: Vec<_> = outputs.iter().map(|output| output.segments.len()).collect();
        for (output, written) in outputs.iter_mut().zip(written) {
            output.segments.extend(written.segments);
            output.counts.add(&written.counts);
        }
        carry_lost(&merging, &self.start, &self.union, split, outputs);
        outputs.iter_mut().zip(&*is_dead).filter(|(_, is_dead)| **is_dead).for_each(|(output, _)| output.lost.clear());
        let partition = merging.next_key().map(<[u8]>::to_vec);
        if partition.is_none() {
            for output in outputs.iter_mut() {
                let is_dense = index.levels.is_dense(output.counts.size, output.counts.least_live(&output.tree));
                output.is_raw = index.config.stratify && !is_dense && (self.may_drift || !output.lost.is_empty());
                output.level = index.levels.place(&output.tree, &output.counts, level);
            }
        }
        let record = partition.map(|partition| CompactionRecord {
            inputs: self.inputs.iter().map(|array| array.id).collect(),
            outputs: outputs.iter().map(|array| array.id).collect(),
            plan: split.outputs.clone(),
            partition,
        });
        self.start = record.as_ref().map(|record| record.partition.clone()).unwrap_or_default();
        Ok(Some(Advance { outputs: outputs.iter().cloned().zip(old_segments).collect(), record }))
    }
}

/// Stores in the outputs the lost ranges between `start` and where `merging` stopped.
fn carry_lost(
    merging: &MergingIterator<'_, ArrayCursor<'_>>,
    start: &[u8],
    union: &Union,
    split: &Split,
    outputs: &mut [Array],
) {
    for lost in merging.lost().filter_map(|lost| lost.clipped(start, merging.next_key())) {
        for (output, node) in split.subtree(&union.tree, lost.node) {
            let known = &mut outputs[output as usize].lost;
            let touches = |other: &&mut LostKeys| {
                other.node == node && other.keys.start <= lost.keys.end && lost.keys.start <= other.keys.end
            };
            match known.iter_mut().find(touches) {
                Some(LostKeys { keys, .. }) => {
                    *keys = (&keys.start).min(&lost.keys.start).clone()..(&keys.end).max(&lost.keys.end).clone()
                }
                None => known.push(LostKeys { node, keys: lost.keys.clone() }),
            }
        }
    }
}

/// Reads small inputs whole. If that fails, the compaction reads them leaf by leaf and meets the error again.
fn preload<'a>(storage: &Storage, inputs: &'a [Arc<Array>]) -> Vec<Preloaded<'a>> {
    let segments = || inputs.iter().flat_map(|array| &array.segments).filter_map(|segment| segment.stored());
    let size_bytes: u64 = segments().map(|stored| u64::from(stored.head.end)).sum();
    if size_bytes == 0 || size_bytes > PRELOAD_LIMIT_BYTES {
        return Vec::new();
    }
    let placements: Result<Vec<_>> = segments().map(|stored| stored.slice(0..stored.data_blocks())).collect();
    segments()
        .zip(placements.and_then(|placements| storage.store.disk.read_many(&placements)).unwrap_or_default())
        .collect()
}
