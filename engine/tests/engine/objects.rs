//! The extent store and the life of versions, against one vector of bytes for each object in each version.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use fastrand::Rng;
use stratafs_engine::device::MemoryDevice;
use stratafs_engine::{
    BLOCK_BYTES, Compression, Engine, Error, FormatOptions, IndexKind, Intent, Object, OpenOptions, Position, Result,
    Touch, Transaction, Version, WINDOW_BYTES,
};

const SPAN: usize = 3 * WINDOW_BYTES as usize;
const OBJECTS: u64 = 4;

fn open(device: &Arc<MemoryDevice>) -> Engine {
    let mut options = OpenOptions::default();
    (options.background, options.buffer_bytes) = (false, Some(256 << 10));
    Engine::open(device.clone(), &options).expect("open")
}

fn create(index: IndexKind, compression: Compression, size_bytes: u64) -> (Arc<MemoryDevice>, Engine, Version) {
    let device = Arc::new(MemoryDevice::new(size_bytes));
    let mut options = FormatOptions::default();
    (options.index, options.compression) = (index, compression);
    Engine::format(device.clone(), &options).expect("format");
    let engine = open(&device);
    let root = commit(&engine, |txn| Ok(txn.create_version()));
    (device, engine, root)
}

fn commit<T>(engine: &Engine, change: impl FnOnce(&mut Transaction) -> Result<T>) -> T {
    let mut txn = engine.begin(Intent::Shrink).expect("begin");
    let value = change(&mut txn).expect("change");
    txn.commit().expect("commit");
    value
}

fn retire(engine: &Engine, version: Version) {
    let mut txn = engine.begin(Intent::Retire).expect("begin");
    txn.retire(version);
    txn.commit().expect("commit");
}

fn fork(engine: &Engine, parent: Version) -> Version {
    commit(engine, |txn| txn.clone_version(parent))
}

fn fill(engine: &Engine, version: Version, object: u64, mebibytes: u64) {
    for offset in 0..mebibytes {
        commit(engine, |txn| txn.write(version, Object(object), offset << 20, &vec![7; 1 << 20]));
    }
}

/// What is in use after reclaim, to the nearest MiB.
fn used_mebibytes(engine: &Engine, free_when_empty: u64) -> u64 {
    engine.reclaim().expect("reclaim");
    (free_when_empty + (1 << 19) - engine.space().free_bytes) >> 20
}

type Objects = BTreeMap<Object, Arc<Vec<u8>>>;

struct Run {
    rng: Rng,
    device: Arc<MemoryDevice>,
    engine: Engine,
    held: BTreeMap<Version, Objects>,
    sharing: bool,
}

impl Run {
    fn any_version(&mut self) -> Version {
        *self.rng.choice(self.held.keys()).expect("a held version")
    }

    fn range(&mut self, unit: usize) -> std::ops::Range<usize> {
        let scale = [3000, 20_000, SPAN][self.rng.usize(..3)];
        let start = self.rng.usize(..scale) / unit * unit;
        start..(start + self.rng.usize(..scale) / unit * unit).min(SPAN)
    }

    /// Several changes of data in one transaction.
    fn change(&mut self, version: Version) -> Result<()> {
        let mut txn = self.engine.begin(Intent::Grow { bytes: 1 << 20 })?;
        for _ in 0..self.rng.usize(1..4) {
            let object = Object(self.rng.u64(..OBJECTS));
            let mut bytes = self.held[&version].get(&object).map(|bytes| bytes.to_vec()).unwrap_or_else(|| {
                txn.touch(version, object, Touch::Created);
                vec![0; SPAN]
            });
            let range = self.range(1);
            let offsets = range.start as u64..range.end as u64;
            match self.rng.usize(..12) {
                0 => {
                    txn.punch(version, object, 0..u64::MAX)?;
                    txn.touch(version, object, Touch::Removed);
                    self.held.entry(version).or_default().remove(&object);
                    continue;
                }
                1 | 2 => txn.punch(version, object, offsets).map(|_| bytes[range].fill(0))?,
                3 => txn.preallocate(version, object, offsets).map(drop)?,
                4..=6 if self.sharing => self.share(&mut txn, Position { version, object, offset: 0 }, &mut bytes)?,
                _ => {
                    if self.rng.bool() {
                        self.rng.fill(&mut bytes[range.clone()]);
                    } else {
                        bytes[range.clone()].fill(self.rng.u8(1..));
                    }
                    txn.write(version, object, offsets.start, &bytes[range])?;
                }
            }
            assert!(*txn.read(version, object, 0, SPAN)? == bytes);
            self.held.entry(version).or_default().insert(object, bytes.into());
        }
        txn.commit()
    }

