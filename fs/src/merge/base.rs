//! The bases of a merge: the states that both sides contain, and that no other such state contains.
//!
//! A version contains its ancestors, and the states in its [notes](super::notes) with theirs. All of those have lower
//! numbers than it has, so one walk from the highest number down meets each state after all that contain it.
//!
//! A base that is older than the true one is not safe: a side that undid a change seems to have done nothing. So if
//! both sides merged a state that no longer exists, that is told to [`doubt`](super::doubt), as are several bases.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use stratafs_engine::{Error as EngineError, Version};

use super::notes::Notes;
use crate::{Filesystem, Result};

const IN_SOURCE: u8 = 1;
const IN_TARGET: u8 = 2;
const IN_BASE: u8 = 4;

/// What two versions have in common.
pub(super) struct Bases {
    /// Newest first.
    pub(super) states: Vec<Version>,
    /// For each common state that is gone and is in no base: the numbers of the inodes that it may have added.
    pub(super) lost: Vec<Range<u64>>,
}

impl Filesystem {
    /// Gives `ESTALE` if a version on the way folds meanwhile.
    pub(super) fn merge_bases(&self, source: Version, target: Version) -> Result<Bases> {
        let sides = [self.notes(source)?, self.notes(target)?];
        let mut frontier = BTreeMap::<Version, u8>::new();
        let mark_notes = |frontier: &mut BTreeMap<Version, u8>, notes: &Notes, mark| {
            for state in notes.values().flat_map(|note| note.states()).filter(|&state| self.lasts(state)) {
                *frontier.entry(state).or_default() |= mark;
            }
        };
        for (version, notes, mark) in [(source, &sides[0], IN_SOURCE), (target, &sides[1], IN_TARGET)] {
            *frontier.entry(version).or_default() |= mark;
            mark_notes(&mut frontier, notes, mark);
        }
        let (mut states, mut in_bases) = (Vec::new(), Vec::new());
        while [IN_SOURCE, IN_TARGET].iter().all(|&side| frontier.values().any(|marks| marks & (side | IN_BASE) == side))
            && let Some((version, mut marks)) = frontier.pop_last()
        {
            if marks == IN_SOURCE | IN_TARGET {
                marks |= IN_BASE;
                let notes = self.notes(version)?;
                mark_notes(&mut frontier, &notes, IN_BASE);
                states.push(version);
                in_bases.push(notes);
            }
            if let Some(parent) = self.engine.version(version).ok_or(EngineError::NoSuchVersion(version))?.parent {
                *frontier.entry(parent).or_default() |= marks;
            }
        }
        Ok(Bases { states, lost: self.lost_states(&sides, &in_bases) })
    }

    fn lost_states(&self, [source, target]: &[Notes; 2], in_bases: &[Notes]) -> Vec<Range<u64>> {
        let mut lost = Vec::new();
        for (ours, theirs) in [(source, target), (target, source)] {
            let by_state: HashMap<_, _> =
                theirs.values().flat_map(|note| note.states().map(move |state| (state, note))).collect();
            for (origin, note) in ours.iter().filter(|(_, note)| !self.lasts(note.latest)) {
                let as_recent = |notes: &Notes| notes.get(origin).is_some_and(|other| other.latest >= note.latest);
                let shared = if as_recent(theirs) { theirs.get(origin) } else { by_state.get(&note.latest).copied() };
                if let Some(other) = shared.filter(|_| !in_bases.iter().any(as_recent)) {
                    lost.extend([note.added.clone(), other.added.clone()]);
                }
            }
        }
        lost
    }

    /// Whether a state exists, and is not waiting to be folded or dropped.
    pub(super) fn lasts(&self, state: Version) -> bool {
        self.engine.version(state).is_some_and(|info| info.held || info.children > usize::from(info.pins == 0))
    }
}
