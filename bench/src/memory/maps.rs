//! The contenders, behind one interface. Each call is a whole batch, so that none pays for dynamic dispatch.

use std::borrow::Borrow;
use std::collections::{BTreeMap, HashMap};
use std::hint::black_box;

use crossbeam_skiplist::SkipMap;
use imbl::OrdMap;
use stratafs_engine::part::Part;

use super::keys::Key;

/// The value of every key. A sum of values is then a count, which the compiler cannot get without reading them.
pub(super) const VALUE: u32 = 1;

pub(super) trait Map<K> {
    fn insert_all(&mut self, keys: &[K]);
    /// The sum of the values of `keys`.
    fn get_all(&self, keys: &[K]) -> u64;
    /// The sum of the first `count` values.
    fn scan(&self, count: usize) -> u64;
}

/// A map whose clone is a snapshot that takes constant time.
pub(super) trait Persistent<K> {
    /// Takes a snapshot before each `interval` keys, and holds it until it takes the next.
    fn insert_with_snapshots(&mut self, keys: &[K], interval: usize);
}

impl<K, M: Map<K> + Clone> Persistent<K> for M {
    fn insert_with_snapshots(&mut self, keys: &[K], interval: usize) {
        for batch in keys.chunks(interval) {
            let snapshot = self.clone();
            self.insert_all(batch);
            black_box(&snapshot);
        }
    }
}

impl<K: Key> Map<K> for Part<u32> {
    fn insert_all(&mut self, keys: &[K]) {
        for key in keys {
            self.insert(key.bytes().borrow(), VALUE);
        }
    }

    fn get_all(&self, keys: &[K]) -> u64 {
        keys.iter().filter_map(|key| self.get(key.bytes().borrow())).map(|&value| u64::from(value)).sum()
    }

    fn scan(&self, count: usize) -> u64 {
        self.iter().take(count).map(|(_, &value)| u64::from(value)).sum()
    }
}

macro_rules! standard_map {
    ($($map:ident),*) => {$(
        impl<K: Key> Map<K> for $map<K, u32> {
            fn insert_all(&mut self, keys: &[K]) {
                for key in keys {
                    self.insert(key.clone(), VALUE);
                }
            }

            fn get_all(&self, keys: &[K]) -> u64 {
                keys.iter().filter_map(|key| self.get(key)).map(|&value| u64::from(value)).sum()
            }

            fn scan(&self, count: usize) -> u64 {
                self.values().take(count).map(|&value| u64::from(value)).sum()
            }
        }
    )*};
}

standard_map!(HashMap, BTreeMap, OrdMap);

impl<K: Key> Map<K> for SkipMap<K, u32> {
    fn insert_all(&mut self, keys: &[K]) {
        for key in keys {
            self.insert(key.clone(), VALUE);
        }
    }

    fn get_all(&self, keys: &[K]) -> u64 {
        keys.iter().filter_map(|key| self.get(key)).map(|entry| u64::from(*entry.value())).sum()
    }

    fn scan(&self, count: usize) -> u64 {
        self.iter().take(count).map(|entry| u64::from(*entry.value())).sum()
    }
}
