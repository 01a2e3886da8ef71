//! Everything that the index keeps in memory about versions, tags, arrays and compactions.
//!
//! ```text
//! version ──top──► tag ──home──► layer or array ──below──► tag ──home──► ...
//! ```
//!
//! Each tag counts the `top` and `below` pointers to it. It goes when the count reaches zero, and an array goes with
//! its last tag. Nothing here does I/O or visits every version.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use super::array::Array;
use super::backoff::Backoff;
use super::buffer::Layer;
use super::compaction::{Compaction, CompactionRecord};
use super::ids::{ArrayId, CompactionId, IdMap, SegmentId, Tag};
use super::plan::Levels;
use super::query::Route;
use super::segment::Segment;
use super::tree::DfsIndex;
use super::versions::{Generation, VersionState};
use crate::Version;
use crate::types::Extent;

/// An array becomes a candidate for compaction each time that about 1/N of it has lost its tags.
const EXAMINE_SHARE: u64 = 8;

pub(super) type Place = (ArrayId, DfsIndex);

pub(super) enum Home {
    Layer(Box<Layer>),
    Array(Place),
}

pub(super) struct TagState {
    pub(super) references: u64,
    /// How many versions have it as their top.
    pub(super) versions: u64,
    pub(super) home: Home,
    /// While its array is being compacted, its place in an output, which answers for the keys before the partition key.
    pub(super) in_output: Option<Place>,
}

/// An array that queries read, and what is known about its use.
pub(super) struct ArrayState {
    pub(super) array: Arc<Array>,
    /// How many of its tags still have references.
    pub(super) referenced_tags: u32,
    /// The compaction that has it as an input.
    pub(super) compaction: Option<CompactionId>,
    /// The weight and the number of the nodes that lost their tags since it was last examined.
    unexamined: (u64, u64),
    /// The tombstones that scans have skipped in it.
    pub(super) skipped_tombstones: u64,
}

impl ArrayState {
    pub(super) fn new(array: Array, referenced_tags: u32) -> Self {
        Self { array: Arc::new(array), referenced_tags, compaction: None, unexamined: (0, 0), skipped_tombstones: 0 }
    }
}

/// A compaction that has begun.
pub(super) struct CompactionState {
    /// `None` while a thread is taking a step of it.
    pub(super) parked: Option<Box<Compaction>>,
    pub(super) level: u8,
    pub(super) debt: u64,
    pub(super) backoff: Backoff,
    /// What a checkpoint records of it, once it has written something.
    pub(super) record: Option<CompactionRecord>,
}

/// What the next checkpoint must tell the catalog about arrays.
#[derive(Default)]
pub(super) struct Unsaved {
    pub(super) arrays: BTreeSet<ArrayId>,
    pub(super) compactions: BTreeSet<CompactionId>,
    pub(super) new_segments: BTreeMap<SegmentId, (ArrayId, Arc<Segment>)>,
    pub(super) dropped_segments: Vec<Arc<Segment>>,
}

/// Sorts the arrays on one tag: 0 for those that are small enough to share a block, and otherwise one more than the
/// level.
pub(super) type Class = u8;

pub(super) struct State {
    pub(super) levels: Levels,
    /// The most that one waiting array adds to the debt.
    debt_limit: u64,
    pub(super) versions: IdMap<Version, VersionState>,
    pub(super) tags: IdMap<Tag, TagState>,
    pub(super) arrays: BTreeMap<ArrayId, ArrayState>,
    /// The outputs of unfinished compactions.
    pub(super) partial: BTreeMap<ArrayId, Arc<Array>>,
    pub(super) compactions: BTreeMap<CompactionId, CompactionState>,
    /// The arrays that are overlays on each tag.
    pub(super) uppers: BTreeSet<(Tag, Class, ArrayId)>,
    /// The arrays that are [due](Self::is_due), by level, with what each adds to `debt`.
    pub(super) due: BTreeMap<(u8, ArrayId), u64>,
    pub(super) debt: u64,
    /// Arrays that may be raw, hold much garbage or have small siblings.
    pub(super) candidates: BTreeSet<ArrayId>,
    /// Where the next thorough search for garbage starts.
    pub(super) searched_to: ArrayId,
    pub(super) open: Generation,
    /// The generations that are frozen for a checkpoint and not yet written, oldest first.
    pub(super) frozen: VecDeque<Generation>,
    pub(super) unsaved: Unsaved,
    /// Segments that no checkpoint has seen and no new reader can reach, for the caller to give back.
    pub(super) abandoned: Vec<Arc<Segment>>,
}

