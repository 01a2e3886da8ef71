//! Choosing the next compaction. In order of priority:
//!
//! 1. Arrays that are *due*, because a query would read two in one level, and compactions that are under way. The
//!    lowest level goes first, so that a long compaction never holds up short ones.
//! 2. *Candidates* that turn out to be raw, to hold much garbage, or to be small enough to share a block with their
//!    siblings.
//! 3. With [`Effort::Thorough`], any array that may hold garbage.
//!
//! Compactions that have no input in common run at the same time. An array's *base* is the array that has its `below`
//! tag, and its *uppers* are the arrays that are overlays on it.

use std::sync::Arc;

use super::array::Array;
use super::backoff::Backoff;
use super::ids::{ArrayId, CompactionId, IdMap, Tag};
use super::plan::estimate_garbage;
use super::state::{ArrayState, CompactionState, State};
use crate::index::Effort;

/// An array is rewritten once one part in this many is garbage.
const GARBAGE_SHARE: u64 = 4;
/// An array is compacted into its base once its tombstones could delete 1/N of the entries there.
const TOMBSTONE_SHARE: u64 = 3;
/// Compacting an entry costs about as much as skipping this many tombstones in a scan.
const COMPACTION_COST: u64 = 2;
/// Small arrays on one tag are packed once there are this many.
const PACK_COUNT: usize = 8;
/// While compactions wait for space, others are tried, since one may free some. Once this many are waiting, only those
/// that remove garbage may begin. At twice as many, none may.
const STALLED_LIMIT: usize = 16;
/// A thorough effort rewrites an array if 1/N of it may be garbage.
const THOROUGH_SHARE: u64 = 64;
/// It rewrites an array of up to this size for any garbage at all.
const THOROUGH_FREE_SIZE: u64 = 256 << 10;

pub(super) enum Choice {
    Resume(CompactionId),
    Begin(Vec<ArrayId>),
}

/// The inputs of a new compaction, lowest first, and the tags that anything else refers to.
pub(super) struct Claim {
    pub(super) inputs: Vec<Arc<Array>>,
    pub(super) wanted: IdMap<Tag, ()>,
}

enum Verdict {
    Leave,
    /// It needs an array that another compaction has.
    Wait,
    Compaction(Vec<ArrayId>),
}

impl State {
    /// The next thing to do with `spare_blocks` free. A compaction takes no more than `fan_in` inputs.
    pub(super) fn choose(&mut self, effort: Effort, spare_blocks: u64, fan_in: usize) -> Option<Choice> {
        let is_stalled = |running: &CompactionState| running.backoff.stalled_at >= Some(spare_blocks);
        let parked = self
            .compactions
            .iter()
            .filter(|(_, running)| running.parked.is_some() && !is_stalled(running) && running.backoff.wait == 0);
        let parked = parked.map(|(&id, running)| (running.level, id)).min();
        let stalled = self.compactions.values().filter(|running| is_stalled(running)).count();
        let level_limit = if stalled < STALLED_LIMIT { parked.map_or(u8::MAX, |(level, _)| level) } else { 0 };
        if let Some(inputs) = self.choose_due(level_limit, fan_in) {
            return Some(Choice::Begin(inputs));
        }
        if let Some((_, id)) = parked {
            return Some(Choice::Resume(id));
        }
        if stalled >= 2 * STALLED_LIMIT {
            return None;
        }
        let thorough = |state: &mut Self| (effort == Effort::Thorough).then(|| state.choose_any_garbage(fan_in))?;
        self.choose_candidate(fan_in).or_else(|| thorough(self)).map(Choice::Begin)
    }

    fn free_base(&self, array: &Array) -> Option<&ArrayState> {
        self.base_of(array).filter(|base| base.compaction.is_none())
    }

