//! Lost blocks are healed, or else are errors. They never let an older value show.

use super::super::state::extents;
use super::*;
use crate::device::AlignedBuf;
use crate::types::BlockAddr;

const COUNT: u64 = 3000;
const CHILD: Version = Version(2);

/// [`ROOT`] has ones. In an array above, [`CHILD`] has twos for the even keys and has deleted every fifth odd one.
fn layered() -> (Rig, Arc<Array>) {
    let mut rig = Rig::new(CONFIG);
    (0..COUNT).for_each(|number| rig.put(ROOT, number, &[1; 200]));
    rig.checkpoint();
    rig.branch(ROOT);
    (0..COUNT).step_by(2).for_each(|number| rig.put(CHILD, number, &[2; 80]));
    (1..COUNT).step_by(10).for_each(|number| rig.delete(CHILD, number));
    rig.settle();
    rig.reopen();
    let upper = rig.route(CHILD).arrays[0].0.clone();
    assert!(upper.below.is_some() && upper.segments.len() > 1);
    (rig, upper)
}

fn blocks(array: &Array) -> Vec<BlockAddr> {
    extents(&array.segments).flat_map(|extent| (extent.start.0..extent.end().0).map(BlockAddr)).collect()
}

fn spoil(rig: &Rig, block: BlockAddr) {
    let mut bytes = AlignedBuf::zeroed(BLOCK_BYTES);
    fastrand::Rng::with_seed(block.0).fill(&mut bytes);
    rig.device.write(&[(block.offset_bytes(), &bytes)]).unwrap();
}

#[test]
fn any_one_lost_block_is_healed_reported_and_written_back() {
    let (whole, upper) = layered();
    let expected = whole.scan(CHILD);
    for block in blocks(&upper) {
        let rig = whole.crashed();
        spoil(&rig, block);
        assert!(rig.crashed().scan(CHILD) == expected);
        assert!(matches!(rig.faults()[..], [Finding::Healed(_)]), "{block:?}");
        rig.assert_sound();
    }
}

impl Rig {
    /// The keys that a point query cannot read. Whatever it or a scan does read is in `right`.
    fn unknown(&self, version: Version, right: &Contents) -> Vec<u64> {
        let (scanned, errors) = self.scan(version);
        let is_unknown = |&number: &u64| match self.get(version, number) {
            Ok(value) => {
                assert_eq!(value.as_ref(), right.get(&key(number)[..]), "key {number}");
                false
            }
            Err(error) => {
                assert!(matches!(error, Error::Damaged(_)) && !scanned.contains_key(&key(number)[..]));
                true
            }
        };
        let unknown: Vec<_> = (0..COUNT).filter(is_unknown).collect();
        assert!(scanned.iter().all(|(key, value)| right.get(key) == Some(value)));
        assert_eq!((errors > 0, scanned.len() < right.len()), (!unknown.is_empty(), !unknown.is_empty()));
        unknown
    }

    /// The keys that are missing from `right`. Every other has its value there.
    fn missing(&self, version: Version, right: &Contents) -> usize {
        let (scanned, errors) = self.scan(version);
        assert!(errors == 0 && scanned.iter().all(|(key, value)| right.get(key) == Some(value)));
        assert!((0..COUNT).all(|number| self.get(version, number).unwrap().as_ref() == scanned.get(&key(number)[..])));
        right.len() - scanned.len()
    }
}

#[test]
fn what_cannot_be_healed_stays_unknown_through_compactions_until_it_is_dropped() {
    let (whole, upper) = layered();
    let (parent, blocks) = (whole.scan(ROOT).0, blocks(&upper));
    let head = upper.segments[0].stored().unwrap().head.start as usize / BLOCK_BYTES;
    for (lost, compactions_first) in [([3, 7], true), ([3, 7], false), ([0, head], true), ([1, head], false)] {
        let mut rig = whole.crashed();
        let mut right = whole.scan(CHILD).0;
        lost.into_iter().for_each(|block| spoil(&rig, blocks[block]));
        let unknown = rig.unknown(CHILD, &right);
        assert!(unknown.len() > 2 && unknown.len() < COUNT as usize / 2);
        assert!(rig.faults().iter().all(|fault| matches!(fault, Finding::Lost(range) if range.versions == [CHILD])));

        rig.put(CHILD, unknown[0], b"new");
        rig.delete(CHILD, unknown[1]);
        right.insert(key(unknown[0]).to_vec(), b"new".to_vec());
        right.remove(&key(unknown[1])[..]);
        rig.checkpoint();
        for _ in 0..2 * u8::from(compactions_first) {
            // The first round finds the damage, and the second finds it recorded.
            let inputs = rig.route(CHILD).arrays.iter().take(2).map(|(array, _)| array.id).collect();
            rig.index.compact_now(inputs).unwrap();
            rig.reopen();
            let now = rig.unknown(CHILD, &right);
            assert!(unknown.iter().enumerate().all(|(index, number)| now.contains(number) == (index >= 2)));
            assert!(rig.unknown(ROOT, &parent).is_empty());
            assert!(matches!(&rig.faults()[..], [Finding::Lost(range), ..] if range.versions == [CHILD]));
        }

        assert!(rig.index.drop_lost().unwrap().iter().all(|range| range.versions == [CHILD]));
        for _ in 0..2 {
            rig.reopen();
            rig.assert_sound();
            assert!(rig.missing(CHILD, &right) >= (unknown.len() - 2) * 4 / 5);
            assert_eq!(rig.missing(ROOT, &parent), 0);
            rig.index.compact_now(vec![rig.route(CHILD).arrays[0].0.id]).unwrap();
        }
    }
}

