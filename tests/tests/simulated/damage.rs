//! Flips bits, zeroes blocks and puts stale or foreign blocks in their place, in every structure of an image.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fastrand::Rng;
use libc::EIO;
use stratafs_engine::{BLOCK_BYTES, Compression, IndexKind};
use stratafs_fs::{Caller, Content, Filesystem, Kind, NodeId, VersionKind};
use stratafs_tests::device::{Block, Disk, Event, SimDevice};
use stratafs_tests::model::{Model, Name, Node, Op};
use stratafs_tests::sim::seal::SUPERBLOCKS;
use stratafs_tests::sim::{
    Checked, Failure, Scale, Script, Setup, Workload, World, catching, crash, expect_none, fsck, observe, observe_node,
    versions, with_data,
};

on_both_indexes!(
    one_bad_block_never_gives_wrong_bytes_and_stratified_metadata_heals,
    many_bad_blocks_never_bring_an_older_value_back,
    zeroing_the_first_mebibyte_loses_nothing,
    a_bad_block_of_the_log_never_passes_for_its_end,
);

/// An image whose keys have been overwritten many times, in several versions.
struct Victim {
    world: World,
    disk: Disk,
    metadata: Vec<u64>,
    data: Vec<u64>,
}

impl Victim {
    fn new(index: IndexKind, compression: Compression) -> Self {
        let scale = Scale { versions: 5, nodes: 30, write_bytes: 20 << 10, fills: false };
        let mut script = Script::new(index, 1, scale, 500);
        script.workload = Workload::even(scale);
        (script.setup.compression, script.setup.buffer_bytes) = (compression, Some(16 << 10));
        let mut world = World::new(script.setup.clone()).unwrap();
        script.play(&mut world, usize::MAX).unwrap();
        world.step(&Op::Reopen).unwrap();
        world.filesystem.close().unwrap();

        let disk = world.device.disk();
        let device = SimDevice::new(disk.clone());
        let metadata =
            device.blocks_read_by(|| drop(stratafs_fsck::check(device.clone(), &Default::default()).unwrap()));
        let all = device.blocks_read_by(|| fsck(device.clone()).unwrap());
        let data: Vec<_> = all.difference(&metadata).copied().collect();
        assert!(metadata.len() > 10 && data.len() > 10);
        Self { world, disk, metadata: metadata.into_iter().collect(), data }
    }

    /// Every way to spoil a block: a flipped bit, zeros, what it held before, and what another block holds.
    fn spoilings(&self, number: u64, rng: &mut Rng) -> Vec<(&'static str, Block)> {
        let good = *self.disk.block(number);
        let mut flipped = good;
        let used_bytes = good.iter().rposition(|&byte| byte != 0).map_or(BLOCK_BYTES, |last| last + 1);
        flipped[rng.usize(..used_bytes)] ^= 1 << rng.u8(..8);
        let history = self.world.device.history();
        let mut earlier = history.events.iter().rev().filter_map(|event| match event {
            Event::Write { start, blocks } => blocks.get(number.checked_sub(*start)? as usize).map(|block| **block),
            _ => None,
        });
        let foreign = *self.disk.block(self.metadata[rng.usize(..self.metadata.len())]);
        let mut all = vec![("flipped", flipped), ("zeroed", [0; BLOCK_BYTES]), ("foreign", foreign)];
        all.extend(earlier.find(|block| *block != good).map(|block| ("stale", block)));
        all.retain(|(_, block)| *block != good);
        all
    }

    /// Opens a damaged disk. `None` if that gives `EIO`.
    fn open(&self, device: Arc<SimDevice>) -> Checked<Option<Filesystem>> {
        unless_unreadable(self.world.setup.open(device, self.world.clock.clone()).map_err(Failure::from))
    }
}

/// Repairs an image, after which a second run must find nothing.
fn repair(device: Arc<SimDevice>) -> Checked<stratafs_fsck::Report> {
    let report = stratafs_fsck::repair(device.clone(), &with_data())?;
    fsck(device).map_err(|failure| failure.during("after repair")).map(|()| report)
}

fn unless_unreadable<T>(outcome: Checked<T>) -> Checked<Option<T>> {
    outcome.map(Some).or_else(|failure| if failure.errno == Some(EIO) { Ok(None) } else { Err(failure) })
}