    fn choose_due(&mut self, level_limit: u8, fan_in: usize) -> Option<Vec<ArrayId>> {
        let mut stale = Vec::new();
        let chosen = self.due.range(..(level_limit, ArrayId(0))).find_map(|(&(level, id), _)| {
            let array = &self.arrays[&id].array;
            if !self.is_due(array) {
                stale.push((level, id));
                return None;
            }
            self.with_base(array, fan_in)
        });
        stale.into_iter().for_each(|(level, id)| _ = self.clear_due(level, id));
        chosen
    }

    /// `array`, its base, and the arrays that the result would be compacted with next. `None` if the base is taken.
    fn with_base(&self, array: &Array, fan_in: usize) -> Option<Vec<ArrayId>> {
        let mut lowest = self.free_base(array)?;
        let mut inputs = vec![array.id, lowest.array.id];
        let mut size = array.counts.size + lowest.array.counts.size;
        let is_only_user = |upper: &Array, base: &ArrayState| {
            base.referenced_tags == 1 && upper.below.is_some_and(|tag| self.tags[&tag].references == 1)
        };
        // With one version there is nothing to split, so where the result would go is known.
        let mut is_one_version = self.arrays[&array.id].referenced_tags == 1 && is_only_user(array, lowest);
        while let Some(base) = self.free_base(&lowest.array).filter(|_| inputs.len() < fan_in) {
            let level = if is_one_version { self.levels.level_of(size) } else { 0 };
            if level.max(lowest.array.level) < base.array.level {
                break;
            }
            is_one_version &= is_only_user(&lowest.array, base);
            size += base.array.counts.size;
            inputs.push(base.array.id);
            lowest = base;
        }

        let mut searched = 0;
        while let Some(base) = inputs.get(searched).filter(|_| inputs.len() < fan_in).map(|id| &self.arrays[id].array) {
            let due = base.tree.tags().flat_map(|(_, tag)| self.uppers_from(tag, base.level));
            let free = due.filter(|id| self.arrays[id].compaction.is_none() && !inputs.contains(id));
            let more: Vec<_> = free.take(fan_in - inputs.len()).collect();
            inputs.extend(more);
            searched += 1;
        }
        Some(inputs)
    }

    fn choose_candidate(&mut self, fan_in: usize) -> Option<Vec<ArrayId>> {
        let mut next = ArrayId(0);
        while let Some(&id) = self.candidates.range(next..).next() {
            next = ArrayId(id.0 + 1);
            match self.examine(&self.arrays[&id], fan_in) {
                Verdict::Leave => _ = self.candidates.remove(&id),
                Verdict::Wait => {}
                Verdict::Compaction(inputs) => return Some(inputs),
            }
        }
        None
    }

    fn examine(&self, active: &ArrayState, fan_in: usize) -> Verdict {
        let array = &*active.array;
        if active.compaction.is_some() {
            return Verdict::Leave;
        }
        if array.is_raw || self.garbage(active) * GARBAGE_SHARE > array.counts.size {
            return Verdict::Compaction(vec![array.id]);
        }
        if let Some(base) = self.base_of(array).filter(|_| array.counts.tombstones > 0) {
            let entries = base.array.counts.entries;
            if array.counts.tombstones * TOMBSTONE_SHARE >= entries
                || active.skipped_tombstones / COMPACTION_COST >= entries + array.counts.entries
            {
                return self.with_base(array, fan_in).map_or(Verdict::Wait, Verdict::Compaction);
            }
        }
        self.pack(array).map_or(Verdict::Leave, Verdict::Compaction)
    }

    fn has_dead_tags(active: &ArrayState) -> bool {
        active.referenced_tags < active.array.tree.served(0)
    }

    fn garbage(&self, active: &ArrayState) -> u64 {
        let Array { tree, counts, .. } = &*active.array;
        let is_referenced = |node| tree.tag(node).is_some_and(|tag| self.tags.contains_key(&tag));
        if Self::has_dead_tags(active) { estimate_garbage(tree, counts, is_referenced) } else { 0 }
    }

