//! Which retired version reclaim turns to next.

use std::collections::{BTreeMap, BTreeSet};

use super::{Node, Resume, Tree};
use crate::Version;

/// The retired versions that may have garbage.
#[derive(Default)]
pub(crate) struct Schedule {
    due: BTreeMap<Version, Resume>,
    /// Hoisting reads a whole ledger and may find nothing, so it waits until it is promoted.
    waiting: BTreeSet<Version>,
    /// Versions whose last step failed, or had no room.
    parked: BTreeSet<Version>,
}

impl Schedule {
    pub(crate) fn of(tree: &Tree) -> Self {
        let mut schedule = Self::default();
        tree.nodes().for_each(|(version, _)| schedule.consider(tree, version));
        schedule
    }

    /// A version has changed, which may leave garbage in it or in its parent.
    pub(crate) fn note_change(&mut self, tree: &Tree, version: Version) {
        self.consider(tree, version);
        if let Ok(&Node { parent: Some(parent), .. }) = tree.node(version) {
            self.consider(tree, parent);
        }
    }

    fn consider(&mut self, tree: &Tree, version: Version) {
        match tree.node(version) {
            Ok(node) if node.is_doomed() => drop(self.due.entry(version).or_default()),
            Ok(node) if !node.held => drop(self.waiting.insert(version)),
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
        waiting.retain(|&version| due.contains_key(&version) || due.insert(version, Resume::default()).is_some());
    }

    /// Makes due the newest version before `bound` that is waiting. Work on a version leaves garbage only in it and
    /// in older ones, so a walk by this visits all that there is, and ends however busy the image.
    pub(crate) fn promote_before(&mut self, bound: Version) -> Option<Version> {
        let version = *self.waiting.range(..bound).next_back()?;
        self.waiting.remove(&version);
        self.due.insert(version, Resume::default());
        Some(version)
    }

    /// Children come first, since their going may turn a hoist into a fold, or a fold into a drop.
    pub(crate) fn next(&self) -> Option<(Version, Resume)> {
        self.due.last_key_value().map(|(&version, resume)| (version, resume.clone()))
    }

    /// Records how a step ended: with more to do, or not.
    pub(crate) fn advance(&mut self, tree: &Tree, version: Version, resume: Option<Resume>) {
        // A version that was hoisted may have been doomed by another commit since.
        match resume.or_else(|| tree.node(version).is_ok_and(Node::is_doomed).then(Resume::default)) {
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
