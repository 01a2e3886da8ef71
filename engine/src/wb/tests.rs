use std::collections::BTreeMap;

use super::*;
use crate::Error;

/// Forgets a file when it is removed, so that a use after that fails.
#[derive(Clone, Default)]
struct InMemory {
    files: BTreeMap<FileId, Vec<u8>>,
    created: u64,
    written_bytes: usize,
}

impl Storage for InMemory {
    fn create(&mut self, bytes: &[u8]) -> Result<FileId> {
        self.created += 1;
        self.written_bytes += bytes.len();
        self.files.insert(FileId(self.created), bytes.to_vec());
        Ok(FileId(self.created))
    }

    fn read(&self, file: FileId, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let bytes = self.files.get(&file).and_then(|bytes| bytes.get(offset as usize..)?.get(..buffer.len()));
        bytes.map(|bytes| buffer.copy_from_slice(bytes)).ok_or_else(|| Error::damaged("list"))
    }

    fn remove(&mut self, file: FileId, length_bytes: u64) -> Result<()> {
        assert_eq!(self.files.remove(&file).unwrap().len() as u64, length_bytes);
        Ok(())
    }
}

const SMALL: Shape = Shape { node_rows: 1024, fan_out: 4, fast_splits: 2 };

fn filled<const V: usize>(shape: Shape, keys: u64) -> WbTree<InMemory, V> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut tree = WbTree::new(InMemory::default(), shape);
    (1..=keys).for_each(|number| tree.insert(random.u64(..), [number; V]).unwrap());
    tree
}

#[test]
fn behaves_as_a_map_through_spills_splits_collection_and_reopening() {
    for seed in 0..6 {
        let mut random = fastrand::Rng::with_seed(seed);
        let shape = Shape { fast_splits: seed as u8 % 4, ..SMALL };
        let mut tree = WbTree::<_, 7>::new(InMemory::default(), shape);
        let mut model = BTreeMap::new();
        for step in 1..40_000_u64 {
            // Odd seeds insert in nearly rising order, which sends every spill to one child.
            let key = if seed % 2 == 0 { random.u64(..20_000) } else { step.saturating_sub(random.u64(..3000)) };
            match random.u32(..10_000) {
                0 => {
                    tree.retain(|key, _| Ok(key % 5 != step % 5)).unwrap();
                    model.retain(|key, _| key % 5 != step % 5);
                }
                1..4 => {
                    let manifest = tree.save().unwrap();
                    tree = WbTree::open(tree.storage().clone(), shape, &manifest).unwrap();
                }
                4..1000 => {
                    tree.delete(key).unwrap();
                    model.remove(&key);
                }
                1000..2500 => assert_eq!(tree.get(key).unwrap(), model.get(&key).copied(), "seed {seed}"),
                _ => {
                    tree.insert(key, [step; 7]).unwrap();
                    model.insert(key, [step; 7]);
                }
            }
        }
        assert_eq!(tree.files(), tree.storage().files.keys().copied().collect::<Vec<_>>());
        let mut rows = Vec::new();
        let collect = |key, value: &[u64; 7]| {
            rows.push((key, *value));
            Ok(false)
        };
        tree.retain(collect).unwrap();
        assert!(rows.into_iter().eq(model), "seed {seed}");
        assert!(tree.storage().files.is_empty());
    }
}

#[test]
fn a_key_costs_under_two_bytes_of_memory_and_a_lookup_under_two_reads() {
    const KEYS: u64 = 300_000;
    let mut tree = filled::<3>(Shape { node_rows: 16_384, fan_out: 8, fast_splits: 2 }, KEYS);
    let mut random = fastrand::Rng::with_seed(1);
    (1..=5000).for_each(|number| assert_eq!(tree.get(random.u64(..)).unwrap(), Some([number; 3])));
    let stats = tree.stats();
    assert!(stats.index_bytes <= 2 * KEYS, "{stats:?}");
    assert!((5000..10_000).contains(&stats.lookup_reads), "{stats:?}");
}

#[test]
fn fast_splits_write_less_than_slow_ones() {
    let written =
        |fast_splits| filled::<1>(Shape { node_rows: 8192, fan_out: 8, fast_splits }, 100_000).storage().written_bytes;
    assert!(written(3) < written(0) * 3 / 4);
}

#[test]
fn a_damaged_manifest_is_an_error_or_a_usable_tree() {
    let mut tree = filled::<7>(SMALL, 5000);
    let manifest = tree.save().unwrap();
    let mut random = fastrand::Rng::with_seed(2);
    let mut refused = 0;
    for _ in 0..300 {
        let mut damaged = manifest.clone();
        damaged[random.usize(..manifest.len())] = random.u8(..);
        match WbTree::<_, 7>::open(tree.storage().clone(), SMALL, &damaged) {
            Ok(mut opened) => drop(opened.get(random.u64(..))),
            Err(_) => refused += 1,
        }
    }
    assert!(refused > 0);
}
