//! The cache of data, by the bytes that reads ask of the device.

use std::sync::Arc;

use stratafs_engine::device::MemoryDevice;
use stratafs_engine::{Compression, Engine, FormatOptions, Intent, Object, OpenOptions, Version};

const CACHE_BYTES: usize = 8 << 20;
const OBJECT_BYTES: usize = 200_000;

fn contents(object: u64) -> Vec<u8> {
    (0..OBJECT_BYTES as u64).map(|offset| (object + offset / 1000) as u8).collect()
}

/// A freshly opened image with 200 objects, five times its cache, and two clones that have them all.
fn cold_clones(compression: Compression) -> (Engine, [Version; 2]) {
    let (device, mut options) = (Arc::new(MemoryDevice::new(128 << 20)), OpenOptions::default());
    (options.cache_bytes, options.background, options.compression) = (CACHE_BYTES, false, Some(compression));
    Engine::format(device.clone(), &FormatOptions::default()).unwrap();
    let engine = Engine::open(device.clone(), &options).unwrap();
    let mut transaction = engine.begin(Intent::Shrink).unwrap();
    let origin = transaction.create_version();
    transaction.commit().unwrap();
    let mut transaction = engine.begin(Intent::Grow { bytes: 48 << 20 }).unwrap();
    (0..200).for_each(|object| _ = transaction.write(origin, Object(object), 0, &contents(object)).unwrap());
    let clones = [(); 2].map(|()| transaction.clone_version(origin).unwrap());
    transaction.commit().unwrap();
    drop(engine);
    (Engine::open(device, &options).unwrap(), clones)
}

/// Reads objects, checks them, and returns the bytes that the device gave for that.
fn device_bytes(engine: &Engine, version: Version, objects: std::ops::Range<u64>) -> u64 {
    let (before, view) = (engine.stats().io.read_bytes, engine.view(version).unwrap());
    for object in objects {
        view.prefetch(Object(object), 0..OBJECT_BYTES as u64);
        assert!(*view.read(Object(object), 0, OBJECT_BYTES).unwrap() == contents(object));
    }
    engine.stats().io.read_bytes - before
}

#[test]
fn a_clone_reads_from_memory_what_another_has_read_even_after_a_scan() {
    for &compression in Compression::ALL {
        let (engine, [first, second]) = cold_clones(compression);
        assert!(device_bytes(&engine, first, 0..10) > 0);
        assert_eq!(device_bytes(&engine, second, 0..10), 0);
        device_bytes(&engine, first, 10..200);
        assert_eq!(device_bytes(&engine, second, 0..10), 0, "the scan displaced what was in use");
        assert!(engine.stats().index.cached_bytes <= CACHE_BYTES as u64);
    }
}

#[test]
fn a_block_that_is_used_again_never_gives_its_old_contents() {
    let (engine, [version, _]) = cold_clones(Compression::None);
    for round in 0..20 {
        let mut transaction = engine.begin(Intent::Grow { bytes: 8192 }).unwrap();
        transaction.write(version, Object(999), 0, &[round; 8192]).unwrap();
        transaction.commit().unwrap();
        engine.reclaim().unwrap();
        assert_eq!(engine.view(version).unwrap().read(Object(999), 0, 8192).unwrap()[..], [round; 8192]);
    }
}
