//! The Compressed Buffer Tree: sums by key, in bounded memory.
//!
//! After Amur's thesis (chapters 5 and 6). It is the buffer tree of [`wb`](crate::wb) with lists
//! compressed by column in memory, so rows are summed lazily, as they meet on their way down. When the
//! lists pass half the budget they move to an *external aggregator*: the same tree again, with its lists in a
//! temporary file. The rest of the budget is for the nodes being emptied.
//!
//! Keys are integers and are not hashed, so neighbouring keys compress well and totals come out in key order. Sums
//! wrap, and a key whose sums are all zero vanishes. To compare two multisets, add one and subtract the other.

mod columns;

use std::path::PathBuf;

use crate::Result;
use crate::wb::{BufferTree, Collapse, Drain, Paged, PagedList, Row, Shape, TemporaryStorage};
use columns::{Columns, Fragment};

/// Larger nodes would only miss the processor's caches more often.
const MAX_NODE_BYTES: usize = 1 << 20;
const NODES_IN_BUDGET: usize = 32;
const FAN_OUT: usize = 32;

type Compressed<const K: usize, const V: usize> = BufferTree<Columns, K, V>;
type External<const K: usize, const V: usize> = BufferTree<Paged<TemporaryStorage, K, V, false>, K, V>;

/// Sums values of `V` words by keys of `K` words. It allocates nothing until it is used.
pub struct Aggregator<const K: usize, const V: usize> {
    compressed: Compressed<K, V>,
    external: Option<External<K, V>>,
    budget_bytes: usize,
    directory: Option<PathBuf>,
}

impl<const K: usize, const V: usize> Aggregator<K, V> {
    /// An empty aggregator that keeps to `budget_bytes` of memory by spilling to the system's temporary directory.
    pub fn new(budget_bytes: usize) -> Self {
        let shape = Self::shape((budget_bytes / NODES_IN_BUDGET).min(MAX_NODE_BYTES), 0);
        let compressed = BufferTree::new(Columns::default(), shape, Collapse::Sum);
        Self { compressed, external: None, budget_bytes, directory: None }
    }

    /// Spills to `directory` instead.
    #[must_use]
    pub fn spilling_to(self, directory: PathBuf) -> Self {
        Self { directory: Some(directory), ..self }
    }

    fn shape(node_bytes: usize, fast_splits: u8) -> Shape {
        Shape { node_rows: (node_bytes / Row::<K, V>::BYTES).max(64), fan_out: FAN_OUT, fast_splits }
    }

    /// Adds `value` to the sums of `key`.
    #[inline]
    pub fn add(&mut self, key: [u64; K], value: [u64; V]) -> Result<()> {
        if self.compressed.insert(Row { key, value })? && self.compressed.lists.memory_bytes > self.budget_bytes / 2 {
            self.evict()?;
        }
        Ok(())
    }

    /// Takes `value` from the sums of `key`.
    #[inline]
    pub fn subtract(&mut self, key: [u64; K], value: [u64; V]) -> Result<()> {
        self.add(key, value.map(u64::wrapping_neg))
    }

    /// Whether the budget has been reached.
    pub fn has_spilled(&self) -> bool {
        self.external.is_some()
    }

    fn evict(&mut self) -> Result<()> {
        let external = match &mut self.external {
            Some(external) => external,
            empty => {
                let storage = TemporaryStorage::new(&self.directory.take().unwrap_or_else(std::env::temp_dir))?;
                let shape = Self::shape((self.budget_bytes / NODES_IN_BUDGET).min(16 * MAX_NODE_BYTES), 2);
                empty.insert(BufferTree::new(Paged::new(storage), shape, Collapse::Sum))
            }
        };
        let mut drain = self.compressed.drain()?;
        while let Some(rows) = self.compressed.next_rows(&mut drain)? {
            rows.into_iter().try_for_each(|row| external.insert(row).map(drop))?;
        }
        Ok(())
    }

    /// The keys whose sums are not all zero, in order.
    pub fn finish(mut self) -> Result<Totals<K, V>> {
        if self.has_spilled() {
            self.evict()?;
        }
        let source = match self.external {
            Some(mut external) => Source::External(external.drain()?, external),
            None => Source::Compressed(self.compressed.drain()?, self.compressed),
        };
        Ok(Totals { source, rows: Vec::new().into_iter() })
    }
}

enum Source<const K: usize, const V: usize> {
    Compressed(Drain<Fragment, K, V>, Compressed<K, V>),
    External(Drain<PagedList, K, V>, External<K, V>),
}

/// The result of an [`Aggregator`], finalised one leaf at a time.
pub struct Totals<const K: usize, const V: usize> {
    source: Source<K, V>,
    rows: std::vec::IntoIter<Row<K, V>>,
}

impl<const K: usize, const V: usize> Iterator for Totals<K, V> {
    type Item = Result<Row<K, V>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(row) = self.rows.next() {
                return Some(Ok(row));
            }
            let leaf = match &mut self.source {
                Source::Compressed(drain, tree) => tree.next_rows(drain),
                Source::External(drain, tree) => tree.next_rows(drain),
            };
            match leaf.transpose()? {
                Ok(rows) => self.rows = rows.into_iter(),
                Err(error) => return Some(Err(error)),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn totals_match_a_map_in_memory_and_after_spilling() {
        for (seed, (budget_bytes, spills)) in
            [(1 << 30, false), (2 << 20, false), (1 << 18, true), (0, true)].into_iter().enumerate()
        {
            let mut random = fastrand::Rng::with_seed(seed as u64);
            let mut aggregator = Aggregator::<2, 2>::new(budget_bytes);
            let mut model = BTreeMap::<[u64; 2], [u64; 2]>::new();
            for step in 0..60_000 {
                let (key, value) = match random.u8(..4) {
                    0 => ([random.u64(..), random.u64(..)], [random.u64(..), u64::MAX]),
                    1 => ([7, step], [1, 0]),
                    _ => ([random.u64(..3), random.u64(..2000)], [if random.bool() { 1 } else { u64::MAX }, 0]),
                };
                aggregator.add(key, value).unwrap();
                let sums = model.entry(key).or_default();
                *sums = [sums[0].wrapping_add(value[0]), sums[1].wrapping_add(value[1])];
            }
            model.retain(|_, sums| *sums != [0, 0]);
            assert_eq!(aggregator.has_spilled(), spills, "budget {budget_bytes}");
            let totals = aggregator.finish().unwrap().map(|row| row.map(|row| (row.key, row.value)).unwrap());
            assert!(totals.eq(model), "budget {budget_bytes}");
        }
    }

    #[test]
    fn consecutive_keys_take_almost_no_memory() {
        let mut aggregator = Aggregator::<1, 1>::new(1 << 20);
        (0..200_000).for_each(|key| aggregator.add([key], [1]).unwrap());
        assert!(aggregator.compressed.lists.memory_bytes < 20_000);
        assert_eq!(aggregator.finish().unwrap().count(), 200_000);
    }

    #[test]
    fn a_missing_temporary_directory_is_named() {
        let mut aggregator = Aggregator::<1, 1>::new(0).spilling_to("/no/such/directory".into());
        let error = (0..1000).try_for_each(|key| aggregator.add([key], [1])).unwrap_err();
        assert!(error.to_string().contains("/no/such/directory"), "{error}");
    }
}
