//! Iterators, range bounds and the comparison of versions, each against a model.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use stratafs_engine::device::MemoryDevice;
use stratafs_engine::{
    Changes, Comparison, Engine, Error, FormatOptions, IndexKind, Intent, Object, OpenOptions, Result, Touch,
    Transaction, Version, WINDOW_BYTES,
};

fn engine(index: IndexKind) -> Engine {
    let (device, mut format, mut options) =
        (Arc::new(MemoryDevice::new(128 << 20)), FormatOptions::default(), OpenOptions::default());
    (format.index, options.background) = (index, false);
    Engine::format(device.clone(), &format).unwrap();
    Engine::open(device, &options).unwrap()
}

fn commit<T>(engine: &Engine, change: impl FnOnce(&mut Transaction) -> T) -> T {
    let mut transaction = engine.begin(Intent::Grow { bytes: 1 << 20 }).unwrap();
    let outcome = change(&mut transaction);
    transaction.commit().unwrap();
    outcome
}

/// Every pair of bounds that can be made of `values`, the empty and the reversed ranges included.
fn all_ranges<T: Copy>(values: &[T]) -> Vec<(Bound<T>, Bound<T>)> {
    let bounds = || values.iter().flat_map(|&v| [Bound::Included(v), Bound::Excluded(v)]).chain([Bound::Unbounded]);
    bounds().flat_map(|start| bounds().map(move |end| (start, end))).collect()
}

#[test]
fn every_kind_of_range_gives_the_entries_within_it() {
    let keys: [&[u8]; 6] = [b"", b"a", b"a\0", b"ab", b"\xff", b"\xff\xff"];
    for &index in IndexKind::ALL {
        let engine = engine(index);
        let version = commit(&engine, Transaction::create_version);
        commit(&engine, |transaction| {
            keys.iter().for_each(|key| transaction.put(version, key, key).unwrap());
            transaction.write(version, Object(1), 0, b"not a key").unwrap();
        });
        let view = engine.view(version).unwrap();
        for range in all_ranges(&[&keys[..], &[b"b"]].concat()) {
            let expected = keys.into_iter().filter(|key| range.contains(key)).map(|key| (key.to_vec(), key.to_vec()));
            assert!(view.entries::<&[u8]>(range).map(Result::unwrap).eq(expected), "{range:?}");
        }
        assert_eq!(
            [view.iter().count(), view.entries("a".."b").count(), view.prefix(b"\xff").into_iter().count()],
            [6, 3, 2]
        );
    }
}

#[test]
fn a_comparison_lists_what_changed_on_the_path_between_two_versions() {
    const OBJECTS: [u64; 5] = [0, 1, 255, 256, u64::MAX];
    let (engine, mut rng) = (engine(IndexKind::default()), fastrand::Rng::with_seed(1));
    // For each version, the writes that it and its ancestors made: in which version, object and window.
    let mut history = BTreeMap::from([(commit(&engine, Transaction::create_version), BTreeSet::new())]);
    for _ in 0..10 {
        let parent = *rng.choice(history.keys()).unwrap();
        let child = commit(&engine, |transaction| transaction.clone_version(parent).unwrap());
        let mut writes = history[&parent].clone();
        for _ in 0..rng.usize(..6) {
            let (object, window) = (Object(rng.choice(OBJECTS).unwrap()), rng.u64(..3));
            commit(&engine, |transaction| transaction.write(child, object, window * WINDOW_BYTES, b"x").unwrap());
            writes.insert((child, object, window));
        }
        history.insert(child, writes);
    }
    let ranges = all_ranges(&OBJECTS.map(Object));
    for ((&a, ours), (&b, theirs)) in history.iter().flat_map(|a| history.iter().map(move |b| (a, b))) {
        let expected: BTreeSet<_> = (ours ^ theirs).into_iter().map(|(_, object, window)| (object, window)).collect();
        let comparison = engine.compare(a, b).unwrap().unwrap();
        assert!(comparison.max_len() >= expected.len() as u64);
        for &range in [(Bound::Unbounded, Bound::Unbounded), *rng.choice(&ranges).unwrap()].iter() {
            let changes = comparison.range(range).map(Result::unwrap);
            let found = changes.flat_map(|(object, change)| change.windows.into_iter().map(move |w| (object, w)));
            assert!(found.eq(expected.iter().copied().filter(|(object, _)| range.contains(object))), "{range:?}");
        }
        for object in OBJECTS.map(Object) {
            assert_eq!(comparison.get(object).unwrap().is_some(), expected.iter().any(|&(other, _)| other == object));
        }
    }
}

#[test]
fn a_long_comparison_stays_as_it_was_captured_while_its_versions_are_reclaimed() {
    const fn is_shareable<T: Send + Sync + 'static>() {}
    const _: [(); 2] = [is_shareable::<Comparison>(), is_shareable::<Changes>()];
    let engine = engine(IndexKind::default());
    let mut chain = vec![commit(&engine, Transaction::create_version)];
    for (step, touch) in [(2, Touch::Changed), (3, Touch::Created)] {
        chain.push(commit(&engine, |transaction| {
            let child = transaction.clone_version(*chain.last().unwrap()).unwrap();
            (0..12_000).step_by(step).for_each(|object| transaction.touch(child, Object(object), touch));
            child
        }));
    }
    let changes = engine.compare(chain[0], chain[2]).unwrap().unwrap().iter();
    commit(&engine, |transaction| chain[1..].iter().for_each(|&version| transaction.retire(version)));
    engine.reclaim().unwrap();
    let expected = (0..12_000).filter(|n| n % 2 == 0 || n % 3 == 0).map(|n| (Object(n), n % 3 == 0));
    assert!(changes.map(Result::unwrap).map(|(object, change)| (object, change.whole)).eq(expected));

    let stranger = commit(&engine, Transaction::create_version);
    assert!(engine.compare(chain[0], stranger).unwrap().is_none());
    assert!(matches!(engine.compare(chain[0], Version(999)), Err(Error::NoSuchVersion(Version(999)))));
}
