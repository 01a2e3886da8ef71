use std::collections::{BTreeMap, BTreeSet};

use super::node::Node;
use super::pointer::Pointer;
use super::*;
use crate::device::AlignedBuf;
use crate::store::{self, FIXED_EXTENTS, Purpose, Superblock};

type Contents = BTreeMap<Vec<u8>, Vec<u8>>;

const IMAGE_BYTES: u64 = 256 << 20;
const FIRST: Version = Version(1);
const SECOND: Version = Version(2);

/// An index with just enough of an engine around it to write checkpoints.
struct Rig {
    store: Arc<Store>,
    catalog: store::Catalog,
    config: IndexConfig,
    index: CowTree,
}

impl Rig {
    fn new(node_bytes: usize) -> Self {
        let store = Store::for_test(IMAGE_BYTES);
        FIXED_EXTENTS.into_iter().for_each(|extent| store.occupy(extent).unwrap());
        let (cache_bytes, buffer_bytes) = (1 << 20, 1 << 20);
        let config =
            IndexConfig { node_bytes, cache_bytes, buffer_bytes, level_ratio: 2, stratify: true, paranoid: true };
        let index = CowTree::open(Arc::clone(&store), config, &[]).unwrap();
        Self { store, catalog: store::Catalog::default(), config, index }
    }

    /// One version with keys `0..count`, three levels deep from 3,000 on, and nothing cached.
    fn filled(count: u32) -> Self {
        let mut rig = Self::new(BLOCK_BYTES);
        rig.apply(Op::Create { version: FIRST });
        (0..count).for_each(|number| rig.put(FIRST, number, 1));
        rig.reopen();
        rig
    }

    fn apply(&self, op: Op<'_>) {
        self.index.apply(&batch(&[op])).unwrap();
    }

    fn put(&self, version: Version, number: u32, fill: u8) {
        self.apply(Op::Put { version, key: &key(number), value: &[fill; 100] });
    }

    fn checkpoint_while(&mut self, meanwhile: impl FnOnce(&CowTree)) {
        let frozen = self.index.freeze();
        meanwhile(&self.index);
        let mut checkpoint = Checkpoint::new(&self.store, &mut self.catalog);
        frozen.write(&mut checkpoint).unwrap();
        checkpoint.publish(&mut Superblock::for_test(IMAGE_BYTES)).unwrap();
    }

    fn checkpoint(&mut self) {
        self.checkpoint_while(|_| {});
    }

    fn reopen(&mut self) {
        self.checkpoint();
        self.index = CowTree::open(Arc::clone(&self.store), self.config, &self.catalog.index_entries()).unwrap();
    }

    fn reclaim(&mut self) {
        self.checkpoint();
        while self.index.work(Effort::Thorough).unwrap() == Progress::Worked {}
        self.checkpoint();
    }

    /// What can be read, and how many errors the scan met.
    fn scan(&self, version: Version) -> (Contents, usize) {
        let reader = self.index.reader(version).unwrap();
        let mut scan = reader.scan(&[], &[u8::MAX; 600]);
        let (mut contents, mut errors) = (Contents::new(), 0);
        loop {
            match scan.next() {
                Ok(Some((key, value))) => drop(contents.insert(key.to_vec(), value.to_vec())),
                Ok(None) => return (contents, errors),
                Err(Error::Damaged(_)) => errors += 1,
                Err(error) => panic!("{error}"),
            }
        }
    }

    /// Every finding but the blocks in use, which must add up to the size that the index claims.
    fn faults(&self) -> Vec<Finding> {
        let (mut blocks, mut faults) = (BTreeSet::new(), Vec::new());
        let mut note = |finding| match finding {
            Finding::Uses(extent) => (extent.start.0..extent.end().0).for_each(|block| assert!(blocks.insert(block))),
            fault => faults.push(fault),
        };
        self.index.verify(&mut note).unwrap();
        assert!(!faults.is_empty() || (blocks.len() * BLOCK_BYTES) as u64 == self.index.stats().stored_bytes);
        faults
    }

    fn assert_sound(&self) {
        let faults = self.faults();
        assert!(faults.is_empty(), "{faults:?}");
    }

    fn root(&self, version: Version) -> Pointer {
        self.index.stored_trees.lock().catalog.roots[&version].clone()
    }

    /// Read past the cache, so that it hides no damage afterwards.
    fn children(&self, parent: &Pointer) -> Vec<Pointer> {
        self.index.pager.read_many(&[parent]).remove(0).unwrap().stored_children().unwrap()
    }

