//! Many threads at once, beside the engine's own, and power cuts in what they wrote.
//!
//! Some threads each run the model test on versions of their own. Others append numbered records to files of the main
//! branch and rename them, while one more takes, reads and deletes snapshots of it, and runs dedup.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use fastrand::Rng;
use parking_lot::Mutex;
use stratafs_engine::IndexKind;
use stratafs_fs::{Caller, Content, Filesystem, Handle, Rename, WriteOptions};
use stratafs_tests::model::{Model, Name, Op, Pattern, ROOT};
use stratafs_tests::sim::{Scale, Setup, Workload, World, expect_none, fsck, observe, observe_tree, within_patience};

const APPENDERS: usize = 2;
const RECORDS: u64 = 300;
const RECORD_BYTES: usize = 3000;

on_both_indexes!(concurrent_work_neither_deadlocks_nor_loses_anything);

fn concurrent_work_neither_deadlocks_nor_loses_anything(index: IndexKind) {
    within_patience(move || (0..2).for_each(|seed| stress(index, seed)));
}

#[derive(Default)]
struct Appender {
    returned: AtomicU64,
    /// Lengths of the device's history, each with the number of records that were synced by then.
    synced: Mutex<Vec<(usize, u64)>>,
}

fn stress(index: IndexKind, seed: u64) {
    let setup = Setup { background: true, size_bytes: 256 << 20, ..Setup::random(index, &mut Rng::with_seed(seed)) };
    let world = &World { tick_seconds: 0, ..World::new(Setup { buffer_bytes: Some(32 << 10), ..setup }).unwrap() };
    let main = *world.model.versions.keys().next().unwrap();
    let private = [0, 1].map(|number| private_world(world, main, number));
    let (appenders, stop) = (<[Appender; APPENDERS]>::default(), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| watch(&world.filesystem, main, &appenders, &stop));
        let mut workers = Vec::new();
        for (number, appender) in appenders.iter().enumerate() {
            workers.push(scope.spawn(move || append(world, main, number, appender)));
        }
        for (number, world) in (0..).zip(private) {
            workers.push(scope.spawn(move || play(world, number, seed)));
        }
        let outcomes: Vec<_> = workers.into_iter().map(|worker| worker.join()).collect();
        stop.store(true, SeqCst);
        assert!(outcomes.iter().all(Result::is_ok));
    });
    assert_records(&world.filesystem, main, [RECORDS; APPENDERS]);
    world.filesystem.close().unwrap();
    fsck(world.device.clone()).unwrap();

    let (history, mut rng) = (world.device.history(), Rng::with_seed(seed));
    let mut moment = history.start();
    for position in (1..=15).map(|part| history.events.len() * part / 15) {
        moment.advance_to(position, &mut rng);
        let setup = Setup { background: false, ..world.setup.clone() };
        let device = setup.device(moment.cut(&mut rng).into());
        fsck(device.clone()).unwrap();
        let filesystem = setup.open(device, world.clock.clone()).unwrap();
        observe(&filesystem).unwrap();
        let synced = |it: &Appender| it.synced.lock().iter().rfind(|(at, _)| *at <= position).map_or(0, |it| it.1);
        assert_records(&filesystem, main, appenders.each_ref().map(synced));
    }
}

/// A world whose model knows of one new branch only.
fn private_world(world: &World, main: Handle, number: u64) -> World {
    let mut world = world.clone();
    world.step(&Op::Branch { source: main, name: Name::new(format!("private {number}")) }).unwrap();
    world.model = Model { versions: world.model.versions.split_off(&Handle(main.0 + 1)) };
    world
}

fn play(mut world: World, number: u64, seed: u64) {
    let mut rng = Rng::with_seed(seed * 10 + number);
    let workload = Workload::even(Scale { versions: 6, nodes: 20, write_bytes: 100 << 10, fills: false });
    for step in 1..=600 {
        let mut op = world.draw(&workload, rng.u64(..));
        match &mut op {
            Op::Snapshot { name, .. }
            | Op::Branch { name, .. }
            | Op::RoundTrip { name, .. }
            | Op::RenameVersion { name, .. }
            | Op::Rollback { keep: Some(name), .. } => {
                *name = Name::new(format!("{number} {step}"));
            }
            op if op.concerns_all_versions() => continue,
            _ => {}
        }
        world.step(&op).unwrap();
        for (&handle, version) in world.model.versions.iter().filter(|_| step % 100 == 0) {
            let found = observe_tree(&world.filesystem, handle).unwrap();
            expect_none(found.mismatch(&version.tree.without_orphans())).unwrap();
        }
    }
}

fn record(number: u64) -> Vec<u8> {
    Pattern { seed: number, length: RECORD_BYTES }.bytes()
}

fn name(appender: usize, records: u64) -> Vec<u8> {
    format!("{appender} has {records}").into_bytes()
}

fn append(world: &World, main: Handle, number: usize, appender: &Appender) {
    let (filesystem, root) = (&world.filesystem, main.root());
    let file = filesystem.make(root, &name(number, 0), Content::File, 0o644, Caller::default()).unwrap().node;
    for count in 0..RECORDS {
        filesystem.write(file, count * RECORD_BYTES as u64, &record(count), WriteOptions::default()).unwrap();
        filesystem.rename(root, &name(number, count), root, &name(number, count + 1), Rename::NoReplace).unwrap();
        appender.returned.store(count + 1, SeqCst);
        if count % 5 == 0 {
            filesystem.sync().unwrap();
            appender.synced.lock().push((world.device.position(), count + 1));
        }
        let earlier = filesystem.read(file, count / 2 * RECORD_BYTES as u64, RECORD_BYTES).unwrap();
        assert!(earlier[..] == record(count / 2));
    }
}

fn watch(filesystem: &Filesystem, main: Handle, appenders: &[Appender; APPENDERS], stop: &AtomicBool) {
    let mut kept = Vec::new();
    for round in (0..200).take_while(|_| !stop.load(SeqCst)) {
        let returned = appenders.each_ref().map(|appender| appender.returned.load(SeqCst));
        kept.push((filesystem.snapshot(main, None).unwrap().handle, returned));
        if kept.len() > 3 {
            let (snapshot, returned) = kept.remove(round % 3);
            assert_records(filesystem, snapshot, returned);
            filesystem.diff(snapshot, main).unwrap();
            filesystem.delete_version(snapshot).unwrap();
        }
        if round % 8 == 0 {
            filesystem.dedup(&|_, _| true).unwrap();
        }
    }
}

/// Each appender's file has one name, and a prefix of its records that is at least as long as it must be.
fn assert_records(filesystem: &Filesystem, version: Handle, at_least: [u64; APPENDERS]) {
    let tree = observe_tree(filesystem, version).unwrap();
    for (number, at_least) in at_least.into_iter().enumerate() {
        let mut files = tree.0[&ROOT].entries.iter().filter(|(name, _)| name.0[0] == b'0' + number as u8);
        let Some((found_name, inode)) = files.next() else {
            assert_eq!(at_least, 0);
            continue;
        };
        let bytes = tree.0[inode].contents.read(0..u64::MAX);
        let count = (bytes.len() / RECORD_BYTES) as u64;
        assert!(files.next().is_none() && bytes == (0..count).flat_map(record).collect::<Vec<_>>());
        let renamed = (count.saturating_sub(1)..=count).find(|&count| *found_name.0 == name(number, count));
        assert!(renamed >= Some(at_least), "{found_name:?} holds {count} records, and {at_least} had returned");
    }
}
