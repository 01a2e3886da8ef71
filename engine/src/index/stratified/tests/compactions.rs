//! Compactions that take many steps, beside writers, checkpoints, crashes and a full image.

use fastrand::Rng;

use super::*;
use crate::store::Purpose;

/// Each version's parent and contents.
#[derive(Clone)]
struct Model {
    versions: BTreeMap<Version, (Option<Version>, Contents)>,
    last: u64,
}

impl Model {
    fn children(&self, parent: Version) -> Vec<Version> {
        self.versions.iter().filter(|(_, (other, _))| *other == Some(parent)).map(|(&child, _)| child).collect()
    }

    fn change(&mut self, rng: &mut Rng, index: &Stratified) {
        let version = *rng.choice(self.versions.keys()).unwrap();
        let children = self.children(version);
        match rng.u8(..8) {
            0 | 1 if self.versions.len() < 12 => {
                self.last += 1;
                apply(index, Op::Clone { parent: version, child: Version(self.last) });
                self.versions.insert(Version(self.last), (Some(version), self.versions[&version].1.clone()));
            }
            2 if children.len() < 2 && self.versions.len() > 2 => {
                apply(index, Op::Remove { version });
                let (parent, _) = self.versions.remove(&version).unwrap();
                children.iter().for_each(|child| self.versions.get_mut(child).unwrap().0 = parent);
            }
            _ if children.is_empty() => {
                let contents = &mut self.versions.get_mut(&version).unwrap().1;
                let (first, deletes) = (rng.u64(..600), rng.u8(..4) == 0);
                for _ in 0..1 << rng.u8(..9) {
                    let key = key(first + rng.u64(..300));
                    if deletes {
                        apply(index, Op::Delete { version, key: &key });
                        contents.remove(&key[..]);
                    } else {
                        let value = vec![rng.u8(..); if rng.u8(..8) == 0 { 4224 } else { rng.usize(..200) }];
                        apply(index, Op::Put { version, key: &key, value: &value });
                        contents.insert(key.to_vec(), value);
                    }
                }
            }
            _ => {}
        }
    }

    fn assert_matches(&self, rig: &Rig, rng: &mut Rng, seed: u64) {
        for (&version, (_, contents)) in &self.versions {
            assert!(rig.scan(version) == (contents.clone(), 0), "seed {seed}, version {version}");
            for number in (0..30).map(|_| rng.u64(..900)) {
                assert_eq!(rig.get(version, number).unwrap().as_ref(), contents.get(&key(number)[..]), "seed {seed}");
            }
        }
    }
}

fn run_model(seed: u64) -> usize {
    let mut rng = Rng::with_seed(seed);
    let mut rig = Rig::new(IndexConfig { level_ratio: rng.u32(2..5), ..CONFIG });
    let mut model = Model { versions: [(ROOT, Default::default())].into(), last: ROOT.0 };
    rig.reopen();
    let (empty_bytes, mut saved, mut crashes_in_compactions) = (rig.used_bytes(), model.clone(), 0);
    for _ in 0..600 {
        match rng.u8(..40) {
            0..5 => {
                saved = model.clone();
                let (announced, before) = (rig.index.buffered().device_bytes, rig.index.stats().stored_bytes);
                let is_busy = rng.bool();
                rig.checkpoint_while(|index| {
                    for _ in 0..4 * u8::from(is_busy) {
                        model.change(&mut rng, index);
                        index.work(Effort::Routine).unwrap();
                    }
                });
                assert!(is_busy || rig.index.stats().stored_bytes <= before + announced, "seed {seed}");
            }
            5..11 => _ = rig.index.work(Effort::Routine).unwrap(),
            11 => _ = rig.index.work(Effort::Thorough).unwrap(),
            12 => {
                (rig, model) = (rig.crashed(), saved.clone());
                crashes_in_compactions += usize::from(rig.is_merging());
                rig.assert_sound();
            }
            13 => model.assert_matches(&rig, &mut rng, seed),
            _ => model.change(&mut rng, &rig.index),
        }
    }
    rig.reclaim();
    model.assert_matches(&rig, &mut rng, seed);
    model.versions.into_keys().rev().for_each(|version| rig.apply(Op::Remove { version }));
    rig.reclaim();
    rig.assert_sound();
    assert!(rig.used_bytes() <= empty_bytes + 4 * BLOCK_BYTES as u64, "seed {seed}: blocks have leaked");
    assert_eq!(rig.catalog.index_entries().len(), 1, "seed {seed}: only the counter may be left");
    crashes_in_compactions
}

/// `STRATAFS_COMPACTION_SEEDS` asks for a longer run.
#[test]
fn random_work_with_crashes_in_compactions_matches_a_model() {
    let seeds = std::env::var("STRATAFS_COMPACTION_SEEDS").map_or(8, |count| count.parse().unwrap());
    assert!((0..seeds).map(run_model).sum::<usize>() >= 8);
}