    fn damage(&self, pointer: &Pointer) {
        self.store.write(&[(&pointer.placement, &AlignedBuf::zeroed(BLOCK_BYTES))]).unwrap();
    }

    fn stored_blocks(&self) -> u64 {
        self.index.stats().stored_bytes / BLOCK_BYTES as u64
    }
}

fn batch(ops: &[Op<'_>]) -> Batch {
    let mut batch = Batch::default();
    ops.iter().for_each(|&op| batch.push(op));
    batch
}

/// Keys differ only at their ends, so that separators are long and trees are deep.
fn key(number: u32) -> Vec<u8> {
    format!("{number:0120}").into_bytes()
}

fn random_change(rng: &mut fastrand::Rng, index: &CowTree, model: &mut BTreeMap<Version, Contents>, growing: bool) {
    let version = *rng.choice(model.keys()).unwrap();
    let contents = model.get_mut(&version).unwrap();
    for _ in 0..20 {
        let number = rng.usize(..1500);
        let key = format!("{number:0width$}", width = [4, 60, 512][number % 3]).into_bytes();
        if rng.u8(..10) < if growing { 8 } else { 1 } {
            let length = if rng.u8(..20) == 0 { 4224 } else { rng.usize(..200) };
            let value = vec![rng.u8(..); length];
            index.apply(&batch(&[Op::Put { version, key: &key, value: &value }])).unwrap();
            contents.insert(key, value);
        } else {
            let key = contents.range(key.clone()..).next().map_or(key, |(key, _)| key.clone());
            index.apply(&batch(&[Op::Delete { version, key: &key }])).unwrap();
            contents.remove(&key);
        }
    }
}

#[test]
fn counts_stay_exact_under_random_changes_clones_and_removals() {
    for seed in 0..4 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut rig = Rig::new(BLOCK_BYTES << (seed % 2));
        rig.apply(Op::Create { version: FIRST });
        let mut model = BTreeMap::from([(FIRST, Contents::new())]);
        for step in 2..900 {
            let version = *rng.choice(model.keys()).unwrap();
            match rng.u8(..30) {
                0 if model.len() < 5 => {
                    rig.apply(Op::Clone { parent: version, child: Version(step) });
                    model.insert(Version(step), model[&version].clone());
                }
                1 if model.len() > 2 => {
                    rig.apply(Op::Remove { version });
                    model.remove(&version);
                }
                2 => drop(rig.index.work(Effort::Routine).unwrap()),
                3 => {
                    rig.checkpoint_while(|index| random_change(&mut rng, index, &mut model, true));
                    rig.assert_sound();
                }
                4 => rig.reopen(),
                5 => assert!(rig.scan(version) == (model[&version].clone(), 0), "seed {seed}, step {step}"),
                _ => random_change(&mut rng, &rig.index, &mut model, step < 500),
            }
        }
        model.into_keys().for_each(|version| rig.apply(Op::Remove { version }));
        rig.reclaim();
        rig.assert_sound();
        assert!(rig.stored_blocks() <= 1, "seed {seed}: only an empty tree of counts may be left");
    }
}

#[test]
fn a_clone_writes_no_node_and_its_first_change_copies_one_path() {
    let mut rig = Rig::filled(3000);
    let tree_blocks = |rig: &Rig| rig.index.live.read().sizes.tree_blocks;
    let before = tree_blocks(&rig);
    rig.apply(Op::Clone { parent: FIRST, child: SECOND });
    rig.checkpoint();
    assert_eq!(tree_blocks(&rig), before);
    for fill in [2, 3] {
        rig.put(SECOND, 1500, fill);
        rig.checkpoint();
        assert_eq!((rig.root(SECOND).level, tree_blocks(&rig)), (2, before + 3));
    }
    rig.assert_sound();
}

#[test]
fn ascending_keys_fill_their_nodes_and_deletes_merge_them() {
    let mut rig = Rig::filled(3000);
    let least_blocks = 3000 * 222 / BLOCK_BYTES as u64;
    assert!(rig.stored_blocks() < least_blocks * 12 / 10);
    for number in (0..3000).filter(|number| number % 100 != 0) {
        rig.apply(Op::Delete { version: FIRST, key: &key(number) });
    }
    rig.checkpoint();
    assert_eq!(rig.scan(FIRST).0.len(), 30);
    assert!(rig.root(FIRST).level == 1 && rig.stored_blocks() <= 8);
}

