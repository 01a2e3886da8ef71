//! Feeds malformed images to every decoder, through the whole filesystem.
//!
//! An image with checkpoints and a log is corrupted in a few places, and its checksums are recomputed so that the
//! damage reaches the decoders. It is then read, changed, checked and repaired. Errors and nonsense are allowed. A
//! panic, a hang or unbounded memory is a failure.

use std::sync::Arc;

use fastrand::Rng;
use stratafs_engine::{BLOCK_BYTES, IndexKind, Intent, Version};

use super::perform::perform;
use super::seal::{SUPERBLOCKS, Seals};
use super::{Checked, Scale, Script, Workload, World, catching, fsck, observe_tree, versions};
use crate::device::{Disk, SimDevice};
use crate::model::Op;

const IMAGES_PER_SCRIPT: u64 = 200;
const OPS_PER_IMAGE: usize = 12;

/// Statistics on the malformed images of one script.
#[derive(Debug, Default)]
pub struct Tally {
    /// How many images were tried.
    pub images: u64,
    /// How many checksummed structures the original image has.
    pub structures: usize,
    /// How many opened, and were found faulty by `fsck` for a reason other than a checksum.
    pub malformed: u64,
}

/// The run that makes the original image for a seed.
pub fn script(index: IndexKind, seed: u64) -> Script {
    let mut script = Script::new(index, seed, Scale::SMALL, 150);
    (script.workload, script.setup.buffer_bytes) = (Workload::even(Scale::SMALL), Some(64 << 10));
    script
}

/// Plays a script, and tries many malformed copies of the image that it leaves.
pub fn check(script: &Script) -> Checked<Tally> {
    let mut world = World::new(script.setup.clone())?;
    script.play(&mut world, usize::MAX)?;
    world.step(&Op::Sync)?;
    world.steps.clear();
    let original = world.device.disk();
    let device = SimDevice::new(original.clone());
    let metadata = device.blocks_read_by(|| drop(stratafs_fsck::check(device.clone(), &Default::default())));
    let seals = Seals::find(&original, &metadata, world.filesystem.engine().info().uuid.as_bytes());

    let mut tally = Tally { images: IMAGES_PER_SCRIPT, structures: seals.0.len(), malformed: 0 };
    for number in 0..IMAGES_PER_SCRIPT {
        let rng = &mut Rng::with_seed(script.seed * IMAGES_PER_SCRIPT + number);
        if script.trace {
            println!("image {number}");
        }
        let attempt = || {
            let disk =
                if number % 3 == 0 { corrupt_records(&world, rng)? } else { corrupt_bytes(&original, &seals, rng) };
            Ok(exercise(&world, &script.workload, disk, rng))
        };
        tally.malformed += u64::from(catching(attempt).map_err(|it| it.during(format_args!("image {number}")))?);
    }
    Ok(tally)
}

/// Changes bytes near `at`, either slightly or to an extreme value.
fn mutate(bytes: &mut [u8], at: usize, rng: &mut Rng) {
    let end = bytes.len().min(at + rng.usize(1..10));
    match rng.u8(..8) {
        0 | 1 => bytes[at] ^= 1 << rng.u8(..8),
        2 => bytes[at] = bytes[at].wrapping_add(1),
        3 => bytes[at] = bytes[at].wrapping_sub(1),
        4 => bytes[at] = rng.u8(..4),
        5 => bytes[at..end].fill(0xff),
        6 => bytes[at..end].fill(0),
        _ => bytes.copy_within(at..end, rng.usize(..=bytes.len() - (end - at))),
    }
}

fn corrupt_bytes(original: &Disk, seals: &Seals, rng: &mut Rng) -> Disk {
    let mut disk = original.clone();
    let range = seals.0[rng.usize(1..seals.0.len())].bytes.clone();
    let mut bytes = disk.bytes(range.clone());
    let used_bytes = bytes.iter().rposition(|&byte| byte != 0).map_or(1, |last| last + 1);
    for _ in 0..rng.u8(1..4) {
        // Headers and trailers are favoured, because they are small and decide how the rest is read.
        let edge = rng.usize(..used_bytes.min(48));
        mutate(
            &mut bytes,
            [edge, used_bytes - 1 - edge, rng.usize(..used_bytes), rng.usize(..used_bytes)][rng.usize(..4)],
            rng,
        );
    }
    seals.forge(&mut disk, range.start, &bytes);
    if range.start == SUPERBLOCKS[1] * BLOCK_BYTES as u64 {
        seals.forge(&mut disk, 0, &bytes);
    }
    disk
}

/// Changes, removes or copies records of the filesystem through the engine, whose own structures stay valid.
fn corrupt_records(world: &World, rng: &mut Rng) -> Checked<Disk> {
    let device = SimDevice::new(world.device.disk());
    let filesystem = world.setup.open(device.clone(), world.clock.clone())?;
    let engine = filesystem.engine();
    let leaves = engine.versions().into_iter().filter(|(_, info)| info.held && info.children == 0);
    let version = rng.choice(leaves.map(|(version, _)| version).chain([Version::GLOBAL]).collect::<Vec<_>>());
    let version = version.unwrap_or(Version::GLOBAL);
    let (view, mut records) = (engine.view(version)?, Vec::new());
    let mut cursor = view.prefix(b"");
    while let Some((key, value)) = cursor.next()? {
        records.push((key.to_vec(), value.to_vec()));
    }
    let mut transaction = engine.begin(Intent::Shrink)?;
    for (mut key, mut value) in rng.choose_multiple(records.iter().cloned(), 2) {
        match rng.u8(..8) {
            0 => value.truncate(rng.usize(..=value.len())),
            1 => value.clone_from(&records[rng.usize(..records.len())].1),
            2 => {
                transaction.delete(version, &key)?;
                continue;
            }
            choice => {
                let bytes = if choice == 3 || value.is_empty() { &mut key } else { &mut value };
                let at = rng.usize(..bytes.len());
                mutate(bytes, at, rng);
            }
        }
        transaction.put(version, &key, &value)?;
    }
    transaction.commit()?;
    engine.sync()?;
    Ok(device.disk())
}

/// Returns whether the image opens although `fsck` finds a fault that no checksum shows.
fn exercise(world: &World, workload: &Workload, disk: Disk, rng: &mut Rng) -> bool {
    let device = SimDevice::new(disk.clone());
    let finding = fsck(device.clone()).err().filter(|failure| !format!("{failure:?}").contains("checksum"));
    let opened = world.setup.open(device, world.clock.clone()).map(Arc::new);
    if let Ok(filesystem) = &opened {
        let world = &World { filesystem: filesystem.clone(), ..world.clone() };
        for version in versions(filesystem).unwrap_or_default() {
            let _ = observe_tree(filesystem, version.handle);
        }
        let _ = filesystem.version_tree();
        for _ in 0..OPS_PER_IMAGE {
            let _ = perform(world, &world.draw(workload, rng.u64(..)));
        }
        let _ = (filesystem.engine().reclaim(), filesystem.close());
    }
    let _ = stratafs_fsck::repair(SimDevice::new(disk), &Default::default());
    opened.is_ok() && finding.is_some()
}
