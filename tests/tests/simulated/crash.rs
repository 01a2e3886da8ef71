//! Power cuts, and proof that the simulator notices the faults that it is there to find.

use std::sync::Arc;

use fastrand::Rng;
use stratafs_engine::{BLOCK_BYTES, IndexKind};
use stratafs_tests::device::{Event, SimDevice};
use stratafs_tests::sim::crash::{self, Recording};
use stratafs_tests::sim::{Setup, World};

on_both_indexes!(
    five_thousand_crash_states_each_hold_a_prefix_with_all_that_was_synced,
    rare_histories_match_the_model,
    a_missing_flush_of_the_log_is_caught,
    a_missing_flush_before_the_superblock_is_caught,
    a_block_reused_before_its_release_is_durable_is_caught,
);

fn five_thousand_crash_states_each_hold_a_prefix_with_all_that_was_synced(index: IndexKind) {
    let (mut states, mut seed) = (0, 0);
    while states < 5000 {
        let outcome = crash::check(&crash::script(index, seed));
        states +=
            outcome.map_err(|it| it.during(format!("simulate crash --replay --index {index} --seed {seed}"))).unwrap();
        seed += 1;
    }
}

/// In 378, a snapshot of a branch with an orphan is merged back. In 2619, reclaim runs while a merge is being recorded.
fn rare_histories_match_the_model(index: IndexKind) {
    for seed in [378, 2619] {
        let script = crash::script(index, seed);
        script.play(&mut World::new(script.setup.clone()).unwrap(), usize::MAX).unwrap();
    }
}

fn assert_caught(index: IndexKind, sabotage: fn(&mut Recording)) {
    let mut scripts = (0..10).map(|seed| crash::script(index, seed));
    let script = scripts.find(|script| crash::check_with(script, sabotage).is_err()).expect("it went unnoticed");
    crash::check(&script).expect("the run fails without sabotage too");
}

fn is_superblock(event: Option<&Event>) -> bool {
    matches!(event, Some(Event::Write { start: 0 | 4096, .. }))
}

/// The positions of the flushes that `wanted` picks by whether a superblock comes before and after, last first.
fn flushes(recording: &Recording, wanted: (bool, bool)) -> Vec<usize> {
    let events = recording.events();
    let neighbours = |at: usize| (is_superblock(events.get(at - 1)), is_superblock(events.get(at + 1)));
    (1..events.len()).rev().filter(|&at| matches!(events[at], Event::Flush) && neighbours(at) == wanted).collect()
}

fn a_missing_flush_of_the_log_is_caught(index: IndexKind) {
    assert_caught(index, |recording| {
        flushes(recording, (false, false)).into_iter().for_each(|at| recording.replace(at, vec![]))
    });
}

fn a_missing_flush_before_the_superblock_is_caught(index: IndexKind) {
    assert_caught(index, |recording| {
        flushes(recording, (false, true)).into_iter().for_each(|at| recording.replace(at, vec![]))
    });
}

/// What is discarded after a checkpoint is free. Here one block of each such range is overwritten just before it.
fn a_block_reused_before_its_release_is_durable_is_caught(index: IndexKind) {
    assert_caught(index, |recording| {
        for at in flushes(recording, (false, true)) {
            let after = recording.events()[at..].iter().skip(5).map_while(|event| match event {
                Event::Discard(range) => {
                    Some(Event::Write { start: range.start, blocks: vec![Arc::new([7; BLOCK_BYTES])] })
                }
                _ => None,
            });
            recording.replace(at, after.chain([Event::Flush]).collect());
        }
    });
}

/// A kill can leave one superblock unflushed. If recovery then wrote the other, one cut could tear them both.
#[test]
fn a_cut_during_recovery_from_a_kill_leaves_a_whole_superblock() {
    let world = World::new(Setup::plain(IndexKind::default())).unwrap();
    let (first, rng) = (world.device.history(), &mut Rng::with_seed(0));
    let mut killed = first.start();
    for position in 0..first.events.len() {
        killed.advance_to(position, rng);
        let device = SimDevice::resume(killed.kill());
        world.setup.open(device.clone(), Arc::default()).unwrap().engine().fail("the test has seen enough");
        let second = device.history();
        let mut moment = second.start();
        for position in 0..second.events.len() {
            moment.advance_to(position, rng);
            for _ in 0..if moment.is_flushed() { 1 } else { 100 } {
                world.setup.open_read_only(SimDevice::new(moment.cut(rng))).unwrap();
            }
        }
    }
}