#[test]
fn an_old_reader_keeps_its_view_and_does_not_fill_the_buffer() {
    let mut rig = Rig::filled(100);
    rig.put(FIRST, 5, 2);
    let (_epoch, reader) = (rig.store.enter_epoch(), rig.index.reader(FIRST).unwrap());
    rig.put(FIRST, 5, 3);
    assert!(rig.index.buffered().memory_bytes > BLOCK_BYTES);
    rig.checkpoint();
    assert_eq!(rig.index.buffered().memory_bytes, 0);
    assert_eq!(reader.get(&key(5)).unwrap(), Some(vec![2; 100]));
}

#[test]
fn removal_goes_on_in_steps_across_reopening() {
    let mut rig = Rig::filled(20_000);
    rig.apply(Op::Remove { version: FIRST });
    assert_eq!(rig.index.work(Effort::Thorough).unwrap(), Progress::NeedsCheckpoint);
    rig.reopen();
    let mut steps = 0;
    while rig.index.work(Effort::Routine).unwrap() == Progress::Worked {
        rig.reopen();
        rig.assert_sound();
        steps += 1;
    }
    assert!(steps > 1);
    assert_eq!(rig.stored_blocks(), 0);
}

#[test]
fn a_checkpoint_among_many_versions_writes_only_what_changed() {
    let mut rig = Rig::filled(100);
    (2..=100_000).for_each(|number| rig.apply(Op::Clone { parent: Version(number / 2), child: Version(number) }));
    rig.reopen();
    let before = rig.store.disk.io_stats().written_bytes;
    rig.put(Version(77_777), 1, 2);
    rig.checkpoint();
    assert!(rig.store.disk.io_stats().written_bytes - before < 32 * BLOCK_BYTES as u64);
    rig.assert_sound();
}

#[test]
fn nodes_fit_into_scattered_blocks_within_the_space_announced() {
    let mut rig = Rig::new(8 * BLOCK_BYTES);
    let all = rig.store.allocate(rig.store.headroom().spare, Purpose::Checkpoint).unwrap();
    (0..2000).for_each(|hole| rig.store.abandon(all.slice(2 * hole, 1).unwrap().0[0]));
    rig.apply(Op::Create { version: FIRST });
    (0..5000).for_each(|number| rig.put(FIRST, number * 7919 % 5000, 1));
    let announced_bytes = rig.index.buffered().device_bytes;
    rig.reopen();
    assert!(rig.children(&rig.root(FIRST))[0].placement.0.len() > 1);
    assert!(rig.index.stats().stored_bytes <= announced_bytes);
    assert_eq!(rig.scan(FIRST).0.len(), 5000);
    rig.assert_sound();
}

#[test]
fn a_damaged_node_costs_exactly_the_keys_that_are_reported() {
    for level in 0..=2 {
        let mut rig = Rig::filled(3000);
        rig.apply(Op::Clone { parent: FIRST, child: SECOND });
        let (mut expected, _) = rig.scan(FIRST);
        rig.reopen();
        rig.damage(&(level..2).fold(rig.root(FIRST), |parent, _| rig.children(&parent).remove(1)));

        let [Finding::Lost(lost)] = &rig.faults()[..] else { panic!("one loss was expected") };
        assert_eq!(lost.versions, [FIRST, SECOND]);
        expected.retain(|key, _| !lost.keys.contains(key));
        assert_eq!(expected.is_empty(), level == 2);
        assert!(rig.scan(SECOND) == (expected.clone(), 1));

        assert_eq!(rig.index.drop_lost().unwrap()[0].keys, lost.keys);
        rig.reopen();
        rig.assert_sound();
        assert!(rig.scan(FIRST) == (expected, 0));
        assert_eq!(rig.root(FIRST).address(), rig.root(SECOND).address());
        (0..3000).for_each(|number| rig.put(SECOND, number, 2));
        assert_eq!(rig.scan(SECOND).0.len(), 3000);
    }
}

#[test]
fn a_batch_that_meets_damage_changes_nothing_and_neighbours_stay_writable() {
    let rig = Rig::filled(100);
    rig.damage(&rig.children(&rig.root(FIRST))[1]);
    let (before, _) = rig.scan(FIRST);
    let lost = (0..100).find(|&number| !before.contains_key(&key(number))).unwrap();
    let (sound_key, lost_key) = (key(0), key(lost));
    let doomed = batch(&[
        Op::Delete { version: FIRST, key: &sound_key },
        Op::Clone { parent: FIRST, child: SECOND },
        Op::Remove { version: FIRST },
        Op::Put { version: SECOND, key: &lost_key, value: b"x" },
    ]);
    assert!(matches!(rig.index.prepare(&doomed), Err(Error::Damaged(_))));
    assert!(matches!(rig.index.apply(&doomed), Err(Error::Damaged(_))));
    assert!(rig.scan(FIRST).0 == before && rig.index.reader(SECOND).is_err());

    (0..lost).for_each(|number| rig.apply(Op::Delete { version: FIRST, key: &key(number) }));
    assert_eq!(rig.scan(FIRST).0.len(), before.len() - lost as usize);
}