/// Reads each node of the model on its own. Fails at a wrong answer, and returns the nodes that give `EIO`.
fn audit(filesystem: &Filesystem, model: &Model) -> Checked<Vec<NodeId>> {
    let mut unreadable = Vec::new();
    if let Ok(listed) = versions(filesystem) {
        let names: BTreeMap<_, _> = listed.into_iter().map(|it| (it.handle, Name::new(it.name))).collect();
        let expected = model.versions.iter().map(|(&handle, version)| (handle, version.name.clone())).collect();
        expect_none((names != expected).then(|| format!("the versions are {names:?}")))?;
    }
    for (&handle, version) in &model.versions {
        for (&inode, expected) in &version.tree.0 {
            let node = NodeId::new(handle, inode);
            if unless_unreadable(audit_node(filesystem, node, expected))?.is_none() {
                unreadable.push(node);
            }
        }
    }
    Ok(unreadable)
}

fn audit_node(filesystem: &Filesystem, node: NodeId, expected: &Node) -> Checked {
    let mut found = observe_node(filesystem, &filesystem.attributes(node)?)?;
    if found.is_directory() {
        filesystem
            .read_folder(node, 2, |entry| found.entries.insert(Name::new(entry.name), entry.node.inode()).is_none())?;
        // Short names come and go all the time, so each has an older value that must not show.
        for name in expected.entries.keys().cloned().chain(["a", "b", "c", "d"].map(Name::new)) {
            let inode = filesystem.lookup(node, &name.0)?.map(|found| found.node.inode());
            expect_none((inode.as_ref() != expected.entries.get(&name)).then(|| format!("{name:?} is {inode:?}")))?;
        }
    }
    expect_none((found != *expected).then(|| format!("{node:?} is {found:?}, not {expected:?}")))
}

fn one_bad_block_never_gives_wrong_bytes_and_stratified_metadata_heals(index: IndexKind) {
    let mut rng = Rng::with_seed(1);
    for compression in [Compression::None, Compression::Lz4] {
        let victim = Victim::new(index, compression);
        let metadata = if compression == Compression::None { &victim.metadata[..] } else { &[] };
        for number in metadata.iter().copied().chain(rng.choose_multiple(victim.data.iter().copied(), 10)) {
            for (how, block) in victim.spoilings(number, &mut rng) {
                let outcome = catching(|| check_one_bad_block(&victim, number, block));
                outcome.map_err(|it| it.during(format!("block {number} {how}, with {compression}"))).unwrap();
            }
        }
    }
}

fn check_one_bad_block(victim: &Victim, number: u64, block: Block) -> Checked {
    let (model, setup) = (&victim.world.model, &victim.world.setup);
    let mut disk = victim.disk.clone();
    disk.put(number, Arc::new(block));
    let is_data = victim.data.contains(&number);
    let must_heal = !is_data && setup.index == IndexKind::Stratified;
    let report = stratafs_fsck::check(SimDevice::new(disk.clone()), &with_data())?;
    // A power cut can tear a superblock too, so that is only noted.
    let is_reported = !report.is_clean() || SUPERBLOCKS.contains(&number) && !report.notes.is_empty();
    expect_none((!is_reported).then(|| "fsck reports nothing".into()))?;
    let device = SimDevice::new(disk.clone());
    let report = repair(device.clone())?;
    expect_none((must_heal && !report.lost.is_empty()).then(|| format!("repair lost something: {report}")))?;
    let repaired = observe(&setup.open(device, victim.world.clock.clone())?)?;
    expect_none(repaired.mismatch(model).filter(|_| must_heal))?;
    let Some(filesystem) = victim.open(SimDevice::new(disk))? else {
        return expect_none((is_data || must_heal).then(|| "the image does not open".into()));
    };
    let unreadable = audit(&filesystem, model)?;
    let is_innocent = |&&node: &&NodeId| {
        let node = model.node(node).unwrap();
        let mut pages = node.contents.stored_ranges(0..u64::MAX).map(|range| node.contents.read(range));
        // The model stores no page of zeros, but a file that was given one has a block for it.
        let stored_bytes: u64 = node.contents.stored_ranges(0..u64::MAX).map(|range| range.end - range.start).sum();
        let may_hold_zeros =
            *victim.disk.block(number) == [0; BLOCK_BYTES] && stored_bytes < node.contents.size_bytes();
        let may_hold_it = setup.compression != Compression::None
            || may_hold_zeros
            || pages.any(|it| victim.disk.block(number).starts_with(&it));
        must_heal || is_data && !(node.kind == Kind::File && may_hold_it)
    };
    expect_none(unreadable.iter().find(is_innocent).map(|node| format!("{node:?} cannot be read")))
}