    /// Small siblings of `array` that fit in one block together.
    fn pack(&self, array: &Array) -> Option<Vec<ArrayId>> {
        let below = array.below.filter(|_| self.class(array) == 0)?;
        let small = || {
            let siblings = self.uppers.range((below, 0, ArrayId(0))..(below, 1, ArrayId(0)));
            siblings
                .map(|(_, _, id)| &self.arrays[id])
                .filter(|active| active.compaction.is_none())
                .map(|active| &active.array)
        };
        small().nth(PACK_COUNT - 1)?;
        let mut size = 0;
        let fitting = small().take_while(|sibling| {
            size += sibling.counts.size.max(1);
            size < self.levels.block
        });
        Some(fitting.map(|sibling| sibling.id).collect())
    }

    /// Finds an array that has an unreferenced tag, or whose `below` tag belongs to no version, so that the entries
    /// which it hides there may be garbage.
    fn choose_any_garbage(&mut self, fan_in: usize) -> Option<Vec<ArrayId>> {
        let arrays = self.arrays.range(self.searched_to..).chain(self.arrays.range(..self.searched_to));
        let (id, inputs) = arrays.filter(|(_, active)| active.compaction.is_none()).find_map(|(&id, active)| {
            let inputs = match active.array.below {
                Some(below) if self.tags[&below].versions == 0 && self.may_hide_enough(&active.array) => {
                    self.with_all_uppers(&active.array, below, fan_in)?
                }
                _ => self.has_enough_dead(active).then(|| vec![id])?,
            };
            Some((id, inputs))
        })?;
        self.searched_to = id;
        Some(inputs)
    }

    /// Whether what `array` may hide in its base is worth rewriting that. Tombstones surely hide something.
    fn may_hide_enough(&self, array: &Array) -> bool {
        let hidden = array.counts.entries + 3 * array.counts.tombstones;
        let base = self.base_of(array).map(|base| &base.array.counts);
        base.is_some_and(|base| base.size <= THOROUGH_FREE_SIZE || hidden >= base.entries / THOROUGH_SHARE)
    }

    fn has_enough_dead(&self, active: &ArrayState) -> bool {
        let size = active.array.counts.size;
        Self::has_dead_tags(active) && (size <= THOROUGH_FREE_SIZE || self.garbage(active) >= size / THOROUGH_SHARE)
    }

    /// As [`with_base`](Self::with_base), with the other arrays on `below`, so that it can go.
    fn with_all_uppers(&self, array: &Array, below: Tag, fan_in: usize) -> Option<Vec<ArrayId>> {
        let mut inputs = self.with_base(array, fan_in)?;
        let siblings =
            self.uppers_from(below, 0).filter(|id| self.arrays[id].compaction.is_none() && !inputs.contains(id));
        let siblings: Vec<_> = siblings.take(fan_in.saturating_sub(inputs.len())).collect();
        inputs.extend(siblings);
        Some(inputs)
    }

    /// Gives `inputs` to a new compaction, which the caller runs.
    pub(super) fn claim(&mut self, id: CompactionId, inputs: &[ArrayId]) -> Claim {
        let mut arrays = Vec::new();
        for input in inputs {
            if let Some(active) = self.arrays.get_mut(input) {
                active.compaction = Some(id);
                arrays.push(active.array.clone());
            }
        }
        arrays.sort_by_key(|array| array.below);
        let debt = arrays.iter().map(|array| self.clear_due(array.level, array.id)).sum();
        self.debt += debt;
        let level = arrays.iter().map(|array| array.level).max().unwrap_or(0);
        self.compactions
            .insert(id, CompactionState { parked: None, level, debt, backoff: Backoff::default(), record: None });

        let mut inner = IdMap::<Tag, u64>::default();
        arrays.iter().filter_map(|array| array.below).for_each(|below| *inner.entry(below).or_default() += 1);
        let is_wanted =
            |tag: &Tag| self.tags.get(tag).is_some_and(|state| state.references > inner.get(tag).copied().unwrap_or(0));
        let tags = arrays.iter().flat_map(|array| array.tree.tags()).map(|(_, tag)| tag);
        Claim { wanted: tags.filter(is_wanted).map(|tag| (tag, ())).collect(), inputs: arrays }
    }
}
