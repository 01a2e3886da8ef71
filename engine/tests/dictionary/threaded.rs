//! Writers on branches of their own, readers on all of them, and the engine's background threads.

use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread;

use fastrand::Rng;
use stratafs_engine::{Engine, IndexKind, Intent, Version};

use crate::model::Contents;

const WRITERS: u64 = 3;
const TRANSACTIONS: u32 = 200;
const GROW: Intent = Intent::Grow { bytes: 0 };
/// Keys far apart, which every transaction sets to one value.
const STAMP_KEYS: [&[u8]; 3] = [b"\0stamp", b"m-stamp", b"\xfestamp"];

pub fn run(index: IndexKind, seed: u64) {
    let device = crate::format(index, seed);
    let engine = crate::open(&device, true);
    let mut transaction = engine.begin(GROW).unwrap();
    let (root, mut contents, mut rng) = (transaction.create_version(), Contents::default(), Rng::with_seed(seed));
    (0..1000).for_each(|_| contents.change(&mut transaction, root, &mut rng));
    transaction.commit().unwrap();

    let mut kept = vec![(root, contents.clone())];
    thread::scope(|scope| {
        let start = |_| {
            let (engine, contents, rng) = (&engine, contents.clone(), rng.fork());
            let (sender, receiver) = sync_channel(0);
            scope.spawn(move || read(engine, &receiver));
            scope.spawn(move || write(engine, root, contents, rng, &sender))
        };
        let writers: Vec<_> = (0..WRITERS).map(start).collect();
        kept.extend(writers.into_iter().flat_map(|writer| writer.join().unwrap()));
    });

    let assert_all = |engine: &Engine| {
        kept.iter().for_each(|(version, contents)| contents.assert_all(&engine.view(*version).unwrap()));
    };
    assert_all(&engine);
    engine.close().unwrap();
    assert_all(&crate::open(&device, false));
}

/// Writes a chain of versions, keeps the last few, and returns those. Each transaction races with a reader.
fn write(
    engine: &Engine,
    root: Version,
    mut contents: Contents,
    mut rng: Rng,
    reader: &SyncSender<Version>,
) -> Vec<(Version, Contents)> {
    let (mut tip, mut kept) = (root, Vec::new());
    for stamp in 0..TRANSACTIONS {
        let mut transaction = engine.begin(GROW).unwrap();
        if stamp % 10 == 0 {
            kept.extend((tip != root).then(|| (tip, contents.clone())));
            tip = transaction.clone_version(tip).unwrap();
        } else {
            reader.send(tip).unwrap();
        }
        // The reader is past all but the last two versions.
        if kept.len() > 4 {
            transaction.retire(kept.remove(rng.usize(..3)).0);
        }
        (0..15).for_each(|_| contents.change(&mut transaction, tip, &mut rng));
        for key in STAMP_KEYS {
            contents.put(&mut transaction, tip, key, &stamp.to_le_bytes());
        }
        transaction.commit().unwrap();
        if stamp % 4 == 0 {
            let (version, contents) = rng.choice(&kept).map_or((tip, &contents), |(version, old)| (*version, old));
            contents.assert_sample(&engine.view(version).unwrap(), &mut rng);
        }
    }
    kept.push((tip, contents));
    kept
}

fn read(engine: &Engine, versions: &Receiver<Version>) {
    let mut latest = 0;
    for version in versions {
        let view = engine.view(version).unwrap();
        let stamps = STAMP_KEYS.map(|key| u32::from_le_bytes(view.get(key).unwrap().unwrap().try_into().unwrap()));
        assert!(stamps[0] >= latest && stamps.iter().all(|&stamp| stamp == stamps[0]), "{stamps:?} after {latest}");
        latest = stamps[0];
    }
}