    fn share(&mut self, txn: &mut Transaction, to: Position, bytes: &mut [u8]) -> Result<()> {
        let (version, object, source) = (self.any_version(), Object(self.rng.u64(..OBJECTS)), self.range(BLOCK_BYTES));
        let offset = self.rng.usize(..=SPAN - source.len()) / BLOCK_BYTES * BLOCK_BYTES;
        let overlap = (version, object) == (to.version, to.object) && offset.abs_diff(source.start) < source.len();
        if let Some(contents) = self.held[&version].get(&object).filter(|_| !overlap) {
            let from = Position { version, object, offset: source.start as u64 };
            txn.share(from, Position { offset: offset as u64, ..to }, source.len() as u64)?;
            bytes[offset..][..source.len()].copy_from_slice(&contents[source]);
        }
        Ok(())
    }

    fn step(&mut self) -> Result<()> {
        let version = self.any_version();
        match self.rng.usize(..20) {
            0..=2 if self.held.len() < 8 => {
                self.held.insert(fork(&self.engine, version), self.held[&version].clone());
            }
            3 | 4 if self.held.len() > 2 => {
                retire(&self.engine, version);
                self.held.remove(&version);
            }
            5..=7 => (0..self.rng.usize(..4)).try_for_each(|_| self.engine.maintain().map(drop))?,
            8 if self.rng.bool() => {
                self.engine.sync()?;
                self.device = Arc::new(MemoryDevice::clone(&self.device));
                self.engine = open(&self.device);
            }
            9 if self.rng.bool() => self.compare()?,
            _ if self.engine.version(version).is_some_and(|info| info.children == 0) => self.change(version)?,
            _ => {}
        }
        Ok(())
    }

    fn compare(&mut self) -> Result<()> {
        let zeros = Arc::new(vec![0; SPAN]);
        let (a, b) = (self.any_version(), self.any_version());
        let changes = self.engine.changes(a, b)?.expect("one root");
        for object in (0..OBJECTS).map(Object) {
            let [ours, theirs] = [a, b].map(|version| self.held[&version].get(&object));
            assert!(ours.is_some() == theirs.is_some() || changes.contains_key(&object));
            let [ours, theirs] = [ours, theirs].map(|bytes| bytes.unwrap_or(&zeros));
            assert!(*self.engine.view(a)?.read(object, 0, SPAN)? == **ours);
            let windows = ours.chunks(WINDOW_BYTES as usize).zip(theirs.chunks(WINDOW_BYTES as usize));
            for (index, _) in (0..).zip(windows).filter(|(_, (ours, theirs))| ours != theirs) {
                assert!(changes[&object].whole || changes[&object].windows.contains(&index));
            }
        }
        if self.sharing { Ok(()) } else { self.compare_usage() }
    }

    /// Without sharing or compression, a version's own bytes are the blocks that only it names, and some inline data.
    fn compare_usage(&self) -> Result<()> {
        let mut viewers = HashMap::<u64, HashSet<Version>>::new();
        let mut inline_counts = HashMap::<Version, u64>::new();
        for (&version, object) in self.held.keys().flat_map(|v| (0..OBJECTS).map(move |o| (v, Object(o)))) {
            for window in self.engine.view(version)?.windows(object, 0..u64::MAX) {
                let (_, window) = window?;
                *inline_counts.entry(version).or_default() += u64::from(window.is_inline());
                for location in (0..32).filter_map(|block| window.location(block)) {
                    viewers.entry(location).or_default().insert(version);
                }
            }
        }
        for (version, bytes) in self.engine.exclusive_bytes()? {
            let own = viewers.values().filter(|set| set.len() == 1 && set.contains(&version)).count() * BLOCK_BYTES;
            let inline = 4000 * inline_counts.get(&version).unwrap_or(&0);
            assert!((own as u64..=own as u64 + inline).contains(&bytes), "{version}: {bytes} against {own}");
        }
        Ok(())
    }
}

