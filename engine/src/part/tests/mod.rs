//! The tree against `BTreeMap`.

pub(super) mod memcheck;
mod memory;
mod threads;

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;

use super::Part;
use super::node::{Kind, Leaf};
use super::revision::Revision;
use super::subtree::Subtree;

/// Keys that are often prefixes of each other, that fill nodes of every kind, or that share long paths.
fn random_key(rng: &mut Rng, shape: u64) -> Vec<u8> {
    match shape % 5 {
        0 => (0..rng.usize(..7)).map(|_| [0, 1, 0xff][rng.usize(..3)]).collect(),
        1 => [rng.u8(..3), rng.u8(..)][..rng.usize(1..=2)].to_vec(),
        2 => {
            let mut key = vec![b'x'; [3, 9, 10, 11, 12, 25, 40, 600, 5000][rng.usize(..9)]];
            let position = rng.usize(..key.len().min(45));
            key[position] = rng.u8(b'w'..=b'z');
            key
        }
        3 => [&b"a long shared path"[..], &[rng.u8(..70), rng.u8(..6)]].concat(),
        _ => {
            let shape = rng.u64(..4);
            random_key(rng, shape)
        }
    }
}

/// Checks that paths are compressed and nodes no larger than they need be, and returns the size of the subtree.
fn check_shape<V>(subtree: Subtree<'_, V>) -> usize {
    let Some(depth) = subtree.depth() else { return subtree.entry().map_or(0, |(key, _)| Leaf::<V>::bytes(key.len())) };
    let (kind, slots) = (subtree.link().kind(), subtree.slots());
    let count = |slots: &[Subtree<V>]| slots.iter().filter(|slot| !slot.link().is_null()).count();
    assert!(count(slots) >= 2);
    assert_eq!(kind.shrunk(count(&slots[1..])), None);
    assert_eq!(subtree.first().unwrap().0[..depth], subtree.last().unwrap().0[..depth]);
    kind.bytes() + slots.iter().map(|&slot| check_shape(slot)).sum::<usize>()
}

/// A tree beside its model. Each value holds a token, so that a leak or a second drop shows in the token's count.
#[derive(Clone, Default)]
struct Pair {
    tree: Part<(u32, Arc<()>)>,
    model: BTreeMap<Vec<u8>, u32>,
}

impl Pair {
    fn change(&mut self, rng: &mut Rng, key: Vec<u8>, insert_percent: u8, token: &Arc<()>) {
        let number = rng.u32(..);
        if rng.u8(..10) == 0 {
            let replaced = self.tree.get_mut(&key).map(|value| std::mem::replace(&mut value.0, number));
            assert_eq!(replaced, self.model.get_mut(&key).map(|value| std::mem::replace(value, number)));
        } else if rng.u8(..100) < insert_percent {
            let replaced = self.tree.insert(&key, (number, token.clone()));
            assert_eq!(replaced.map(|value| value.0), self.model.insert(key, number));
        } else {
            assert_eq!(self.tree.remove(&key).map(|value| value.0), self.model.remove(&key));
        }
    }

    fn check_queries(&self, key: &[u8]) {
        let found = |(key, value): (&[u8], &(u32, _))| (key.to_vec(), value.0);
        let expected = |(key, value): (&Vec<u8>, &u32)| (key.clone(), *value);
        let onward = || self.model.range(key.to_vec()..).map(expected);
        assert_eq!(self.tree.get(key).map(|value| &value.0), self.model.get(key));
        assert_eq!(self.tree.floor(key).map(found), self.model.range(..=key.to_vec()).next_back().map(expected));
        assert!(self.tree.range_from(key).map(found).take(8).eq(onward().take(8)));
        let with_prefix = onward().take_while(|entry| entry.0.starts_with(key));
        assert!(self.tree.prefix(key).map(found).take(20).eq(with_prefix.take(20)));
    }

    fn check(&self) {
        let expected = self.model.iter().map(|(key, value)| (&key[..], *value));
        assert!(self.tree.iter().map(|(key, value)| (key, value.0)).eq(expected));
        assert_eq!(self.tree.len(), self.model.len());
        assert_eq!(self.tree.memory_bytes(), check_shape(self.tree.root()));
    }
}

