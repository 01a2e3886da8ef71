//! The paper's guarantees, and the consistency of the state, checked from the counts alone.

use super::array::Array;
use super::ids::{IdMap, Tag};
use super::plan::Levels;
use super::state::{Home, State};

/// Reports if `array` is too large for its level, or if it must be dense and is not.
pub(super) fn check_shape(array: &Array, levels: Levels, stratify: bool, broken: &mut dyn FnMut(String)) {
    let (id, size) = (array.id.0, array.counts.size);
    if !levels.fits(size, array.level) {
        broken(format!("array {id}, of size {size}, is too large for level {}", array.level));
    }
    if stratify && !array.is_raw && !levels.is_dense(size, array.counts.least_live(&array.tree)) {
        broken(format!("array {id} has density {:.4}, under 1/6", array.counts.density(&array.tree)));
    }
}

impl State {
    /// Reports each invariant that does not hold.
    pub(super) fn check(&self, stratify: bool, broken: &mut dyn FnMut(String)) {
        let mut served = IdMap::default();
        for (&id, active) in &self.arrays {
            let array = &*active.array;
            check_shape(array, self.levels, stratify, broken);
            let referenced_tags = array.tree.tags().filter(|(_, tag)| self.tags.contains_key(tag));
            for (node, tag) in referenced_tags.clone() {
                if let Some(other) = served.insert(tag, id) {
                    broken(format!("the version sets of arrays {} and {} overlap", other.0, id.0));
                } else if !matches!(self.tags[&tag].home, Home::Array(place) if place == (id, node)) {
                    broken(format!("array {} serves tag {}, whose queries go elsewhere", id.0, tag.0));
                }
            }
            if referenced_tags.count() != active.referenced_tags as usize
                || (active.referenced_tags == 0 && active.compaction.is_none())
            {
                broken(format!("array {} has lost count of its versions", id.0));
            }
            // Levels rise along every route, except where an array has just arrived and is being compacted or is queued
            // for that.
            if self.is_due(array) && active.compaction.is_none() && !self.due.contains_key(&(array.level, id)) {
                broken(format!("a query reads array {} and another that is not in a higher level", id.0));
            }
        }
        self.check_references(broken);
    }

    fn check_references(&self, broken: &mut dyn FnMut(String)) {
        let layers = self.tags.keys().filter_map(|&tag| self.layer(tag)?.below);
        let versions = self.versions.values().filter_map(|version| version.record.top);
        let removed = self.frozen.iter().chain([&self.open]).flat_map(|generation| generation.released.iter().copied());
        let arrays = self.arrays.values().filter_map(|active| active.array.below);
        let mut found = IdMap::<Tag, u64>::default();
        layers.chain(versions).chain(removed).chain(arrays).for_each(|tag| *found.entry(tag).or_default() += 1);
        let agrees = |(tag, &count): (&Tag, &u64)| self.tags.get(tag).is_some_and(|state| state.references == count);
        if found.len() != self.tags.len() || !found.iter().all(agrees) {
            broken("the reference counts of the index's tags are wrong".into());
        }
    }
}