#[test]
fn objects_match_the_model_and_all_their_space_comes_back() {
    for (seed, &index) in (0..8).flat_map(|seed| IndexKind::ALL.iter().map(move |index| (seed, index))) {
        let sharing = seed % 4 != 0;
        let compression = Compression::ALL[if sharing { seed % 3 } else { 0 }];
        let (device, engine, root) = create(index, compression, 128 << 20);
        engine.reclaim().unwrap();
        let free_bytes = engine.space().free_bytes;
        let held = BTreeMap::from([(root, Objects::new())]);
        let mut run = Run { rng: Rng::with_seed(seed as u64), device, engine, held, sharing };
        for step in 0..600 {
            run.step().unwrap_or_else(|error| panic!("{index}, seed {seed}, step {step}: {error}"));
        }
        run.engine.reclaim().unwrap();
        (0..8).for_each(|_| run.compare().unwrap());
        run.held.keys().for_each(|&version| retire(&run.engine, version));
        run.engine.reclaim().unwrap();
        assert_eq!(run.engine.versions(), []);
        assert_eq!(run.engine.stats().errors.damaged, 0);
        let leaked = free_bytes.saturating_sub(run.engine.space().free_bytes);
        assert!(leaked <= 32 << 10, "{index}, seed {seed}: {leaked} bytes");
    }
}

#[test]
fn a_retired_origin_loses_the_blocks_that_every_clone_has_overwritten() {
    for &index in IndexKind::ALL {
        let (_, engine, origin) = create(index, Compression::None, 128 << 20);
        let empty = engine.space().free_bytes;
        fill(&engine, origin, 1, 8);
        let clones = [(); 3].map(|()| fork(&engine, origin));
        retire(&engine, origin);
        fill(&engine, clones[0], 1, 4);
        fill(&engine, clones[1], 1, 6);
        assert_eq!(used_mebibytes(&engine, empty), 8 + 4 + 6);
        assert_eq!(engine.exclusive_bytes().unwrap()[&clones[2]], 4 << 20);
        fill(&engine, clones[2], 1, 3);
        assert_eq!(used_mebibytes(&engine, empty), 5 + 4 + 6 + 3);
        assert!(engine.view(origin).unwrap().window(Object(1), 0).unwrap().allocated_bytes() > 0);
        assert!(matches!(engine.view(origin).unwrap().read(Object(1), 0, 1), Err(Error::NoSuchVersion(_))));
    }
}

#[test]
fn a_pin_keeps_a_version_but_not_its_data() {
    let (_, engine, base) = create(IndexKind::Cow, Compression::None, 64 << 20);
    let empty = engine.space().free_bytes;
    fill(&engine, base, 1, 4);
    let tip = commit(&engine, |txn| {
        txn.pin(base);
        txn.clone_version(base)
    });
    retire(&engine, base);
    fill(&engine, tip, 1, 4);
    assert_eq!(used_mebibytes(&engine, empty), 4);
    assert_eq!(engine.version(tip).unwrap().parent, Some(base));
    let mut txn = engine.begin(Intent::Retire).unwrap();
    txn.unpin(base);
    txn.commit().unwrap();
    assert_eq!(used_mebibytes(&engine, empty), 4);
    assert_eq!(engine.version(base), None);
}

#[test]
fn objects_that_came_and_went_leave_no_change_once_their_versions_fold() {
    let (_, engine, root) = create(IndexKind::Cow, Compression::None, 64 << 20);
    let born = fork(&engine, root);
    let each = |version, change: &dyn Fn(&mut Transaction, Version, Object) -> Result<()>| {
        commit(&engine, |txn| (0..600).try_for_each(|object| change(txn, version, Object(object))));
    };
    each(born, &|txn, version, object| {
        txn.touch(version, object, Touch::Created);
        txn.write(version, object, 0, b"new").map(drop)
    });
    let died = fork(&engine, born);
    each(died, &|txn, version, object| {
        txn.punch(version, object, 0..u64::MAX).map(|_| txn.touch(version, object, Touch::Removed))
    });
    assert_eq!(engine.changes(root, died).unwrap().unwrap().len(), 600);
    retire(&engine, born);
    engine.reclaim().unwrap();
    assert_eq!(engine.changes(root, died).unwrap(), Some(BTreeMap::new()));
}

