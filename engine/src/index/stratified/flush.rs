//! Flushing the write buffer: a checkpoint turns the frozen layers into arrays.
//!
//! A stack of layers becomes one array, and small stacks on the same tag share one. Nothing is read or split, so a
//! flush takes one pass and no more space than the buffer has reserved. An array that turns out not to be dense is
//! marked *raw*, and a compaction splits it later.

use std::collections::{BTreeMap, VecDeque};
use std::hint::black_box;
use std::sync::Arc;

use super::Stratified;
use super::array::Array;
use super::buffer::{BufferCursor, Changes};
use super::entry::{Kind, Label};
use super::heap::Keyed;
use super::ids::{ArrayId, IdMap, Tag};
use super::merging::{Input, MergingIterator, Union};
use super::state::State;
use super::tree::{ArrayTree, NO_NODE};
use super::writer::ArrayWriter;
use crate::Result;
use crate::store::Purpose;

const LOOK_AHEAD: usize = 32;

struct FrozenLayer {
    tag: Tag,
    below: Option<Tag>,
    changes: Changes,
    /// Whether anything but the layers on it refers to it.
    is_wanted: bool,
}

/// The layers of one array, each after the one that it is an overlay on.
#[derive(Default)]
struct Group {
    bottom: Option<Tag>,
    size: u64,
    layers: Vec<FrozenLayer>,
}

/// Groups the layers of `tags` that still exist.
fn gather(state: &State, tags: &[Tag]) -> Vec<Group> {
    let layers = || tags.iter().filter_map(|&tag| Some((tag, state.layer(tag)?)));
    let mut stacked = IdMap::<Tag, u64>::default();
    layers().filter(|(_, layer)| layer.below != layer.bottom).flat_map(|(_, layer)| layer.below).for_each(|below| {
        *stacked.entry(below).or_default() += 1;
    });

    let mut families: Vec<Group> = Vec::new();
    let mut family_of = IdMap::<Tag, usize>::default();
    for (tag, layer) in layers() {
        let family = layer.below.and_then(|below| family_of.get(&below).copied()).unwrap_or_else(|| {
            families.push(Group { bottom: layer.bottom, ..Group::default() });
            families.len() - 1
        });
        family_of.insert(tag, family);
        let is_wanted = state.tags[&tag].references > stacked.get(&tag).copied().unwrap_or(0);
        families[family].size += layer.size;
        families[family].layers.push(FrozenLayer { tag, below: layer.below, changes: layer.own.clone(), is_wanted });
    }

    let mut groups: Vec<Group> = Vec::new();
    let mut last_on = BTreeMap::<Tag, usize>::new();
    for family in families {
        let neighbour = family.bottom.and_then(|bottom| last_on.get(&bottom)).map(|&group| &mut groups[group]);
        if let Some(group) = neighbour.filter(|group| group.size + family.size < state.levels.block) {
            group.size += family.size;
            group.layers.extend(family.layers);
        } else {
            last_on.extend(family.bottom.map(|bottom| (bottom, groups.len())));
            groups.push(family);
        }
    }
    groups
}

/// A layer, as an array of one version.
struct LayerInput<'a> {
    tag: Tag,
    cursor: BufferCursor<'a>,
    ahead: VecDeque<(&'a [u8], Option<&'a [u8]>)>,
}

impl<'a> LayerInput<'a> {
    fn new(layer: &'a FrozenLayer) -> Self {
        let mut input = Self { tag: layer.tag, cursor: BufferCursor::new(&layer.changes, &[]), ahead: VecDeque::new() };
        input.refill();
        input
    }

    /// Values are in memory in the order in which they were written, so reading each misses the CPU cache. Touching
    /// many at once lets those misses overlap.
    fn refill(&mut self) {
        while let Some(entry) = self.cursor.entry.filter(|_| self.ahead.len() < LOOK_AHEAD) {
            self.ahead.push_back(entry);
            self.cursor.advance();
        }
        let ends = self.ahead.iter().filter_map(|&(_, value)| Some(value?.first()? ^ value?.last()?));
        black_box(ends.fold(0, |sum, ends| sum ^ ends));
    }
}

impl Keyed for LayerInput<'_> {
    #[inline]
    fn key(&self) -> Option<&[u8]> {
        self.ahead.front().map(|&(key, _)| key)
    }
}

impl Input for LayerInput<'_> {
    #[inline]
    fn take_key(&mut self, mut take: impl FnMut(Label, &[u8])) -> Result<()> {
        if let Some((_, value)) = self.ahead.pop_front() {
            let kind = if value.is_some() { Kind::Value } else { Kind::Tombstone };
            take(Label { node: 0, sequence: self.tag, kind, lead: true }, value.unwrap_or_default());
        }
        if self.ahead.is_empty() {
            self.refill();
        }
        Ok(())
    }
}

fn write_group(group: &Group, writer: &mut ArrayWriter<'_>) -> Result<Arc<ArrayTree>> {
    let wanted: IdMap<Tag, bool> = group.layers.iter().map(|layer| (layer.tag, layer.is_wanted)).collect();
    let trees: Vec<_> = group.layers.iter().map(|layer| ArrayTree::build(&[(NO_NODE, Some(layer.tag))]).0).collect();
    let union = Union::new(trees.iter().zip(group.layers.iter().map(|layer| layer.below)), |tag| wanted[&tag]);
    let tree = Arc::new(union.tree.clone());
    let array = writer.open(tree.clone());
    let mut merging = MergingIterator::new(&union, group.layers.iter().map(LayerInput::new).collect());
    while merging.advance(|_, _| group.bottom.is_some())? {
        writer.add(array, &merging.key, &merging.items, &merging.values);
        writer.write_if_due()?;
    }
    writer.close(array);
    Ok(tree)
}

impl Stratified {
    /// Writes the layers of `tags`, and moves their tags to the arrays.
    pub(super) fn flush(&self, tags: &[Tag]) -> Result<()> {
        let groups = gather(&self.state.read(), tags);
        let mut writer =
            ArrayWriter::new(&self.shared.storage, &self.counter, Purpose::Checkpoint, self.config.node_bytes);
        let trees = groups.iter().map(|group| write_group(group, &mut writer)).collect::<Result<Vec<_>>>()?;
        let written = writer.finish()?;

        // The layers' memory is freed with `groups`, after the lock is released.
        self.change_state(|state| {
            for ((group, tree), written) in groups.iter().zip(trees).zip(written) {
                let (id, size) = (ArrayId(self.counter.draw()), written.counts.size);
                let is_raw = self.config.stratify && !state.levels.is_dense(size, written.counts.least_live(&tree));
                let (level, below) = (state.levels.level_of(size), group.bottom);
                let (counts, segments) = (written.counts, written.segments);
                state.add_segments(id, &segments);
                state.install(Array { id, level, is_raw, below, tree, counts, segments, ..Array::default() });
                for layer in group.layers.iter().filter(|layer| !layer.is_wanted) {
                    state.tags.remove(&layer.tag);
                }
                group.layers.iter().for_each(|layer| state.release(layer.below));
            }
        });
        Ok(())
    }
}