/// More is lost than parity can heal. Merges then move what is left, and must keep the loss known.
fn many_bad_blocks_never_bring_an_older_value_back(index: IndexKind) {
    let victim = Victim::new(index, Compression::None);
    let mut losses = 0;
    for seed in 0..40 {
        let mut rng = Rng::with_seed(seed);
        let mut disk = victim.disk.clone();
        let first = victim.metadata[rng.usize(2..victim.metadata.len())];
        disk.zero(first..first + rng.u64(2..6));
        let outcome = catching(|| churn_and_audit(&victim, SimDevice::new(disk)));
        losses += outcome.map_err(|it| it.during(format!("seed {seed}"))).unwrap();
    }
    assert!(losses > 0, "all damage was healed, so nothing was tested");
}

/// Returns how many nodes are unreadable in the end.
fn churn_and_audit(victim: &Victim, device: Arc<SimDevice>) -> Checked<usize> {
    let model = &victim.world.model;
    let Some(filesystem) = victim.open(device.clone())? else { return Ok(0) };
    audit(&filesystem, model)?;
    // Orphans add many records, and leave the model as it is.
    let (branch, _) = model.versions.iter().find(|(_, version)| version.kind == VersionKind::Branch).unwrap();
    for _ in 0..200 {
        let _ = filesystem.make_unnamed(branch.root(), 0, Caller::default());
        let _ = filesystem.engine().maintain();
    }
    let _ = (filesystem.engine().reclaim(), filesystem.close());
    drop(filesystem);
    let unreadable = victim.open(device.clone())?.map_or(Ok(Vec::new()), |filesystem| audit(&filesystem, model))?;
    repair(device.clone())?;
    observe(&victim.world.setup.open(device, victim.world.clock.clone())?)?;
    Ok(unreadable.len())
}

fn zeroing_the_first_mebibyte_loses_nothing(index: IndexKind) {
    let script = Script::new(index, 2, Scale::SMALL, 100);
    let mut world = World::new(script.setup.clone()).unwrap();
    script.play(&mut world, usize::MAX).unwrap();
    world.step(&Op::Sync).unwrap();
    let mut disk = world.device.disk();
    disk.zero(0..(1 << 20) / BLOCK_BYTES as u64);
    let device = SimDevice::new(disk);
    let filesystem = script.setup.open(device.clone(), world.clock.clone()).unwrap();
    expect_none(observe(&filesystem).unwrap().mismatch(&world.model.without_orphans())).unwrap();
    assert!(filesystem.engine().stats().errors.healed > 0);
    filesystem.close().unwrap();
    fsck(device).unwrap();
}

/// Only the last group, which no later record vouches for, can be taken for a write that a power cut tore.
fn a_bad_block_of_the_log_never_passes_for_its_end(index: IndexKind) {
    let mut world = World::new(Setup::plain(index)).unwrap();
    let root = world.model.versions.keys().next().unwrap().root();
    let (start, mut expected) = (world.device.position(), Vec::new());
    for number in 0..8 {
        let target = [b'x'; 4000];
        world.filesystem.make(root, &[b'a' + number], Content::Symlink(&target), 0o777, Caller::default()).unwrap();
        world.filesystem.sync().unwrap();
        world.model = observe(&world.filesystem).unwrap();
        world.step(&Op::Sync).unwrap();
        expected = world.steps[world.steps.len() - 2..].to_vec();
    }
    let written = world.device.history().events.split_off(start).into_iter().flat_map(|event| match event {
        Event::Write { start, blocks } => start..start + blocks.len() as u64,
        _ => 0..0,
    });
    for number in written.collect::<BTreeSet<_>>() {
        let mut disk = world.device.disk();
        disk.flip_bit(number, 800);
        let opened = world.setup.open(SimDevice::new(disk), world.clock.clone()).map_err(Failure::from);
        if let Some(filesystem) = unless_unreadable(opened).unwrap() {
            let found = crash::find_prefix(&observe(&filesystem).unwrap(), &expected);
            found.map_err(|it| it.during(format!("block {number}"))).unwrap();
        }
    }
}

#[test]
fn a_bad_spot_of_the_device_does_not_take_both_copies_of_a_page() {
    const SPOT_BLOCKS: u64 = 32;
    let disk = Setup::plain(IndexKind::default()).format().unwrap();
    let mut copies = BTreeMap::<&Block, Vec<u64>>::new();
    let device = SimDevice::new(disk.clone());
    for number in device.blocks_read_by(|| fsck(device.clone()).unwrap()) {
        copies.entry(disk.block(number)).or_default().push(number);
    }
    let pairs: Vec<_> = copies.values().filter(|numbers| numbers.len() == 2).collect();
    assert!(pairs.len() >= 3 && pairs.iter().all(|pair| pair[1] - pair[0] >= SPOT_BLOCKS), "{pairs:?}");
}
