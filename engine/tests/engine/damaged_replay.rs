//! A crash, and then damage to a node of the CoW B-tree that the log has changes for.

use std::sync::Arc;

use stratafs_engine::check::{self, Options, Survey};
use stratafs_engine::device::{AlignedBuf, Device, MemoryDevice};
use stratafs_engine::{Engine, Error, FormatOptions, IndexKind, Intent};

const OPTIONS: Options<'static> = Options {
    memory_bytes: 16 << 20,
    exhaustive: false,
    object_of_key: |_| None,
    features: &[],
    progress: &|_, _, _| {},
};
const MARK: &[u8] = b"only in the leaf that will be lost";

fn survey(device: &Arc<dyn Device>) -> Survey {
    let (engine, mut survey) = check::open(device, &OPTIONS).unwrap();
    check::inspect(&engine, &OPTIONS, &mut survey).unwrap();
    survey
}

#[test]
fn a_repair_replays_all_but_the_keys_of_the_lost_node() {
    let device = Arc::new(MemoryDevice::new(32 << 20));
    let mut format = FormatOptions::default();
    format.index = IndexKind::Cow;
    Engine::format(device.clone(), &format).unwrap();
    let engine = Engine::open(device.clone(), &OPTIONS.open_options(false)).unwrap();
    let mut transaction = engine.begin(Intent::Grow { bytes: 0 }).unwrap();
    let [hurt, sound] = [(); 2].map(|()| transaction.create_version());
    transaction.put(hurt, b"key", MARK).unwrap();
    transaction.commit().unwrap();
    engine.checkpoint().unwrap();
    let mut transaction = engine.begin(Intent::Grow { bytes: 0 }).unwrap();
    [hurt, sound].into_iter().for_each(|version| transaction.put(version, b"key", b"new").unwrap());
    transaction.commit().unwrap();
    engine.sync().unwrap();

    let crashed: Arc<dyn Device> = Arc::new(MemoryDevice::clone(&device));
    for offset in device.written_offsets() {
        let mut block = AlignedBuf::zeroed(1);
        device.read(&mut [(offset, &mut block)]).unwrap();
        if block.windows(MARK.len()).any(|window| window == MARK) {
            crashed.write(&[(offset, &AlignedBuf::zeroed(1))]).unwrap();
        }
    }
    let open = || Engine::open(Arc::clone(&crashed), &OPTIONS.open_options(false));
    assert!(matches!(open(), Err(Error::Damaged(_))));

    check::repair(&crashed, &OPTIONS, &survey(&crashed), &[]).unwrap();
    assert_eq!(survey(&crashed).problems.listed, [""; 0]);
    let engine = open().unwrap();
    let values = [hurt, sound].map(|version| engine.view(version).unwrap().get(b"key").unwrap());
    assert_eq!(values, [None, Some(b"new".to_vec())]);
}
