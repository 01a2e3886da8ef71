//! The contents of small objects in a retired common ancestor.

use std::sync::Arc;

use stratafs_engine::device::MemoryDevice;
use stratafs_engine::{Engine, Error, FormatOptions, Intent, Object, OpenOptions, Result, Version};

const LIMIT_BYTES: usize = 1 << 20;
/// By object: inline, one block, the largest that is kept, and the smallest that is not.
const SIZES: [usize; 4] = [100, 4096, LIMIT_BYTES, LIMIT_BYTES + 1];

fn open(device: &Arc<MemoryDevice>, keep_bases_bytes: usize) -> Engine {
    let mut options = OpenOptions::default();
    (options.keep_bases_bytes, options.background) = (keep_bases_bytes as u64, false);
    Engine::open(device.clone(), &options).unwrap()
}

fn write(engine: &Engine, version: Version, object: usize, bytes: &[u8]) -> Result<()> {
    let mut transaction = engine.begin(Intent::Grow { bytes: bytes.len() as u64 })?;
    transaction.write(version, Object(object as u64), 0, bytes)?;
    transaction.commit()
}

/// A retired base of these objects, and two children that have each overwritten them all.
fn fork(engine: &Engine, sizes: &[usize]) -> Result<(Version, [Version; 2])> {
    let fill = |version, byte| (0..sizes.len()).try_for_each(|n| write(engine, version, n, &vec![byte; sizes[n]]));
    let mut transaction = engine.begin(Intent::Shrink)?;
    let base = transaction.create_version();
    transaction.commit()?;
    fill(base, 1)?;
    let mut transaction = engine.begin(Intent::Shrink)?;
    let children = [transaction.clone_version(base)?, transaction.clone_version(base)?];
    transaction.retire(base);
    transaction.commit()?;
    children.iter().try_for_each(|&child| fill(child, 2))?;
    engine.reclaim().map(|()| (base, children))
}

fn formatted() -> Arc<MemoryDevice> {
    let device = Arc::new(MemoryDevice::new(32 << 20));
    Engine::format(device.clone(), &FormatOptions::default()).unwrap();
    device
}

/// Which objects the base can still give. What it gives must be right.
fn readable(engine: &Engine, base: Version, sizes: &[usize]) -> Vec<bool> {
    let view = engine.view(base).unwrap();
    let read = |(object, &size)| view.read_if_kept(Object(object), 0, size).unwrap();
    (0..)
        .zip(sizes)
        .map(read)
        .map(|data| data.inspect(|data| assert!(data.iter().all(|&b| b == 1))).is_some())
        .collect()
}

#[test]
fn small_objects_outlast_reclaim_and_a_reopen_and_go_with_the_fork() {
    let device = formatted();
    let (base, children) = fork(&open(&device, LIMIT_BYTES), &SIZES).unwrap();
    let engine = open(&device, LIMIT_BYTES);
    engine.reclaim().unwrap();
    assert_eq!(readable(&engine, base, &SIZES), [true, true, true, false]);
    assert_eq!(engine.stats().kept_base_bytes, (4096 + LIMIT_BYTES) as u64);

    let mut transaction = engine.begin(Intent::Retire).unwrap();
    transaction.retire(children[0]);
    transaction.commit().unwrap();
    engine.reclaim().unwrap();
    assert_eq!((engine.version(base), engine.stats().kept_base_bytes), (None, 0));
}

#[test]
fn by_default_only_inline_contents_stay() {
    let engine = open(&formatted(), 0);
    let (base, _) = fork(&engine, &SIZES).unwrap();
    assert_eq!(readable(&engine, base, &SIZES), [true, false, false, false]);
}

#[test]
fn many_objects_are_kept_until_a_write_would_be_refused() {
    let (engine, sizes) = (open(&formatted(), LIMIT_BYTES), [8192; 600]);
    let (base, children) = fork(&engine, &sizes).unwrap();
    assert_eq!(readable(&engine, base, &sizes), [true; 600]);
    let refused = (600..).find_map(|object| write(&engine, children[0], object, &[3; 128 << 10]).err());
    assert!(matches!(refused, Some(Error::NoSpace)));
    assert_eq!((readable(&engine, base, &sizes), engine.stats().kept_base_bytes), (vec![false; 600], 0));
}

#[test]
fn dedup_frees_what_the_children_have_replaced_by_the_same_bytes_and_no_more() {
    let (engine, sizes) = (open(&formatted(), LIMIT_BYTES), [8192; 2]);
    let (base, children) = fork(&engine, &sizes).unwrap();
    children.iter().try_for_each(|&child| write(&engine, child, 0, &[1; 8192])).unwrap();
    engine.reclaim().unwrap();
    assert_eq!(readable(&engine, base, &sizes), [true, true]);
    engine.reclaim_after_dedup().unwrap();
    assert_eq!((readable(&engine, base, &sizes), engine.stats().kept_base_bytes), (vec![false, true], 8192));
}
