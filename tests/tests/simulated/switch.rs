//! What a branch's writers do while a merge into it is built, and what holds them up.

use std::cell::{Cell, RefCell};
use std::io;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use stratafs_engine::IndexKind;
use stratafs_engine::device::Device;
use stratafs_fs::{Access, Caller, Content, Filesystem, Handle, MergeOptions, MergeRules, Observer, WriteOptions};
use stratafs_tests::model::{Model, Name, Op, comparable};
use stratafs_tests::sim::{Scale, Setup, Workload, World, observe_tree};

on_both_indexes!(writes_during_a_merge_end_as_if_made_before_it);

const MAIN: Handle = Handle(1);

/// Calls a function each time that a draft has been built and the writers are about to be paused.
struct BeforePause<F>(F);

impl<F: Fn()> Observer for BeforePause<F> {
    fn set_access(&self, access: Access) {
        if access == Access::Read {
            self.0();
        }
    }
}

/// Does random work on the files of one branch, and returns it.
fn work(
    world: &mut World,
    branch: Handle,
    rng: &mut fastrand::Rng,
    count: usize,
    is_wanted: fn(&Op) -> bool,
) -> Vec<Op> {
    let workload = Workload::even(Scale { versions: 4, nodes: 200, write_bytes: 200 << 10, fills: false });
    let mut done = Vec::new();
    while done.len() < count {
        let alone = Model { versions: [(branch, world.model.versions[&branch].clone())].into() };
        let op = workload.draw(rng.u64(..), &alone, u64::MAX);
        if is_wanted(&op) && !op.is_durable() && !op.concerns_all_versions() {
            world.step(&op).unwrap();
            done.push(op);
        }
    }
    done
}

/// A main branch, and a clone of it that has changes.
fn diverged(index: IndexKind, seed: u64) -> (World, Handle) {
    let mut world = World::new(Setup { size_bytes: 256 << 20, ..Setup::plain(index) }).unwrap();
    let rng = &mut fastrand::Rng::with_seed(seed);
    work(&mut world, MAIN, rng, 70, |op| matches!(op, Op::Make { .. }));
    work(&mut world, MAIN, rng, 40, |_| true);
    world.step(&Op::Branch { source: MAIN, name: Name::new("source") }).unwrap();
    let source = world.filesystem.version_named(b"source").unwrap().unwrap().handle;
    work(&mut world, source, rng, 6, |_| true);
    (world, source)
}

fn writes_during_a_merge_end_as_if_made_before_it(index: IndexKind) {
    let seeds = std::env::var("STRATAFS_SWITCH_SEEDS").map_or(16, |count| count.parse().unwrap());
    let (mut carried_count, mut rebuilt_count) = (0, 0);
    for seed in 0..seeds {
        let (world, source) = diverged(index, seed);
        let (filesystem, pauses) = (world.filesystem.clone(), Cell::new(0));
        let (world, ops) = (RefCell::new(world), RefCell::new(Vec::new()));
        let observer = BeforePause(|| {
            if pauses.replace(pauses.get() + 1) == 0 {
                ops.replace(work(&mut world.borrow_mut(), MAIN, &mut fastrand::Rng::with_seed(!seed), 14, |_| true));
            }
        });
        // The two merges run at different times, which renewed mtimes would show.
        let mut options = MergeOptions::default();
        options.keep_times = true;
        let (merge, _) = filesystem.merge_observed(source, MAIN, &options, &MergeRules::default(), &observer).unwrap();

        let (mut twin, _) = diverged(index, seed);
        ops.take().iter().for_each(|op| twin.step(op).unwrap());
        let serial = twin.filesystem.merge(source, MAIN, &options).unwrap();
        assert_eq!(merge.conflicts, serial.conflicts, "seed {seed}");
        let [found, expected] = [&filesystem, &twin.filesystem].map(|it| comparable(&observe_tree(it, MAIN).unwrap()));
        assert_eq!(found.mismatch(&expected), None, "seed {seed}");
        let report = stratafs_fsck::check_engine(filesystem.engine(), &Default::default()).unwrap();
        assert!(report.is_clean(), "seed {seed}: {report}");
        let is_carried = pauses.get() == 1 && merge.conflicts.is_empty();
        *(if is_carried { &mut carried_count } else { &mut rebuilt_count }) += 1;
    }
    assert!(carried_count >= seeds / 8 && rebuilt_count >= seeds / 8, "{carried_count} and {rebuilt_count}");
}

