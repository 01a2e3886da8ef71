//! Which retired version reclaim turns to next.

use std::collections::{BTreeMap, BTreeSet};

use super::{ReclaimCursor, VersionRecord, VersionTree};
use crate::Version;

/// The retired versions that may have garbage.
#[derive(Default)]
pub(crate) struct ReclaimQueue {
    due: BTreeMap<Version, ReclaimCursor>,
    /// Hoisting reads a whole ledger and may find nothing, so it waits until it is promoted.
    waiting: BTreeSet<Version>,
    /// Versions whose last step failed, or had no room.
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

    /// Makes what is waiting due. A version that is due already waits on, for a pass from its beginning.
    pub(crate) fn promote(&mut self) {
        let Self { due, waiting, .. } = self;
        waiting
            .retain(|&version| due.contains_key(&version) || due.insert(version, ReclaimCursor::default()).is_some());
    }

    /// Makes due the newest version before `bound` that is waiting. Work on a version leaves garbage only in it and
    /// in older ones, so a walk by this visits all that there is, and ends however busy the image.
    pub(crate) fn promote_before(&mut self, bound: Version) -> Option<Version> {
        let version = *self.waiting.range(..bound).next_back()?;
        self.waiting.remove(&version);
        self.due.insert(version, ReclaimCursor::default());
        Some(version)
    }

    /// Children come first, since their going may turn a hoist into a fold, or a fold into a drop.
    pub(crate) fn next(&self) -> Option<(Version, ReclaimCursor)> {
        self.due.last_key_value().map(|(&version, resume)| (version, resume.clone()))
    }

    /// Records how a step ended: with more to do, or not.
    pub(crate) fn advance(&mut self, tree: &VersionTree, version: Version, resume: Option<ReclaimCursor>) {
        // A version that was hoisted may have been doomed by another commit since.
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
