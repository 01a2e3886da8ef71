//! Power cuts and damage on an encrypted image.

use std::collections::BTreeSet;
use std::sync::Arc;

use fastrand::Rng;
use stratafs_engine::IndexKind;
use stratafs_engine::device::{Guard, Passphrase, ProbedImage};
use stratafs_tests::device::{Disk, SimDevice};
use stratafs_tests::model::Op;
use stratafs_tests::sim::{Checked, Script, Setup, World, crash, expect_none, observe};

on_both_indexes!(
    a_thousand_crash_states_each_hold_a_prefix_with_all_that_was_synced,
    zeroing_the_first_mebibyte_loses_nothing,
    a_changed_bit_never_gives_wrong_contents,
);

fn script(index: IndexKind, seed: u64) -> Script {
    let mut script = crash::script(index, seed);
    script.setup.encrypted = true;
    script
}

/// An image with some history, whose last changes are only in the log.
fn used_world(index: IndexKind) -> World {
    let script = script(index, 0);
    let mut world = World::new(script.setup.clone()).unwrap();
    script.play(&mut world, usize::MAX).unwrap();
    world.step(&Op::Sync).unwrap();
    world
}

fn expect_contents(world: &World, disk: Disk) -> Checked {
    let filesystem = world.setup.open(SimDevice::new(disk), Arc::default())?;
    expect_none(observe(&filesystem)?.mismatch(&world.model.without_orphans()))
}

fn a_thousand_crash_states_each_hold_a_prefix_with_all_that_was_synced(index: IndexKind) {
    let (mut states, mut seed) = (0, 0);
    while states < 1000 {
        let replay = format!("simulate crash --encrypt --replay --index {index} --seed {seed}");
        states += crash::check(&script(index, seed)).map_err(|failure| failure.during(replay)).unwrap();
        seed += 1;
    }
}

fn zeroing_the_first_mebibyte_loses_nothing(index: IndexKind) {
    let world = used_world(index);
    let mut disk = world.device.disk();
    disk.zero(0..256);
    expect_contents(&world, disk).unwrap();
}

/// XTS does not authenticate, but a changed bit scrambles 16 bytes, and the checksums inside the encryption see that.
fn a_changed_bit_never_gives_wrong_contents(index: IndexKind) {
    let world = used_world(index);
    world.filesystem.close().unwrap();
    let (whole, mut rng) = (world.device.disk(), Rng::with_seed(1));
    let device = SimDevice::new(whole.clone());
    let read = device.blocks_read_by(|| drop(observe(&world.setup.open_read_only(device.clone()).unwrap())));
    assert!(read.len() > 4);
    for number in read {
        let mut disk = whole.clone();
        disk.flip_bit(number, rng.usize(..8 * 4096));
        if let Err(failure) = expect_contents(&world, disk) {
            assert!(failure.errno.is_some(), "block {number}: {failure:?}");
        }
    }
}

#[test]
fn a_power_cut_while_a_passphrase_is_changed_leaves_one_that_works() {
    let world = used_world(IndexKind::default());
    let device = SimDevice::new(world.device.disk());
    let passphrases = [Setup::passphrase(), Passphrase::new(b"new").unwrap().with_least_cost()];
    let unlock = |device: &Arc<SimDevice>, passphrase: &Passphrase| {
        let mut probed = ProbedImage::new(device.clone()).unwrap();
        probed.unlock(passphrase).ok().map(|_| probed)
    };
    unlock(&device, &passphrases[0]).unwrap().add_passphrase(&passphrases[1], &|_, _| {}).unwrap();
    let added_at = device.position();
    unlock(&device, &passphrases[1]).unwrap().remove_passphrase(0, &|_, _| {}).unwrap();

    let (history, mut rng, mut seen) = (device.history(), Rng::with_seed(1), BTreeSet::new());
    let mut moment = history.start();
    for position in 0..=history.events.len() {
        moment.advance_to(position, &mut rng);
        for _ in 0..if moment.is_flushed() { 1 } else { 20 } {
            let device = SimDevice::new(moment.cut(&mut rng));
            let [old, new] = passphrases.each_ref().map(|passphrase| unlock(&device, passphrase));
            assert!(old.is_some() || position > added_at, "the old one is lost too early");
            assert!(new.is_some() || position < added_at, "the new one is not durable");
            assert!(old.is_none() || position < history.events.len(), "the removal is not durable");
            seen.insert((old.is_some(), new.is_some()));
            let image = old.or(new).unwrap().open(Guard::Hold, &|_, _| {}).unwrap();
            let filesystem = Setup::plain(IndexKind::default()).open_read_only(image.device()).unwrap();
            expect_none(observe(&filesystem).unwrap().mismatch(&world.model.without_orphans())).unwrap();
        }
    }
    assert_eq!(seen.len(), 3);
}
