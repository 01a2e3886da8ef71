//! Applying a batch to the write buffer and the versions, in constant time for each change.
//!
//! A clone shares its parent's tag. Removing a version only drops a reference to its tag: no entry is relabelled, and
//! later compactions fold the nodes that no longer have tags.

use std::sync::Arc;

use super::buffer::{Layer, Value};
use super::fetch::Storage;
use super::ids::{Counter, Tag};
use super::state::{Home, State, TagState};
use super::versions::{Generation, SavedVersion, VersionState};
use crate::index::{Batch, Buffered, Op};
use crate::{Error, Result, Version};

/// The counts of an `Arc`, and the allocator's rounding.
const ALLOCATION_BYTES: usize = 32;

impl State {
    /// Applies `batch`, and keeps `copy` of its bytes for as long as any of its values is buffered.
    pub(super) fn apply(
        &mut self,
        batch: &Batch,
        copy: &Arc<[u8]>,
        counter: &Counter,
        storage: &Storage,
    ) -> Result<()> {
        let keep = |value: &[u8]| Value::within(copy, batch.as_bytes(), value);
        batch.iter().try_for_each(|op| self.apply_one(op, keep, counter, storage))?;
        if Arc::strong_count(copy) > 1 {
            self.open.cost.memory_bytes += copy.len() + ALLOCATION_BYTES;
        }
        Ok(())
    }

    #[inline]
    fn apply_one(
        &mut self,
        op: Op<'_>,
        keep: impl Fn(&[u8]) -> Value,
        counter: &Counter,
        storage: &Storage,
    ) -> Result<()> {
        match op {
            Op::Put { version, key, value } => {
                let tag = self.writable_tag(version, counter)?;
                self.change_layer(tag, |layer| layer.write(key, Some(keep(value))));
            }
            Op::Delete { version, key } => {
                let tag = self.writable_tag(version, counter)?;
                // A key that is created and deleted within one buffer leaves no tombstone for scans to skip.
                let is_newborn = self.layer(tag).is_some_and(|layer| {
                    layer.own.get(key).is_some() && self.route(layer.below).is_known_to_lack(storage, key)
                });
                self.change_layer(tag, |layer| if is_newborn { layer.erase(key) } else { layer.write(key, None) });
            }
            Op::Create { version } => self.add_version(version, None)?,
            Op::Clone { parent, child } => self.add_version(child, Some(parent))?,
            Op::Remove { version } => self.remove_version(version)?,
        }
        Ok(())
    }

    pub(super) fn version(&self, version: Version) -> Result<&VersionState> {
        self.versions.get(&version).ok_or(Error::NoSuchVersion(version))
    }

    fn version_mut(&mut self, version: Version) -> Result<&mut VersionState> {
        self.versions.get_mut(&version).ok_or(Error::NoSuchVersion(version))
    }

    /// The layer that takes a version's writes, opened if need be.
    fn writable_tag(&mut self, version: Version, counter: &Counter) -> Result<Tag> {
        let generation = self.open.number;
        let state = self.version_mut(version)?;
        if state.children > 0 {
            return Err(Error::Frozen(version));
        }
        let below = state.record.top;
        if let Some(top) = below.filter(|_| state.writable_in == generation) {
            return Ok(top);
        }
        // The version's reference to its old top passes to the layer.
        let tag = Tag(counter.draw());
        (state.record.top, state.writable_in) = (Some(tag), generation);
        let layer = Layer::new(generation, below, below.and_then(|below| self.layer_mut(below)));
        self.open.charge(Buffered::default(), layer.cost());
        self.open.layers.push(tag);
        self.count_version(below, false);
        self.open.note_changed(version);
        self.tags
            .insert(tag, TagState { references: 1, versions: 1, home: Home::Layer(Box::new(layer)), in_output: None });
        Ok(tag)
    }

    fn change_layer(&mut self, tag: Tag, change: impl FnOnce(&mut Layer)) {
        if let Some(layer) = self.layer_mut(tag) {
            let before = layer.cost();
            change(layer);
            let after = layer.cost();
            self.open.charge(before, after);
        }
    }

    fn add_version(&mut self, version: Version, parent: Option<Version>) -> Result<()> {
        if self.versions.contains_key(&version) || parent.is_some_and(|parent| parent >= version) {
            return Err(Error::Invalid(format!("version {version} cannot be made: its number is not new")));
        }
        let mut top = None;
        if let Some(parent) = parent {
            let parent = self.version_mut(parent)?;
            parent.adopt(version);
            top = parent.record.top;
        }
        self.retain(top);
        self.count_version(top, true);
        self.versions.insert(version, VersionState::new(SavedVersion { parent, top }));
        self.open.note_changed(version);
        Ok(())
    }

    fn remove_version(&mut self, version: Version) -> Result<()> {
        let &VersionState { record, children, children_xor, .. } = self.version(version)?;
        if children > 1 {
            return Err(Error::Invalid(format!("version {version} cannot be removed: it has {children} children")));
        }
        let child = (children == 1).then_some(Version(children_xor));
        if let Some(parent) = record.parent {
            let parent = self.version_mut(parent)?;
            parent.disown(version);
            child.into_iter().for_each(|child| parent.adopt(child));
        }
        if let Some(child) = child {
            self.version_mut(child)?.record.parent = record.parent;
            self.open.note_changed(child);
        }
        self.versions.remove(&version);
        self.count_version(record.top, false);
        self.open.released.extend(record.top);
        self.open.note_changed(version);
        Ok(())
    }

    /// Closes the open generation.
    pub(super) fn freeze(&mut self) {
        let next = Generation { number: self.open.number + 1, ..Generation::default() };
        let mut generation = std::mem::replace(&mut self.open, next);
        let record = |version| (version, self.versions.get(&version).map(|state| state.record));
        generation.records = std::mem::take(&mut generation.changed).into_iter().map(record).collect();
        self.frozen.push_back(generation);
    }
}
