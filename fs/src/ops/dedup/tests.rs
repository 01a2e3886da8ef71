//! What only the inside can show. The rest of dedup is tested beside `fsck`, which checks the image after each run.

use std::sync::Arc;

use stratafs_engine::check::Replaced;
use stratafs_engine::device::MemoryDevice;
use stratafs_engine::wb::WbTree;
use stratafs_engine::{BLOCK_BYTES, Engine, FormatOptions, OpenOptions};

use super::DedupReport;
use super::place::{PLACE_WORDS, Place};
use super::run::SHAPE;
use super::share::Sharer;
use crate::{Caller, Content, Filesystem, MAIN_BRANCH, NodeId, Options, WriteOptions};

fn filesystem() -> Filesystem {
    let device = Arc::new(MemoryDevice::new(64 << 20));
    Engine::format(device.clone(), &FormatOptions::default()).unwrap();
    let mut options = OpenOptions::default();
    options.background = false;
    Filesystem::create(Engine::open(device, &options).unwrap(), Caller::default(), Options::default()).unwrap()
}

fn file(fs: &Filesystem, name: &[u8], bytes: &[u8]) -> NodeId {
    let root = fs.version_named(MAIN_BRANCH).unwrap().unwrap().handle.root();
    let node = fs.make(root, name, Content::File, 0o644, Caller::default()).unwrap().node;
    assert_eq!(fs.write(node, 0, bytes, WriteOptions::default()).unwrap(), bytes.len());
    node
}

#[test]
fn blocks_that_were_taken_for_copies_are_shared_only_where_their_bytes_agree() {
    let fs = filesystem();
    let contents = [[1, 2, 3, 0], [1, 9, 3, 0]].map(|blocks| blocks.map(|byte| [byte; BLOCK_BYTES]).concat());
    // The source ends in a hole, which reads as the zeros that the target has written.
    let nodes = [file(&fs, b"a", &contents[0][..3 * BLOCK_BYTES]), file(&fs, b"b", &contents[1])];
    let [source, target] = nodes.map(|node| Place { handle: node.handle(), inode: node.object(), block: 0 });
    let (mut sharer, mut report) =
        (Sharer::new(&fs.volume, Replaced::new(fs.engine(), 1 << 20)), DedupReport::default());
    (0..4).for_each(|block| sharer.add(source.plus(block), target.plus(block)).unwrap());
    sharer.finish(&mut report).unwrap();
    assert_eq!((report.shared_bytes, report.freed_bytes), (2 * BLOCK_BYTES as u64, 2 * BLOCK_BYTES as u64));
    assert!(*fs.read(nodes[1], 0, 1 << 20).unwrap() == contents[1]);
}

#[test]
fn checksums_of_deleted_data_leave_the_index() {
    let fs = filesystem();
    let rows = || {
        let version = fs.volume.globals().unwrap().fingerprints().unwrap().unwrap().version;
        WbTree::<_, PLACE_WORDS>::load(fs.engine(), version, SHAPE).unwrap().stats().rows
    };
    let mut random = fastrand::Rng::with_seed(1);
    let mut bytes = vec![0; 16 << 20];
    random.fill(&mut bytes);
    file(&fs, b"kept", &bytes[..10 * BLOCK_BYTES]);
    let large = file(&fs, b"large", &bytes[10 * BLOCK_BYTES..]);
    fs.dedup(&|_, _| true).unwrap();
    assert_eq!(rows(), 4096);
    fs.unlink(large.handle().root(), b"large").unwrap();
    fs.forget(large).unwrap();
    fs.engine().reclaim().unwrap();
    fs.dedup(&|_, _| true).unwrap();
    assert_eq!(rows(), 10);
}

#[test]
fn a_second_run_at_the_same_time_is_refused() {
    let fs = filesystem();
    let second = std::cell::Cell::new(0);
    fs.dedup(&|_, _| second.replace(fs.dedup(&|_, _| true).unwrap_err().errno()) == 0).unwrap();
    assert_eq!(second.get(), libc::EBUSY);
}
