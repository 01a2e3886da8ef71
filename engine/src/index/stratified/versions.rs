//! What the index knows of each version, and of the changes between two checkpoints.
//!
//! Queries need only a version's top tag. Its parent and children are kept in order to refuse operations that break the
//! rules, as those of a damaged log might.

use std::collections::BTreeSet;

use super::ids::Tag;
use crate::Version;
use crate::index::Buffered;

/// What a changed version costs until the checkpoint, in memory and in the mirrored catalog.
const VERSION_COST: Buffered = Buffered { memory_bytes: 96, device_bytes: 128 };

/// What the catalog holds of a version.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(super) struct SavedVersion {
    pub(super) parent: Option<Version>,
    /// `None` if nothing was ever written to it or its ancestors.
    pub(super) top: Option<Tag>,
}

#[derive(Default)]
pub(super) struct VersionState {
    pub(super) record: SavedVersion,
    pub(super) children: u64,
    /// The XOR of its children's numbers, which names an only child.
    pub(super) children_xor: u64,
    /// The generation in which its top is a layer that nothing else refers to, and so may be written in place.
    pub(super) writable_in: u64,
}

impl VersionState {
    pub(super) fn new(record: SavedVersion) -> Self {
        Self { record, ..Self::default() }
    }

    pub(super) fn adopt(&mut self, child: Version) {
        self.children += 1;
        self.children_xor ^= child.0;
        self.writable_in = 0;
    }

    pub(super) fn disown(&mut self, child: Version) {
        self.children -= 1;
        self.children_xor ^= child.0;
    }
}

/// The changes between two checkpoints.
#[derive(Default)]
pub(super) struct Generation {
    pub(super) number: u64,
    /// In the order of their tags.
    pub(super) layers: Vec<Tag>,
    pub(super) changed: BTreeSet<Version>,
    /// The versions that changed, as they were when the generation was frozen.
    pub(super) records: Vec<(Version, Option<SavedVersion>)>,
    /// The references of removed versions. They are dropped only by the checkpoint that records the removal, since an
    /// earlier one may still be being written, and must find every tag that its versions name.
    pub(super) released: Vec<Tag>,
    pub(super) cost: Buffered,
}

impl Generation {
    pub(super) fn first() -> Self {
        Self { number: 1, ..Self::default() }
    }

    pub(super) fn charge(&mut self, before: Buffered, after: Buffered) {
        self.cost.memory_bytes = self.cost.memory_bytes + after.memory_bytes - before.memory_bytes;
        self.cost.device_bytes = self.cost.device_bytes + after.device_bytes - before.device_bytes;
    }

    pub(super) fn note_changed(&mut self, version: Version) {
        if self.changed.insert(version) {
            self.charge(Buffered::default(), VERSION_COST);
        }
    }
}