#[test]
fn a_share_whose_source_was_overwritten_meanwhile_is_refused() {
    let (_, engine, version) = create(IndexKind::Cow, Compression::None, 64 << 20);
    fill(&engine, version, 1, 1);
    let at = |object| Position { version, object: Object(object), offset: 0 };
    let mut late = engine.begin(Intent::Shrink).unwrap();
    late.share(at(1), at(2), 1 << 20).unwrap();
    fill(&engine, version, 1, 1);
    assert!(matches!(late.commit(), Err(Error::Conflict)));
}

#[test]
fn a_version_that_has_no_number_yet_cannot_be_cloned() {
    let (_, engine, root) = create(IndexKind::Cow, Compression::None, 32 << 20);
    let future = Version(root.0 + 2);
    let refusal = engine.begin(Intent::Shrink).unwrap().clone_version(future);
    assert!(matches!(refusal, Err(Error::NoSuchVersion(version)) if version == future));
}

#[test]
fn a_full_image_refuses_writes_until_garbage_can_make_room() {
    for &index in IndexKind::ALL {
        let (_, engine, version) = create(index, Compression::None, 32 << 20);
        let append = |version, offset: u64| {
            let mut txn = engine.begin(Intent::Grow { bytes: 1 << 16 })?;
            txn.write(version, Object(1), offset << 16, &[1; 1 << 16])?;
            txn.commit()
        };
        let count = (0..).find(|&offset| append(version, offset).is_err()).unwrap();
        assert!(matches!(append(version, count), Err(Error::NoSpace)));
        assert!(count << 16 > 23 << 20, "{index}: {count}");
        retire(&engine, version);
        let next = commit(&engine, |txn| Ok(txn.create_version()));
        (0..count - 4).for_each(|offset| append(next, offset).unwrap());
    }
}

/// An image that is full but for half its reserve, the version that fills it, and a thousand of one block each.
fn full_with_small_versions(index: IndexKind) -> (Engine, Version, Vec<Version>) {
    let (_, engine, kept) = create(index, Compression::None, 32 << 20);
    let add_version = || {
        let version = commit(&engine, |txn| Ok(txn.create_version()));
        commit(&engine, |txn| txn.write(version, Object(1), 0, &[1; 4096]));
        version
    };
    let small = (0..1000).map(|_| add_version()).collect();
    let fill = |offset: u64| {
        let mut txn = engine.begin(Intent::Shrink)?;
        txn.preallocate(kept, Object(0), offset << 17..(offset + 1) << 17)?;
        txn.commit()
    };
    assert!(matches!((0..).try_for_each(fill), Err(Error::NoSpace)));
    (engine, kept, small)
}

#[test]
fn freeing_garbage_beside_a_reader_leaves_room_for_checkpoints() {
    for &index in IndexKind::ALL {
        let (engine, kept, garbage) = full_with_small_versions(index);
        let reader = engine.view(kept).unwrap();
        let mut txn = engine.begin(Intent::Retire).unwrap();
        garbage.iter().for_each(|&version| txn.retire(version));
        txn.commit().unwrap();
        while engine.maintain().unwrap() {
            engine.checkpoint().unwrap();
        }
        drop(reader);
        engine.reclaim().unwrap();
        assert!(garbage.iter().all(|&version| engine.version(version).is_none()), "{index}");
    }
}

#[test]
fn deleting_version_after_version_beside_a_reader_never_turns_a_full_image_read_only() {
    for &index in IndexKind::ALL {
        let (engine, kept, garbage) = full_with_small_versions(index);
        let reader = engine.view(kept).unwrap();
        // Each is followed by a refused write, which tries to free space.
        let delete = |&version: &Version| {
            let mut txn = engine.begin(Intent::Retire)?;
            txn.retire(version);
            txn.commit()?;
            engine.sync()?;
            engine.begin(Intent::Grow { bytes: 1 << 20 }).map(drop).or_else(|error| match error {
                Error::NoSpace => Ok(()),
                other => Err(other),
            })
        };
        let deleted = garbage.iter().take_while(|version| delete(version).is_ok()).count();
        assert!(deleted >= 200, "{index}: {deleted}");
        assert!(matches!(delete(&garbage[deleted]), Err(Error::NoSpace)), "{index}");
        drop(reader);
        garbage[deleted..].iter().for_each(|&version| retire(&engine, version));
        engine.reclaim().unwrap();
        assert!(garbage.iter().all(|&version| engine.version(version).is_none()), "{index}");
    }
}

