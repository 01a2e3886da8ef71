//! An engine that does without its log.

use std::sync::Arc;

use stratafs_engine::device::MemoryDevice;
use stratafs_engine::{Engine, FormatOptions, Intent, Object, OpenOptions};

#[test]
fn a_sync_is_durable_without_the_log() {
    let device = Arc::new(MemoryDevice::new(32 << 20));
    Engine::format(device.clone(), &FormatOptions::default()).unwrap();
    let mut options = OpenOptions::default();
    (options.unlogged, options.background) = (true, false);
    let engine = Engine::open(device.clone(), &options).unwrap();
    let mut transaction = engine.begin(Intent::Grow { bytes: 0 }).unwrap();
    let version = transaction.create_version();
    transaction.commit().unwrap();
    let mut transaction = engine.begin(Intent::Grow { bytes: 9000 }).unwrap();
    transaction.write(version, Object(1), 0, &[7; 9000]).unwrap();
    transaction.commit().unwrap();
    engine.sync().unwrap();

    let crashed = Engine::open(Arc::new(MemoryDevice::clone(&device)), &OpenOptions::default()).unwrap();
    assert_eq!(crashed.view(version).unwrap().read(Object(1), 0, 9000).unwrap()[..], [7; 9000]);
}
