//! The bases of a merge: the states that both sides contain, and that no other such state contains.
//!
//! A version contains its ancestors, and the states in its [notes](super::notes) with theirs. All of those have lower
//! numbers than it has, so one walk from the highest number down meets each state after all that contain it.
//!
//! A base that is older than the true one is not safe: a side that undid a change seems to have done nothing. So if
//! both sides merged a state that no longer exists, that is told to [`doubt`](super::doubt), as are several bases.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use stratafs_engine::Error as EngineError;
use stratafs_engine::Version;

use super::notes;
use super::notes::{Note, Notes};
use crate::volume::Volume;
use crate::{Handle, Result};

const IN_SOURCE: u8 = 1;
const IN_TARGET: u8 = 2;
const IN_BASE: u8 = 4;

/// What two versions have in common.
pub(super) struct Bases {
    /// Newest first.
    pub(super) states: Vec<Version>,
    /// For each note that overlaps one of the other side in what is lost and in no base: the inodes that it brought.
    pub(super) lost: Vec<Range<u64>>,
}

/// Gives `ESTALE` if a version on the way folds meanwhile.
pub(super) fn merge_bases(volume: &Volume, source: Version, target: Version) -> Result<Bases> {
    let sides = [notes::read_notes(volume, source)?, notes::read_notes(volume, target)?];
    let mut frontier = BTreeMap::<Version, u8>::new();
    let mark_notes = |frontier: &mut BTreeMap<Version, u8>, notes: &Notes, mark| {
        for state in notes.values().flat_map(|note| note.states()).filter(|&state| notes::lasts(volume, state)) {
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
            let notes = notes::read_notes(volume, version)?;
            mark_notes(&mut frontier, &notes, IN_BASE);
            states.push(version);
            in_bases.push(notes);
        }
        if let Some(parent) = volume.engine.version(version).ok_or(EngineError::NoSuchVersion(version))?.parent {
            *frontier.entry(parent).or_default() |= marks;
        }
    }
    Ok(Bases { states, lost: lost_states(volume, &sides, &in_bases) })
}

fn lost_states(volume: &Volume, sides: &[Notes; 2], in_bases: &[Notes]) -> Vec<Range<u64>> {
    let [source, target] = sides.each_ref().map(|notes| beyond_bases(volume, notes, in_bases));
    let mut lost = Vec::new();
    for (ours, theirs) in [(&source, &target), (&target, &source)] {
        let by_state: HashMap<_, _> =
            theirs.values().flat_map(|&note| note.states().map(move |state| (state, note))).collect();
        for (origin, note) in ours {
            let later =
                theirs.get(origin).filter(|other| other.latest >= note.latest && !notes::lasts(volume, note.latest));
            let sharing =
                note.states().filter(|&state| !notes::lasts(volume, state)).find_map(|state| by_state.get(&state));
            if let Some(other) = later.or(sharing) {
                lost.extend([note.added.clone(), other.added.clone()]);
            }
        }
    }
    lost
}

/// The notes that say more than any base does, which is seldom more than a few.
fn beyond_bases<'n>(volume: &Volume, notes: &'n Notes, in_bases: &[Notes]) -> BTreeMap<Handle, &'n Note> {
    let covers = |base: &Note, note: &Note| {
        base.latest >= note.latest
            && note.states().all(|state| base.lists(state) || state == note.latest || notes::lasts(volume, state))
    };
    let is_beyond = |(origin, note): &(Handle, &Note)| {
        !in_bases.iter().filter_map(|it| it.get(origin)).any(|base| covers(base, note))
    };
    notes.iter().map(|(&origin, note)| (origin, note)).filter(is_beyond).collect()
}
