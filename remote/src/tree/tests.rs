use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::thread;

use super::node::Node;
use super::*;
use crate::Store;
use crate::pack::{Gaps, PackReader, PackWriter, PushId, Series};
use crate::tests::memory::Memory;

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

fn flush(store: &Store, forest: &mut Forest<'_>, draft: &mut Draft, push: u64) {
    let present = HashSet::new();
    thread::scope(|scope| {
        let mut packs = PackWriter::new(store, scope, PushId(push), &present);
        draft.flush(forest, &mut packs).unwrap();
        packs.close(Series::Nodes).and_then(|()| packs.wait()).unwrap();
    });
}

fn differences(forest: &mut Forest<'_>, old: Option<Root>, new: Option<Root>) -> Vec<Difference> {
    let mut diff = Diff::new(old, new);
    let batches = std::iter::repeat_with(|| diff.next_batch(forest).unwrap());
    batches.take_while(|batch| !batch.is_empty()).flatten().collect()
}

#[test]
fn edits_lookups_and_diffs_agree_with_a_map() {
    let (store, mut rng) = (Memory::new().store(), fastrand::Rng::with_seed(1));
    let mut forest = Forest::new(PackReader::new(&store, Gaps::Narrow));
    // Long keys make a deep tree of few entries.
    let key = |number: u16| [&number.to_be_bytes()[..], &vec![7; usize::from(number % 200)]].concat();
    let (mut versions, mut deepest) = (vec![(None, Model::new())], 0);
    for push in 0..60 {
        let parent = versions.len() - 1 - rng.usize(..versions.len().min(3));
        let (root, mut model) = versions[parent].clone();
        let (mut draft, first) = (Draft::new(root), rng.u16(..4000));
        let (count, removes_percent) = [(3, 30), (40, 50), (2500, 0), (2500, 95)][rng.usize(..4)];
        for number in (0..count).map(|step| if push % 2 == 0 { first + step } else { (first + step * 7) % 6000 }) {
            let length = if rng.u16(..500) == 0 { 5000 } else { rng.usize(..20) };
            let value = (rng.u8(..100) >= removes_percent).then(|| vec![rng.u8(..); length]);
            draft.set(key(number), value.clone());
            model.remove(&key(number));
            model.extend(value.map(|value| (key(number), value)));
        }
        if push % 25 == 24 {
            std::mem::take(&mut model).into_keys().for_each(|key| draft.set(key, None));
        }
        for _ in 0..50 {
            let start = rng.u16(..7000);
            let (first, last) = (key(start), key(start + rng.u16(..300)));
            let expected = model.range(first.clone()..=last.clone()).next().map(|(k, v)| (k.clone(), v.clone()));
            assert_eq!(draft.first(&mut forest, &first, &last).unwrap(), expected);
        }
        flush(&store, &mut forest, &mut draft, push);
        deepest = deepest.max(draft.root.map_or(0, |root| root.level));
        for (old_root, old) in [&versions[parent], &versions[rng.usize(..versions.len())]] {
            let keys = BTreeSet::from_iter(old.keys().chain(model.keys()));
            let expected = keys.into_iter().filter(|&key| old.get(key) != model.get(key));
            let expected = expected.map(|key| Difference {
                key: key.clone(),
                old: old.get(key).cloned(),
                new: model.get(key).cloned(),
            });
            assert!(differences(&mut forest, *old_root, draft.root) == expected.collect::<Vec<_>>(), "push {push}");
        }
        versions.push((draft.root, model));
    }
    assert!(deepest >= 3, "{deepest}");
}

#[test]
fn a_node_of_any_bytes_is_an_error_or_sorted() {
    let entries: Vec<_> = (0..40_u8).map(|number| (vec![1, number, number], vec![number; 3])).collect();
    let (good, mut rng, mut accepted) = (Node::encode(0, &entries), fastrand::Rng::with_seed(2), 0);
    for _ in 0..5000 {
        let mut bytes = good[..rng.usize(1..=good.len())].to_vec();
        let at = rng.usize(..bytes.len());
        bytes[at] = rng.u8(..);
        if let Ok(node) = Node::decode(&bytes) {
            assert!(!node.entries.is_empty() && node.entries.is_sorted_by(|a, b| a.0 < b.0));
            accepted += 1;
        }
    }
    assert!(accepted > 50, "{accepted}");
}