#[test]
fn an_ancestors_entry_in_a_sound_block_does_not_pass_for_a_lost_one() {
    let mut whole = Rig::new(CONFIG);
    let mut tip = ROOT;
    for fill in 1..=5 {
        (0..40).for_each(|number| whole.put(tip, number, &[fill; 1500]));
        tip = whole.branch(tip);
    }
    whole.settle();
    whole.reopen();
    let blocks = blocks(&whole.arrays()[0]);
    for first in 0..12 {
        let mut rig = whole.crashed();
        [first, first + 3].into_iter().for_each(|block| spoil(&rig, blocks[block]));
        for stage in 0..3 {
            for version in (1..=5).map(Version) {
                let right = whole.scan(version).0;
                let is_right = |number, value: &Vec<u8>| right[&key(number)[..]] == *value;
                assert!((0..40).all(|number| {
                    rig.get(version, number).ok().flatten().is_none_or(|value| is_right(number, &value))
                }));
                let (scanned, errors) = rig.scan(version);
                assert!(scanned.iter().all(|(key, value)| right[key] == *value));
                assert!((30..40).contains(&scanned.len()) && (errors == 0) == (stage == 2));
            }
            match stage {
                0 => rig.index.compact_now(vec![rig.arrays()[0].id]).unwrap(),
                _ => drop(rig.index.drop_lost().unwrap()),
            }
            rig.reopen();
        }
    }
}

#[test]
fn the_checker_finds_wrong_counts_levels_and_routes() {
    let (whole, upper) = layered();
    type Plant = fn(&mut Array);
    let plants: [(&str, Plant); 4] = [
        ("counted", |array| array.counts.entries += 1),
        ("too large", |array| array.level = 0),
        ("not in a higher level", |array| array.level = 40),
        ("reference counts", |array| array.below = None),
    ];
    for (expected, plant) in plants {
        let rig = whole.crashed();
        plant(Arc::make_mut(&mut rig.index.state.write().arrays.get_mut(&upper.id).unwrap().array));
        let faults = rig.faults();
        assert!(
            faults.iter().any(|fault| matches!(fault, Finding::Broken(what) if what.contains(expected))),
            "{faults:?}"
        );
    }
}

#[test]
fn unreadable_blocks_are_healed_or_hold_up_only_their_own_compaction_until_a_repair() {
    let (mut rig, upper) = layered();
    let (right, blocks) = (rig.crashed().scan(CHILD).0, blocks(&upper));
    rig.device.refused.lock().insert(blocks[3].offset_bytes());
    assert_eq!(rig.scan(CHILD), (right.clone(), 0));

    rig.device.refused.lock().insert(blocks[7].offset_bytes());
    assert!(matches!(rig.index.compact_now(vec![upper.id]), Err(Error::Io(_))));
    let mut failures = 0;
    for _ in 0..20 {
        rig.put(CHILD, 0, &right[&key(0)[..]]);
        rig.checkpoint();
        while rig.index.work(Effort::Routine).inspect_err(|_| failures += 1).ok() != Some(Progress::Idle) {
            assert!(failures <= 4);
        }
        assert_eq!(rig.route(CHILD).arrays.len(), 3, "the small arrays are still compacted");
    }
    assert!(matches!(rig.faults()[..], [Finding::Lost(_), ..]));
    assert!(!rig.index.drop_lost().unwrap().is_empty());
    rig.reopen();
    rig.assert_sound();
    assert!((1..500).contains(&rig.missing(CHILD, &right)));
}