#[test]
fn every_version_matches_its_model_as_trees_grow_branch_and_shrink() {
    for seed in 0..20 {
        let (mut rng, token) = (Rng::with_seed(seed), Arc::new(()));
        let mut pairs = vec![Pair::default()];
        let snapshot_odds = [20, 100, 1_000, u32::MAX][seed as usize / 5];
        for step in 0..8_000 {
            let chosen = if rng.u8(..100) == 0 { rng.usize(..pairs.len()) } else { 0 };
            let key = random_key(&mut rng, seed);
            pairs[chosen].change(&mut rng, key, if step < 4_000 { 90 } else { 2 }, &token);
            let key = random_key(&mut rng, seed);
            pairs[rng.usize(..pairs.len())].check_queries(&key[..key.len().saturating_sub(rng.usize(..3))]);
            if rng.u32(..snapshot_odds) == 0 {
                pairs.push(pairs[chosen].clone());
                while pairs.len() > rng.usize(1..24) {
                    pairs.remove(rng.usize(..pairs.len())).check();
                }
            }
            if step % 1_500 == 0 {
                pairs.iter().for_each(Pair::check);
                pairs[chosen].tree.compact();
            }
        }
        pairs.drain(..).for_each(|pair| pair.check());
        assert_eq!(Arc::strong_count(&token), 1, "seed {seed}");
    }
}

#[test]
fn a_node_grows_through_every_kind_and_shrinks_back() {
    let mut bytes: Vec<u8> = (0..=u8::MAX).collect();
    Rng::with_seed(1).shuffle(&mut bytes);
    let (mut tree, mut changes) = (Part::new(), Vec::new());
    for (step, &byte) in bytes.iter().chain(&bytes).enumerate() {
        let kind = |tree: &Part<u8>| tree.root().depth().map(|_| tree.root().link().kind());
        let before = kind(&tree);
        let replaced = if step < 256 { tree.insert(&[byte], byte) } else { tree.remove(&[byte]) };
        assert_eq!(replaced, (step >= 256).then_some(byte));
        assert!(tree.iter().is_sorted() && tree.iter().all(|(key, value)| tree.get(key) == Some(value)));
        changes.extend((kind(&tree) != before).then(|| (tree.len(), kind(&tree))));
    }
    let [n4, n16, n48, n256] = [Kind::Node4, Kind::Node16, Kind::Node48, Kind::Node256].map(Some);
    assert_eq!(changes, [(2, n4), (5, n16), (17, n48), (49, n256), (40, n48), (12, n16), (3, n4), (1, None)]);
    assert_eq!(tree.memory_bytes(), 0);
}

#[test]
fn a_range_includes_its_start_and_not_its_end() {
    let tree: Part<()> = ["", "a", "ab", "b", "c"].map(|key| (key, ())).into_iter().collect();
    let keys = |start: &[u8], end: &[u8]| tree.range(start..end).map(|(key, ())| key.to_vec()).collect::<Vec<_>>();
    assert_eq!(keys(b"a", b"b"), [&b"a"[..], b"ab"]);
    assert!(keys(b"c", b"a").is_empty());
}

#[test]
fn unions_and_intersections_match_the_model_for_related_and_unrelated_trees() {
    for seed in 0..60 {
        let (mut rng, token) = (Rng::with_seed(seed), Arc::new(()));
        let mut changed = |mut pair: Pair| {
            for _ in 0..[0, 1, 10, 300][rng.usize(..4)] {
                let key = random_key(&mut rng, seed);
                pair.change(&mut rng, key, 80, &token);
            }
            pair
        };
        let base = changed(Pair::default());
        let (mut left, right) = (changed(base.clone()), changed(if seed % 2 == 0 { base } else { Pair::default() }));

        let mut model = left.model.clone();
        model.retain(|key, _| right.model.contains_key(key));
        Pair { tree: left.tree.intersection(&right.tree), model }.check();

        left.tree.union_with(&right.tree);
        left.model.extend(right.model.clone());
        left.check();
        right.check();
    }
}

#[test]
fn a_tree_outlives_its_generation_counter() {
    let (mut rng, token) = (Rng::with_seed(1), Arc::new(()));
    let mut pair = Pair { tree: Part { revision: Some(Revision::aged(20)) }, model: BTreeMap::new() };
    let mut snapshots = Vec::new();
    for _ in 0..50 {
        let key = random_key(&mut rng, 0);
        pair.change(&mut rng, key, 90, &token);
        snapshots.push(pair.clone());
    }
    snapshots.iter().for_each(Pair::check);
}

#[test]
fn a_very_deep_tree_needs_no_deep_stack() {
    let check = || {
        let key = [0; 2_000];
        let mut tree: Part<_> = (0..=key.len()).rev().map(|length| (&key[..length], Box::new(length))).collect();
        tree.compact();
        assert_eq!(tree.floor(&[1]).map(|(_, length)| **length), Some(key.len()));
        assert_eq!(tree.intersection(&tree).iter().count(), key.len() + 1);
    };
    std::thread::Builder::new().stack_size(32 << 10).spawn(check).unwrap().join().unwrap();
}