#[test]
fn damaged_counts_are_rebuilt_when_they_are_needed() {
    let mut rig = Rig::filled(3000);
    rig.apply(Op::Clone { parent: FIRST, child: SECOND });
    rig.put(SECOND, 0, 2);
    rig.reopen();
    rig.damage(&rig.index.stored_trees.lock().catalog.counts.clone().unwrap());
    assert!(matches!(rig.faults()[..], [Finding::Broken(_)]));
    rig.apply(Op::Remove { version: FIRST });
    rig.reclaim();
    rig.assert_sound();
    assert_eq!(rig.scan(SECOND).0.len(), 3000);
}

#[test]
fn a_wrong_count_is_found_and_repaired() {
    for count in [1, 3] {
        let mut rig = Rig::filled(100);
        rig.apply(Op::Clone { parent: FIRST, child: SECOND });
        rig.checkpoint();
        let root = rig.root(FIRST).address();
        rig.index.stored_trees.lock().counts.set(&rig.index.pager, root, count).unwrap();
        rig.reopen();
        assert!(matches!(rig.faults()[..], [Finding::Broken(_)]));
        assert!(rig.index.drop_lost().unwrap().is_empty());
        rig.reopen();
        rig.assert_sound();
    }
}

#[test]
fn a_long_scan_reads_each_node_once_and_a_short_one_reads_no_more_than_its_path() {
    let mut rig = Rig::filled(3000);
    let reads = |rig: &Rig| rig.store.disk.io_stats().reads;
    let before = reads(&rig);
    assert!(rig.index.reader(FIRST).unwrap().scan(&key(5), &key(3000)).next().unwrap().is_some());
    assert_eq!(reads(&rig) - before, 3);
    rig.reopen();
    let before = reads(&rig);
    rig.scan(FIRST);
    assert_eq!(reads(&rig) - before, rig.stored_blocks());
}

#[test]
fn a_prepared_batch_is_applied_without_reading() {
    let rig = Rig::filled(3000);
    let keys: Vec<_> = (0..100).map(|number| key(number * 29)).collect();
    let batch = batch(&keys.iter().map(|key| Op::Put { version: FIRST, key, value: b"x" }).collect::<Vec<_>>());
    rig.index.prepare(&batch).unwrap();
    let reads = rig.store.disk.io_stats().reads;
    rig.index.apply(&batch).unwrap();
    assert!(reads > 100 && rig.store.disk.io_stats().reads == reads);
}

#[test]
fn mutated_nodes_and_catalogs_are_refused_or_usable() {
    let mut rng = fastrand::Rng::with_seed(7);
    let mut rig = Rig::filled(100);
    rig.apply(Op::Clone { parent: FIRST, child: SECOND });
    rig.checkpoint();
    let root = rig.root(FIRST);
    let samples = [&root, &rig.children(&root)[0]].map(|pointer| rig.store.read(&pointer.placement).unwrap().to_vec());
    let mut refused = 0;
    for round in 0..4000 {
        let mut bytes = samples[round % 2].clone();
        bytes[rng.usize(..600)] = rng.u8(..);
        match Node::decode(&bytes) {
            Ok(node) => assert!((0..node.len()).all(|index| node.search(node.key(index)) == Ok(index))),
            Err(_) => refused += 1,
        }

        let mut entries: Vec<_> =
            rig.catalog.index_entries().into_iter().map(|(key, value)| (key.to_vec(), value.to_vec())).collect();
        let (key, value) = rng.choice(&mut entries).unwrap();
        *rng.choice(if round % 4 == 0 { key } else { value }).unwrap() = rng.u8(..);
        let entries: Vec<_> = entries.iter().map(|(key, value)| (&key[..], &value[..])).collect();
        if let Ok(index) = CowTree::open(Arc::clone(&rig.store), rig.config, &entries) {
            let read = index.reader(FIRST).and_then(|reader| reader.get(&self::key(0)));
            assert!(read.is_err() || read.unwrap() == Some(vec![1; 100]));
        }
    }
    assert!(refused > 0);
}