#[test]
fn a_transaction_larger_than_the_log_is_durable() {
    let (device, engine, version) = create(IndexKind::Cow, Compression::None, 32 << 20);
    commit(&engine, |txn| (0..300u32).try_for_each(|key| txn.put(version, &key.to_be_bytes(), &[9; 4000])));
    engine.sync().unwrap();
    let recovered = open(&Arc::new(MemoryDevice::clone(&device)));
    assert_eq!(recovered.view(version).unwrap().get(&299u32.to_be_bytes()).unwrap(), Some(vec![9; 4000]));
}

#[test]
fn a_fold_larger_than_the_reserve_finishes_on_a_full_image() {
    // Moving 60,000 entries still fits in what is left of the reserve.
    const COUNT: u64 = 80_000;
    let (_, engine, older) = create(IndexKind::Stratified, Compression::None, 64 << 20);
    let add_tiny_objects = |version, first: u64| {
        for start in (first..first + COUNT).step_by(1000) {
            commit(&engine, |txn| {
                (start..start + 1000).try_for_each(|n| txn.write(version, Object(n), 0, b"x").map(drop))
            });
        }
    };
    add_tiny_objects(older, 1);
    let newer = fork(&engine, older);
    add_tiny_objects(newer, 1 + COUNT);
    // All of the image but half the reserve, as after much `rm` under a snapshot.
    let fill = |offset: u64| {
        let mut txn = engine.begin(Intent::Shrink)?;
        txn.preallocate(newer, Object(0), offset << 17..(offset + 1) << 17)?;
        txn.commit()
    };
    assert!(matches!((0..).try_for_each(fill), Err(Error::NoSpace)));
    retire(&engine, older);
    engine.reclaim().unwrap();
    assert_eq!(engine.version(older), None);
    assert_eq!(&*engine.view(newer).unwrap().read(Object(COUNT), 0, 1).unwrap(), b"x");
}

#[test]
fn reclaim_returns_beside_a_writer_that_never_stops() {
    for &index in IndexKind::ALL {
        let (_, engine, origin) = create(index, Compression::None, 64 << 20);
        fill(&engine, origin, 1, 1);
        let [busy, _] = [(); 2].map(|()| fork(&engine, origin));
        retire(&engine, origin);
        std::thread::scope(|scope| {
            let reclaiming = scope.spawn(|| engine.reclaim());
            for count in (0..).take_while(|_| !reclaiming.is_finished()) {
                assert!(count < 5_000_000, "{index}: reclaim does not end");
                commit(&engine, |txn| txn.write(busy, Object(1), count % 256 * 4096, &[1; 4096]));
            }
            reclaiming.join().unwrap().unwrap();
        });
    }
}

#[test]
fn prefetched_data_is_read_from_the_device_once_in_whatever_order_it_is_taken() {
    const SIZE_BYTES: u64 = 4 << 20;
    const PART_BYTES: usize = 64 << 10;
    let (device, engine, version) = create(IndexKind::Stratified, Compression::None, 64 << 20);
    // The start of an object would stay in the cache.
    const START: u64 = 8 << 20;
    fill(&engine, version, 1, (START + SIZE_BYTES) >> 20);
    engine.close().unwrap();
    drop(engine);
    let engine = open(&device);
    let view = engine.view(version).unwrap();
    let mut offsets: Vec<u64> = (START..START + SIZE_BYTES).step_by(PART_BYTES).collect();
    Rng::with_seed(1).shuffle(&mut offsets);
    view.windows(Object(1), 0..u64::MAX).for_each(drop);
    let bytes_read_for_all = || {
        let before = engine.stats().io.read_bytes;
        for &offset in &offsets {
            assert!(*view.read(Object(1), offset, PART_BYTES).unwrap() == [7; PART_BYTES]);
        }
        engine.stats().io.read_bytes - before
    };
    view.prefetch(Object(1), START..START + SIZE_BYTES);
    assert_eq!(bytes_read_for_all(), 0);
    assert_eq!(bytes_read_for_all(), SIZE_BYTES, "what has been taken is not kept");
}