impl State {
    pub(super) fn new(levels: Levels, debt_limit: u64) -> Self {
        let (versions, tags, arrays, partial, compactions, uppers, due, candidates, frozen, unsaved) =
            Default::default();
        let (open, searched_to, abandoned) = (Generation::first(), ArrayId(0), Vec::new());
        Self {
            levels,
            debt_limit,
            versions,
            tags,
            arrays,
            partial,
            compactions,
            uppers,
            due,
            debt: 0,
            candidates,
            searched_to,
            open,
            frozen,
            unsaved,
            abandoned,
        }
    }

    pub(super) fn layer(&self, tag: Tag) -> Option<&Layer> {
        match &self.tags.get(&tag)?.home {
            Home::Layer(layer) => Some(layer),
            Home::Array(_) => None,
        }
    }

    pub(super) fn layer_mut(&mut self, tag: Tag) -> Option<&mut Layer> {
        match &mut self.tags.get_mut(&tag)?.home {
            Home::Layer(layer) => Some(layer),
            Home::Array(_) => None,
        }
    }

    pub(super) fn array_of(&self, tag: Tag) -> Option<&ArrayState> {
        match &self.tags.get(&tag)?.home {
            Home::Layer(_) => None,
            Home::Array((array, _)) => self.arrays.get(array),
        }
    }

    /// The array that `array` is an overlay on.
    pub(super) fn base_of(&self, array: &Array) -> Option<&ArrayState> {
        self.array_of(array.below?)
    }

    /// What a query of `top` reads.
    pub(super) fn route(&self, top: Option<Tag>) -> Route {
        let mut route = Route::default();
        let (mut next, mut compaction) = (top, None);
        while let Some(tag) = next.and_then(|tag| self.tags.get(&tag)) {
            next = match &tag.home {
                Home::Layer(layer) => {
                    route.buffers.push(layer.view().clone());
                    layer.bottom
                }
                Home::Array((array, node)) => {
                    let active = &self.arrays[array];
                    // The output of the first tag met in a compaction has all that this tag sees in any of the inputs,
                    // so the route needs no other output.
                    if let Some((output, node)) = tag.in_output.filter(|_| active.compaction != compaction) {
                        route.arrays.push((self.partial[&output].clone(), node));
                    }
                    compaction = active.compaction;
                    route.arrays.push((active.array.clone(), *node));
                    active.array.below
                }
            };
        }
        route
    }

    pub(super) fn retain(&mut self, tag: Option<Tag>) {
        debug_assert!(tag.is_none_or(|tag| self.tags.contains_key(&tag)), "a reference to a tag that has gone");
        if let Some(tag) = tag.and_then(|tag| self.tags.get_mut(&tag)) {
            tag.references += 1;
        }
    }

    /// Notes that a version has taken `tag` as its top, or has left it.
    pub(super) fn count_version(&mut self, tag: Option<Tag>, has_arrived: bool) {
        if let Some(tag) = tag.and_then(|tag| self.tags.get_mut(&tag)) {
            tag.versions = if has_arrived { tag.versions + 1 } else { tag.versions - 1 };
            debug_assert!(tag.versions <= tag.references);
        }
    }

    /// Drops a reference, and whatever then has none.
    pub(super) fn release(&mut self, mut next: Option<Tag>) {
        while let Some(tag) = next {
            let Some(state) = self.tags.get_mut(&tag) else { return };
            state.references -= 1;
            if state.references > 0 {
                return;
            }
            next = match self.tags.remove(&tag).map(|state| state.home) {
                Some(Home::Layer(layer)) => layer.below,
                Some(Home::Array(place)) => self.vacate(place),
                None => None,
            };
        }
    }

    /// Notes that a node's tag has gone. If it was the array's last, removes the array and returns its `below` tag, for
    /// the caller to release.
    fn vacate(&mut self, (id, node): Place) -> Option<Tag> {
        let active = self.arrays.get_mut(&id)?;
        active.referenced_tags -= 1;
        if active.referenced_tags == 0 && active.compaction.is_none() {
            return self.remove_array(id);
        }
        let (weight, nodes) = (active.unexamined.0 + active.array.counts.own(node), active.unexamined.1 + 1);
        active.unexamined = (weight, nodes);
        if weight * EXAMINE_SHARE >= active.array.counts.size || nodes * EXAMINE_SHARE >= active.array.tree.len() as u64
        {
            active.unexamined = (0, 0);
            self.candidates.insert(id);
        }
        None
    }

