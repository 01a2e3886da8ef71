//! The updates and queries of the experiment. They follow from the seed alone, so every contender gets the same.
//!
//! Pairs are numbered, and a pair's bytes follow from its number. Versions are numbered from 0 in order of creation.

use fastrand::Rng;

pub(super) const PAIR_BYTES: usize = 100;
const KEY_BYTES: usize = 16;
/// How many entries a range query takes.
pub(super) const RANGE_ENTRIES: usize = 1000;

pub(super) struct Pair([u8; PAIR_BYTES]);

impl Pair {
    pub(super) fn new(number: u32) -> Self {
        let mut bytes = [0; PAIR_BYTES];
        Rng::with_seed(number.into()).fill(&mut bytes[..KEY_BYTES]);
        Rng::with_seed(!u64::from(number)).fill(&mut bytes[KEY_BYTES..]);
        Self(bytes)
    }

    pub(super) fn key(&self) -> &[u8] {
        &self.0[..KEY_BYTES]
    }

    pub(super) fn value(&self) -> &[u8] {
        &self.0[KEY_BYTES..]
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Put {
    pub(super) version: u32,
    pub(super) pair: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Step {
    Clone { parent: u32, child: u32 },
    Put(Put),
}

pub(super) struct Workload {
    rng: Rng,
    pair_count: u32,
    version_count: u32,
    inserted: u32,
    parents: Vec<Option<u32>>,
    /// The pairs put into each version.
    pairs: Vec<Vec<u32>>,
    leaves: Vec<u32>,
    internal: Vec<u32>,
}

impl Workload {
    pub(super) fn new(seed: u64, pair_count: u32, version_count: u32) -> Self {
        let (parents, pairs, leaves) = (vec![None], vec![Vec::new()], vec![0]);
        let rng = Rng::with_seed(seed);
        Self { rng, pair_count, version_count, inserted: 0, parents, pairs, leaves, internal: Vec::new() }
    }

    /// The steps that bring the number of pairs to `total`. Clones are evenly spaced among them.
    pub(super) fn advance(&mut self, total: u32) -> Vec<Step> {
        let mut steps = Vec::new();
        while self.inserted < total {
            let due = u64::from(self.inserted) * u64::from(self.version_count) / u64::from(self.pair_count);
            if self.parents.len() as u64 <= due {
                steps.push(self.clone_version());
            }
            let version = self.leaves[self.rng.usize(..self.leaves.len())];
            self.pairs[version as usize].push(self.inserted);
            steps.push(Step::Put(Put { version, pair: self.inserted }));
            self.inserted += 1;
        }
        steps
    }

    fn clone_version(&mut self) -> Step {
        let parent = if self.internal.is_empty() || self.rng.u8(..3) == 0 {
            let leaf = self.leaves.swap_remove(self.rng.usize(..self.leaves.len()));
            self.internal.push(leaf);
            leaf
        } else {
            self.internal[self.rng.usize(..self.internal.len())]
        };
        let child = self.parents.len() as u32;
        self.parents.push(Some(parent));
        self.pairs.push(Vec::new());
        self.leaves.push(child);
        Step::Clone { parent, child }
    }

    fn lineage(&self, version: u32) -> impl Iterator<Item = &[u32]> {
        let versions = std::iter::successors(Some(version), |&version| self.parents[version as usize]);
        versions.map(|version| self.pairs[version as usize].as_slice())
    }

    /// A random version, and how many pairs it sees. The root has some, so every version does.
    fn random_version(&mut self) -> (u32, usize) {
        let version = self.rng.u32(..self.parents.len() as u32);
        (version, self.lineage(version).map(<[u32]>::len).sum())
    }

    /// A random version, and a random pair that it sees.
    pub(super) fn point_query(&mut self) -> (u32, Pair) {
        let (version, live) = self.random_version();
        let position = self.rng.usize(..live);
        let pair = self.lineage(version).flatten().nth(position);
        (version, Pair::new(*pair.expect("the position is below the count")))
    }

    /// A random version, and a random start that is followed by a whole range of its entries.
    pub(super) fn range_query(&mut self) -> (u32, [u8; 8]) {
        let (version, live) = self.random_version();
        let room = (1.0 - 1.2 * RANGE_ENTRIES as f64 / live as f64).max(0.0);
        (version, ((self.rng.f64() * room * u64::MAX as f64) as u64).to_be_bytes())
    }
}

/// Reorders steps so that a B-tree serves them from its cache, and still ends up with the same shape.
///
/// A version is written only before its first clone, so versions can be filled one after another. Each gets the same
/// pairs in the same order, and so the same nodes. A lone version is filled in 256 slices of its keys instead, which
/// changes only the nodes that straddle two slices.
pub(super) fn group_for_locality(steps: &mut [Step], version_count: u32) {
    steps.sort_by_cached_key(|step| match *step {
        Step::Clone { child, .. } => (child, None),
        Step::Put(Put { pair, .. }) if version_count == 1 => (0, Some(Pair::new(pair).key()[0])),
        Step::Put(Put { version, .. }) => (version, Some(0)),
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pairs of each version in order of arrival. Panics if a version is written after it was cloned.
    fn replay(steps: &[Step]) -> Vec<Vec<u32>> {
        let mut versions = vec![(Vec::new(), false)];
        for step in steps {
            match *step {
                Step::Clone { parent, child } => {
                    assert_eq!(child as usize, versions.len());
                    versions[parent as usize].1 = true;
                    versions.push((versions[parent as usize].0.clone(), false));
                }
                Step::Put(Put { version, pair }) => {
                    assert!(!versions[version as usize].1);
                    versions[version as usize].0.push(pair);
                }
            }
        }
        versions.into_iter().map(|(pairs, _)| pairs).collect()
    }

    #[test]
    fn a_third_of_the_clones_are_of_leaves() {
        let mut workload = Workload::new(1, 20_000, 1000);
        assert_eq!(replay(&workload.advance(20_000)).len(), 1000);
        assert!((290..380).contains(&workload.internal.len()));
    }

    #[test]
    fn grouping_gives_every_version_the_same_pairs_in_the_same_order() {
        let steps = Workload::new(2, 5000, 100).advance(5000);
        let mut grouped = steps.clone();
        group_for_locality(&mut grouped, 100);
        assert_ne!(grouped, steps);
        assert_eq!(replay(&grouped), replay(&steps));
    }
}
