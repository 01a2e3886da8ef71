//! The queue of retired versions that reclaim has yet to deal with. It is rebuilt from the version tree at each open.

use std::collections::{BTreeMap, BTreeSet};

use super::{ReclaimCursor, VersionRecord, VersionTree};
use crate::Version;

/// The retired versions that may have garbage.
#[derive(Default)]
pub(crate) struct ReclaimQueue {
    /// Versions to work on now, each with the place where its next step starts.
    due: BTreeMap<Version, ReclaimCursor>,
    /// Versions that stay in the tree. A pass of hoisting reads a whole deadlist and may find nothing, so they wait
    /// here until the image is quiet or space is needed.
    waiting: BTreeSet<Version>,
    /// Versions whose last step failed, or found no space.
    parked: BTreeSet<Version>,
}

impl ReclaimQueue {
    pub(crate) fn of(tree: &VersionTree) -> Self {
        let mut reclaim_queue = Self::default();
        tree.records()
            .filter(|(_, record)| !record.held)
            .for_each(|(version, _)| reclaim_queue.consider(tree, version));
        reclaim_queue
    }

    /// A version has changed, which may leave garbage in it or in its parent.
    pub(crate) fn note_change(&mut self, tree: &VersionTree, version: Version) {
        self.consider(tree, version);
        if let Ok(&VersionRecord { parent: Some(parent), .. }) = tree.record(version) {
            self.consider(tree, parent);
        }
    }

    /// Queues a version if it is retired.
    pub(crate) fn consider(&mut self, tree: &VersionTree, version: Version) {
        match tree.record(version) {
            Ok(record) if record.is_removable() => drop(self.due.entry(version).or_default()),
            Ok(record) if !record.held => drop(self.waiting.insert(version)),
            _ => {}
        }
    }

    pub(crate) fn has_due(&self) -> bool {
        !self.due.is_empty()
    }

    pub(crate) fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Makes the waiting versions due. One that is in the middle of a pass keeps waiting too, since that pass may
    /// already be past the new garbage.
    pub(crate) fn promote(&mut self) {
        let Self { due, waiting, .. } = self;
        waiting
            .retain(|&version| due.contains_key(&version) || due.insert(version, ReclaimCursor::default()).is_some());
    }

    /// Makes the newest waiting version before `bound` due, and returns it.
    ///
    /// Work on a version leaves garbage only in that version and in older ones. So calling this with each result in
    /// turn visits all the garbage there is, and ends however busy the image is.
    pub(crate) fn promote_before(&mut self, bound: Version) -> Option<Version> {
        let version = *self.waiting.range(..bound).next_back()?;
        self.waiting.remove(&version);
        self.due.insert(version, ReclaimCursor::default());
        Some(version)
    }

    /// The newest version that is due. Children go first, since removing one may turn a hoist of its parent into a
    /// fold, or a fold into a drop.
    pub(crate) fn next(&self) -> Option<(Version, ReclaimCursor)> {
        self.due.last_key_value().map(|(&version, resume)| (version, resume.clone()))
    }

    /// Records how a step ended: with more to do, or not.
    pub(crate) fn advance(&mut self, tree: &VersionTree, version: Version, resume: Option<ReclaimCursor>) {
        // Another commit may have made the version removable during a step of hoisting.
        match resume
            .or_else(|| tree.record(version).is_ok_and(VersionRecord::is_removable).then(ReclaimCursor::default))
        {
            Some(resume) => self.due.insert(version, resume),
            None => self.due.remove(&version),
        };
    }

    /// Leaves a version alone until it changes or is [retried](Self::retry).
    pub(crate) fn park(&mut self, version: Version) {
        self.due.remove(&version);
        self.parked.insert(version);
    }

    pub(crate) fn retry(&mut self) {
        self.waiting.append(&mut self.parked);
    }
}