    pub(super) fn class(&self, array: &Array) -> Class {
        if array.counts.size < self.levels.block / 2 { 0 } else { array.level + 1 }
    }

    /// The arrays on `tag` that are in `level` or above.
    pub(super) fn uppers_from(&self, tag: Tag, level: u8) -> impl Iterator<Item = ArrayId> + '_ {
        let class = if level == 0 { 0 } else { level + 1 };
        self.uppers.range((tag, class, ArrayId(0))..=(tag, Class::MAX, ArrayId(u64::MAX))).map(|&(_, _, id)| id)
    }

    /// Whether `array` must be compacted with its base, because that is not in a higher level.
    pub(super) fn is_due(&self, array: &Array) -> bool {
        self.base_of(array).is_some_and(|base| base.array.level <= array.level)
    }

    pub(super) fn note_if_due(&mut self, id: ArrayId) {
        let Some(active) =
            self.arrays.get(&id).filter(|active| active.compaction.is_none() && self.is_due(&active.array))
        else {
            return;
        };
        let debt = active.array.counts.size.min(self.debt_limit);
        if self.due.insert((active.array.level, id), debt).is_none() {
            self.debt += debt;
        }
    }

    /// Takes an array off the queue, and returns what it had added to the debt.
    pub(super) fn clear_due(&mut self, level: u8, id: ArrayId) -> u64 {
        let debt = self.due.remove(&(level, id)).unwrap_or(0);
        self.debt -= debt;
        debt
    }

    /// Puts an array in service, and moves its tags to it. The caller has saved its segments, and releases whatever
    /// had the tags before. An array whose tags have all gone meanwhile is dropped.
    pub(super) fn install(&mut self, array: Array) {
        let (id, level, tree) = (array.id, array.level, array.tree.clone());
        let mut referenced_tags = 0;
        for (node, tag) in tree.tags() {
            if let Some(state) = self.tags.get_mut(&tag) {
                (state.home, state.in_output) = (Home::Array((id, node)), None);
                referenced_tags += 1;
            }
        }
        debug_assert!(!self.arrays.contains_key(&id));
        self.unsaved.arrays.insert(id);
        if referenced_tags == 0 {
            return self.drop_segments(&array.segments);
        }
        self.retain(array.below);
        self.uppers.extend(array.below.map(|below| (below, self.class(&array), id)));
        self.arrays.insert(id, ArrayState::new(array, referenced_tags));
        self.candidates.insert(id);
        self.note_if_due(id);
        let uppers: Vec<_> = tree.tags().flat_map(|(_, tag)| self.uppers_from(tag, level)).collect();
        uppers.into_iter().for_each(|upper| self.note_if_due(upper));
    }

    /// Removes an array, and returns its `below` tag, for the caller to release.
    #[must_use]
    pub(super) fn remove_array(&mut self, id: ArrayId) -> Option<Tag> {
        let array = self.arrays.remove(&id)?.array;
        self.clear_due(array.level, id);
        self.candidates.remove(&id);
        self.unsaved.arrays.insert(id);
        self.drop_segments(&array.segments);
        self.uppers.remove(&(array.below?, self.class(&array), id));
        array.below
    }

    pub(super) fn add_segments(&mut self, array: ArrayId, segments: &[Arc<Segment>]) {
        self.unsaved.new_segments.extend(segments.iter().map(|segment| (segment.id, (array, segment.clone()))));
    }

    pub(super) fn drop_segments(&mut self, segments: &[Arc<Segment>]) {
        for segment in segments {
            match self.unsaved.new_segments.remove(&segment.id) {
                Some(_) => self.abandoned.push(segment.clone()),
                None => self.unsaved.dropped_segments.push(segment.clone()),
            }
        }
    }

    /// Every array that holds segments.
    pub(super) fn all_arrays(&self) -> impl Iterator<Item = &Arc<Array>> {
        self.arrays.values().map(|active| &active.array).chain(self.partial.values())
    }
}

pub(super) fn extents(segments: &[Arc<Segment>]) -> impl Iterator<Item = Extent> + '_ {
    segments.iter().filter_map(|segment| segment.stored()).flat_map(|stored| stored.placement.extents())
}