#[test]
fn a_compaction_larger_than_the_free_space_survives_a_crash_at_every_checkpoint() {
    const COUNT: u64 = 24_000;
    const FREE_BLOCKS: u64 = 128;
    let value = |number: u64| [number as u8; 200];
    let mut rig = Rig::new(IndexConfig { paranoid: false, ..CONFIG });
    (0..COUNT).step_by(2).for_each(|number| rig.put(ROOT, number, &value(number)));
    rig.checkpoint();
    let child = rig.branch(ROOT);
    (1..COUNT).step_by(2).for_each(|number| rig.put(child, number, &value(number)));
    rig.reopen();
    assert!(rig.index.stats().stored_bytes > 10 * FREE_BLOCKS * BLOCK_BYTES as u64);

    let mut crashes = 0;
    loop {
        // Never claimed, so the next crash frees it.
        rig.store.allocate(rig.store.spare_blocks() - FREE_BLOCKS, Purpose::Background).unwrap();
        while rig.index.work(Effort::Routine).unwrap() == Progress::Worked {}
        let is_done = !rig.is_merging();
        rig.checkpoint();
        // This step reuses the blocks that the checkpoint released, and is lost.
        rig.index.work(Effort::Routine).unwrap();
        rig = rig.crashed();
        for number in (crashes..COUNT).step_by(101) {
            assert_eq!(rig.get(child, number).unwrap().unwrap(), value(number));
            assert_eq!(rig.get(ROOT, number).unwrap().is_some(), number % 2 == 0);
        }
        if is_done {
            break;
        }
        crashes += 1;
        assert!(crashes < 100);
    }
    assert!(crashes >= 10, "{crashes}");
    assert_eq!(rig.arrays().len(), 1);
    assert_eq!([ROOT, child].map(|version| rig.scan(version).0.len() as u64), [COUNT / 2, COUNT]);
    rig.assert_sound();
}

/// Two arrays of `count` entries that are due to be compacted.
fn add_two_arrays(rig: &mut Rig, version: Version, count: u64) {
    for fill in [1, 2] {
        (0..count).for_each(|number| rig.put(version, number, &[fill; 100]));
        rig.checkpoint();
    }
}

#[test]
fn a_short_compaction_overtakes_a_long_one_and_a_reader_outlasts_both() {
    let mut rig = Rig::new(CONFIG);
    add_two_arrays(&mut rig, ROOT, 10_000);
    let (_epoch, reader) = (rig.store.enter_epoch(), rig.index.reader(ROOT).unwrap());
    rig.work(Effort::Routine);
    for fill in [3, 4] {
        rig.put(ROOT, 9000, &[fill]);
        rig.checkpoint();
    }
    assert_eq!(rig.route(ROOT).arrays.len(), 5);
    rig.work(Effort::Routine);
    assert!(rig.is_merging() && rig.route(ROOT).arrays.len() == 4);
    rig.reclaim();
    add_two_arrays(&mut rig, ROOT, 10_000);
    assert!((0..10_000).all(|number| reader.get(&key(number)).unwrap().unwrap() == [2; 100]));
}

#[test]
fn a_compaction_that_has_no_space_does_not_keep_others_from_freeing_some() {
    let mut rig = Rig::new(CONFIG);
    let other = Version(2);
    rig.apply(Op::Create { version: other });
    (0..5000).for_each(|number| rig.put(other, number, &[1; 100]));
    add_two_arrays(&mut rig, ROOT, 2000);
    (0..5000).for_each(|number| rig.delete(other, number));
    rig.checkpoint();
    rig.store.allocate(rig.store.spare_blocks(), Purpose::Background).unwrap();
    rig.settle();
    assert_eq!((rig.route(ROOT).arrays.len(), rig.stored()), (1, 2000 * weight(8, 100)));
}

#[test]
fn a_compaction_whose_versions_are_all_removed_gives_everything_back() {
    let mut rig = Rig::new(CONFIG);
    add_two_arrays(&mut rig, ROOT, 10_000);
    rig.work(Effort::Routine);
    rig.apply(Op::Remove { version: ROOT });
    rig.reopen();
    assert!(rig.is_merging());
    assert!(rig.work(Effort::Routine) && rig.arrays().is_empty());
}

#[test]
fn the_delay_rises_by_degrees_with_debt_and_goes_when_it_is_paid() {
    let mut rig = Rig::new(IndexConfig { paranoid: false, ..CONFIG });
    let mut delays = Vec::new();
    for _ in 0..12 {
        (0..700).for_each(|number| rig.put(ROOT, number, &[1; 4000]));
        rig.checkpoint();
        delays.push(rig.index.delay(10_000));
    }
    assert!(delays[3].is_zero() && delays.is_sorted() && !delays[9].is_zero(), "{delays:?}");
    assert!(delays[11] > delays[10] && delays[11] < 2 * delays[10], "{delays:?}");
    rig.settle();
    assert!(rig.index.delay(10_000).is_zero());
}

#[test]
fn duplicates_leave_the_reserve_to_deletes_and_go_with_their_versions() {
    let mut rig = Rig::new(CONFIG);
    (0..4000).for_each(|number| rig.put(ROOT, 2 * number, &[1; 100]));
    rig.checkpoint();
    let children: Vec<_> = (0..11).map(|_| rig.branch(ROOT)).collect();
    for &child in &children {
        (0..4000).for_each(|number| rig.put(child, 2 * number + 1, &[2; 100]));
    }
    rig.checkpoint();
    let headroom = rig.store.headroom();
    rig.store.allocate(headroom.spare - headroom.reserve / 4 * 3 - 100, Purpose::Background).unwrap();
    rig.settle();
    assert!(rig.is_merging() && rig.store.headroom().spare > headroom.reserve / 8 * 5);

    children[1..].iter().for_each(|&version| rig.apply(Op::Remove { version }));
    rig.checkpoint();
    rig.work(Effort::Routine);
    rig.checkpoint();
    rig.crashed().assert_sound();
    rig.settle();
    assert!(!rig.is_merging());
    assert_eq!([ROOT, children[0]].map(|version| rig.scan(version).0.len()), [4000, 8000]);
    rig.assert_sound();
}