fn put(filesystem: &Filesystem, branch: Handle, name: &str, text: &str) {
    let found = filesystem.lookup(branch.root(), name.as_bytes()).unwrap();
    let make = || filesystem.make(branch.root(), name.as_bytes(), Content::File, 0o644, Caller::default()).unwrap();
    filesystem.write(found.unwrap_or_else(make).node, 0, text.as_bytes(), WriteOptions::default()).unwrap();
}

#[test]
fn a_snapshot_taken_during_a_merge_is_a_base_for_later_merges() {
    let filesystem = &*World::new(Setup::plain(IndexKind::Stratified)).unwrap().filesystem;
    let source = filesystem.branch(MAIN, b"source").unwrap().handle;
    put(filesystem, source, "merged", "1");
    let late = Cell::new(None);
    let observer = BeforePause(|| {
        if late.get().is_none() {
            put(filesystem, MAIN, "temporary", "2");
            late.set(Some(filesystem.branch(MAIN, b"late").unwrap().handle));
        }
    });
    filesystem.merge_observed(source, MAIN, &MergeOptions::default(), &MergeRules::default(), &observer).unwrap();

    let late = late.get().unwrap();
    filesystem.unlink(late.root(), b"temporary").unwrap();
    filesystem.merge(late, MAIN, &MergeOptions::default()).unwrap();
    let exists = |name: &str| filesystem.lookup(MAIN.root(), name.as_bytes()).unwrap().is_some();
    assert_eq!([exists("merged"), exists("temporary")], [true, false]);
}

type Hook = Arc<dyn Fn() + Send + Sync>;

/// Calls a hook before each read by a thread that is named `diff`.
struct Watched {
    device: Arc<dyn Device>,
    hook: Mutex<Option<Hook>>,
}

impl Device for Watched {
    fn size_bytes(&self) -> u64 {
        self.device.size_bytes()
    }

    fn read(&self, requests: &mut [(u64, &mut [u8])]) -> io::Result<()> {
        let hook = self.hook.lock().clone();
        hook.filter(|_| thread::current().name() == Some("diff")).inspect(|hook| hook());
        self.device.read(requests)
    }

    fn write(&self, requests: &[(u64, &[u8])]) -> io::Result<()> {
        self.device.write(requests)
    }

    fn flush(&self) -> io::Result<()> {
        self.device.flush()
    }

    fn discard(&self, offset: u64, length_bytes: u64) -> io::Result<()> {
        self.device.discard(offset, length_bytes)
    }

    fn grow(&self, size_bytes: u64) -> io::Result<()> {
        self.device.grow(size_bytes)
    }

    fn backend(&self) -> String {
        self.device.backend()
    }
}

#[test]
fn a_diff_reads_nothing_while_it_holds_up_writers() {
    const FILE_COUNT: usize = 600;
    let world = World::new(Setup::plain(IndexKind::Stratified)).unwrap();
    let other = world.filesystem.branch(MAIN, b"other").unwrap().handle;
    (0..FILE_COUNT).for_each(|file| put(&world.filesystem, other, &file.to_string(), "text"));
    world.filesystem.engine().checkpoint().unwrap();
    world.filesystem.close().unwrap();

    let device = Arc::new(Watched { device: world.device.clone(), hook: Mutex::default() });
    let filesystem =
        Arc::new(Setup { cache_bytes: 0, ..world.setup }.open(device.clone(), world.clock.clone()).unwrap());
    let (locked, (read, reads)) = (filesystem.clone(), mpsc::channel());
    let lock_both = move || {
        let (filesystem, (done, wait)) = (locked.clone(), mpsc::channel());
        thread::spawn(move || done.send([MAIN, other].map(|it| filesystem.with_version(it, drop).is_ok())));
        assert_eq!(wait.recv_timeout(Duration::from_secs(60)), Ok([true; 2]), "a writer lock is held");
        read.send(()).unwrap();
    };
    [MAIN, other].into_iter().for_each(|branch| filesystem.with_version(branch, drop).unwrap());
    *device.hook.lock() = Some(Arc::new(lock_both));
    let diff = thread::Builder::new().name("diff".into()).spawn(move || filesystem.diff(MAIN, other).unwrap().len());
    assert_eq!(diff.unwrap().join().unwrap(), FILE_COUNT);
    assert!(reads.try_iter().count() > 0);
    device.hook.lock().take();
}
