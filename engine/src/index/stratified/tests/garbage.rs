//! What is deleted, overwritten or removed goes, whether or not writes follow.

use fastrand::Rng;

use super::*;

const VALUE: [u8; 100] = [7; 100];

fn filled(count: u64) -> Rig {
    let mut rig = Rig::new(IndexConfig { level_ratio: 4, ..CONFIG });
    (0..count).for_each(|number| rig.put(ROOT, number, &VALUE));
    rig.settle();
    rig
}

#[test]
fn tombstones_go_without_further_writes() {
    let mut rig = filled(10_000);
    (0..9_000).for_each(|number| rig.delete(ROOT, number));
    rig.settle();
    assert_eq!(rig.stored(), 1000 * weight(8, 100));
}

#[test]
fn a_thorough_effort_leaves_only_what_is_live() {
    let mut rig = filled(10_000);
    let child = rig.branch(ROOT);
    (100..300).for_each(|number| rig.put(child, number, &VALUE));
    rig.delete(child, 2);
    rig.apply(Op::Remove { version: ROOT });
    rig.settle();
    assert!(rig.stored() > 10_000 * weight(8, 100), "so little garbage is not worth a routine compaction");
    rig.reclaim();
    assert_eq!(rig.stored(), 9_999 * weight(8, 100));

    let whole = rig.arrays()[0].id;
    rig.put(child, 1, &VALUE);
    assert_eq!(rig.index.work(Effort::Thorough).unwrap(), Progress::Idle);
    rig.reclaim();
    assert_eq!(rig.arrays()[0].id, whole, "one entry is not worth even a thorough compaction");
}

#[test]
fn a_version_that_deleted_everything_scans_none_of_its_parents_entries() {
    let mut rig = filled(5_000);
    let child = rig.branch(ROOT);
    (0..5_000).for_each(|number| rig.delete(child, number));
    rig.settle();
    assert!(rig.route(child).arrays.iter().all(|(array, _)| array.counts.entries == 0));
    assert_eq!(rig.scan(ROOT).0.len(), 5_000);
}

#[test]
fn entries_that_only_a_removed_version_saw_go_without_further_writes() {
    let mut rig = filled(5_000);
    let child = rig.branch(ROOT);
    (0..5_000).for_each(|number| rig.put(child, number, &[8; 100]));
    rig.settle();
    assert_eq!((rig.arrays().len(), rig.stored()), (1, 10_000 * weight(8, 100)));
    rig.apply(Op::Remove { version: ROOT });
    rig.settle();
    assert_eq!(rig.stored(), 5_000 * weight(8, 100));
}

#[test]
fn rotating_snapshots_leave_nothing_behind_and_do_not_rewrite_the_base() {
    const KEPT: u64 = 10;
    let mut rig = filled(20_000);
    let (base, mut rng, mut tip) = (rig.arrays()[0].id, Rng::with_seed(3), ROOT);
    for _ in 0..1000 {
        tip = rig.branch(tip);
        (0..20).for_each(|_| rig.put(tip, rng.u64(..2000), &VALUE));
        if tip.0 > KEPT {
            rig.apply(Op::Remove { version: Version(tip.0 - KEPT) });
        }
        rig.settle();
        let nodes: usize = rig.arrays().iter().map(|array| array.tree.len()).sum();
        assert!(nodes < 6 * KEPT as usize && rig.route(tip).arrays.len() <= 6, "{nodes} nodes");
        assert!(rig.stored() < 28_000 * weight(8, 100), "{}", rig.stored() / weight(8, 100));
    }
    assert_eq!(rig.arrays()[0].id, base);
}

/// Runs a queue of `length` beside many other keys, and returns the most tombstones that were ever before its head.
fn run_queue(length: u64) -> usize {
    const FIRST: u64 = 1 << 32;
    let mut rig = filled(20_000);
    (FIRST..FIRST + length).for_each(|number| rig.put(ROOT, number, &VALUE));
    let mut most = 0;
    for head in FIRST..FIRST + 12_000 {
        let reader = rig.index.reader(ROOT).unwrap();
        assert_eq!(reader.scan(&key(FIRST), &key(u64::MAX)).next().unwrap().unwrap().0, key(head));
        drop(reader);
        rig.put(ROOT, head + length, &VALUE);
        rig.delete(ROOT, head);
        if head % 50 == 0 {
            let route = rig.route(ROOT);
            let buffered: usize =
                route.buffers.iter().map(|changes| changes.iter().filter(|(_, value)| value.is_none()).count()).sum();
            most = most
                .max(buffered + route.arrays.iter().map(|(array, _)| array.counts.tombstones as usize).sum::<usize>());
        }
        if rig.index.buffered().memory_bytes >= CONFIG.buffer_bytes / 2 || head % 4000 == 0 {
            rig.settle();
        }
        while rig.work(Effort::Routine) {}
    }
    most
}

#[test]
fn a_short_queue_leaves_no_trail() {
    assert!(run_queue(10) <= 20);
}

#[test]
fn a_long_queue_leaves_a_bounded_trail() {
    assert!(run_queue(10_000) < 2000);
}
