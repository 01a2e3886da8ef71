//! Choosing the bases of a merge: the states that both sides contain, and that no other such state contains.
//!
//! A version contains its ancestors, and its [merge parents](super::ancestry) with their ancestors. All of those have
//! lower numbers than it has. So one walk from the highest number down, as `git merge-base` makes by date, meets each
//! state after all that contain it.
//!
//! An older base is no safe substitute for the true one: a side that undid a change would seem to have done nothing. So
//! several bases, or a lost one, are reported, and [`ambiguity`](super::ambiguity) finds the files that they affect.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use stratafs_engine::Version;

use super::ancestry::{Ancestry, MergeParent, MergeParents};
use crate::{Handle, Result};

const IN_SOURCE: u8 = 1;
const IN_TARGET: u8 = 2;
const IN_BASE: u8 = 4;

/// What two versions have in common.
pub(super) struct Bases {
    /// Newest first.
    pub(super) states: Vec<Version>,
    /// If both sides merged a state that is lost, and no base contains it: the inodes that those merges brought.
    pub(super) lost: Vec<Range<u64>>,
}

/// A pure function of `ancestry`. It fails if reclaim removes a state on the way meanwhile.
pub(super) fn merge_bases(ancestry: &impl Ancestry, source: Version, target: Version) -> Result<Bases> {
    let sides = [ancestry.merge_parents(source)?, ancestry.merge_parents(target)?];
    let mut frontier = BTreeMap::<Version, u8>::new();
    let mark_merged = |frontier: &mut BTreeMap<Version, u8>, parents: &MergeParents, mark| {
        for state in parents.values().flat_map(|merged| merged.states()).filter(|&state| ancestry.is_alive(state)) {
            *frontier.entry(state).or_default() |= mark;
        }
    };
    for (version, parents, mark) in [(source, &sides[0], IN_SOURCE), (target, &sides[1], IN_TARGET)] {
        *frontier.entry(version).or_default() |= mark;
        mark_merged(&mut frontier, parents, mark);
    }
    let (mut states, mut in_bases) = (Vec::new(), Vec::new());
    while [IN_SOURCE, IN_TARGET].iter().all(|&side| frontier.values().any(|marks| marks & (side | IN_BASE) == side))
        && let Some((version, mut marks)) = frontier.pop_last()
    {
        if marks == IN_SOURCE | IN_TARGET {
            marks |= IN_BASE;
            let parents = ancestry.merge_parents(version)?;
            mark_merged(&mut frontier, &parents, IN_BASE);
            states.push(version);
            in_bases.push(parents);
        }
        if let Some(parent) = ancestry.parent(version)? {
            *frontier.entry(parent).or_default() |= marks;
        }
    }
    Ok(Bases { states, lost: lost_states(ancestry, &sides, &in_bases) })
}

/// The inodes brought by merges of a lost state that both sides may contain.
///
/// A lost state has no living descendant. So a side contains it only by having merged a state that is lost too.
fn lost_states(ancestry: &impl Ancestry, sides: &[MergeParents; 2], in_bases: &[MergeParents]) -> Vec<Range<u64>> {
    let [source, target] = sides.each_ref().map(|parents| beyond_bases(ancestry, parents, in_bases));
    let is_lost = |state: Version| !ancestry.is_alive(state);
    let mut lost = Vec::new();
    for (ours, theirs) in [(&source, &target), (&target, &source)] {
        let by_state: HashMap<_, _> =
            theirs.values().flat_map(|&merged| merged.states().map(move |state| (state, merged))).collect();
        for (origin, merged) in ours {
            let later = theirs
                .get(origin)
                .filter(|other| other.latest >= merged.latest && is_lost(merged.latest) && other.states().any(is_lost));
            let sharing = merged.states().filter(|&state| is_lost(state)).find_map(|state| by_state.get(&state));
            if let Some(other) = later.or(sharing) {
                lost.extend([merged.added.clone(), other.added.clone()]);
            }
        }
    }
    lost
}

/// The merge parents that no base covers. There are seldom more than a few.
fn beyond_bases<'n>(
    ancestry: &impl Ancestry,
    parents: &'n MergeParents,
    in_bases: &[MergeParents],
) -> BTreeMap<Handle, &'n MergeParent> {
    let covers = |base: &MergeParent, merged: &MergeParent| {
        base.latest >= merged.latest
            && merged.states().all(|state| base.lists(state) || state == merged.latest || ancestry.is_alive(state))
    };
    let is_beyond = |(origin, merged): &(Handle, &MergeParent)| {
        !in_bases.iter().filter_map(|it| it.get(origin)).any(|base| covers(base, merged))
    };
    parents.iter().map(|(&origin, merged)| (origin, merged)).filter(is_beyond).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// Each state's parent, and the state that was merged into it. A state's number is its place.
    struct History(Vec<(Option<usize>, Option<usize>)>);

    impl History {
        fn random(random: &mut fastrand::Rng) -> Self {
            let state = |number: usize| {
                let mut earlier = |one_in| {
                    (number > 0 && random.u32(..20) < one_in).then(|| random.usize(number.saturating_sub(6)..number))
                };
                (earlier(19), earlier(8))
            };
            Self((0..24).map(state).collect())
        }

        fn contained(&self, state: usize) -> BTreeSet<usize> {
            let (parent, merged) = self.0[state];
            parent.into_iter().chain(merged).flat_map(|earlier| self.contained(earlier)).chain([state]).collect()
        }
    }

    impl Ancestry for History {
        fn parent(&self, state: Version) -> Result<Option<Version>> {
            Ok(self.0[state.0 as usize].0.map(|parent| Version(parent as u64)))
        }

        fn merge_parents(&self, state: Version) -> Result<MergeParents> {
            let merged = self.contained(state.0 as usize).into_iter().filter_map(|state| self.0[state].1);
            let parent = |state| MergeParent { latest: Version(state as u64), added: 0..0, earlier: BTreeSet::new() };
            Ok(merged.map(|state| (Handle(state as u32), parent(state))).collect())
        }

        fn is_alive(&self, _: Version) -> bool {
            true
        }
    }

    #[test]
    fn the_bases_are_those_that_brute_force_finds() {
        let (mut random, mut seen_counts) = (fastrand::Rng::with_seed(1), BTreeSet::new());
        for _ in 0..100 {
            let history = History::random(&mut random);
            let contained: Vec<_> = (0..history.0.len()).map(|state| history.contained(state)).collect();
            for _ in 0..20 {
                let [source, target] = [(); 2].map(|()| random.usize(..contained.len()));
                let common = &contained[source] & &contained[target];
                let is_latest =
                    |state: &&usize| common.iter().all(|other| other == *state || !contained[*other].contains(state));
                let expected: Vec<_> =
                    common.iter().filter(is_latest).rev().map(|&state| Version(state as u64)).collect();
                let found = merge_bases(&history, Version(source as u64), Version(target as u64)).unwrap();
                assert_eq!(
                    (&found.states, found.lost.len()),
                    (&expected, 0),
                    "{source} into {target} of {:?}",
                    history.0
                );
                seen_counts.insert(expected.len());
            }
        }
        assert!(seen_counts.is_superset(&[0, 1, 2].into()), "{seen_counts:?}");
    }
}
