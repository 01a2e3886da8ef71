//! An index with just enough of an engine around it to take checkpoints and to lose power.

mod compactions;
mod damage;
mod fuzz;
mod garbage;
mod guarantees;
mod paper;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Stratified;
use super::array::Array;
use super::entry::weight;
use super::query::Route;
use crate::device::{Device, MemoryDevice};
use crate::index::{Batch, Effort, Finding, Index, IndexConfig, Op, Progress};
use crate::store::{Catalog, Checkpoint, Disk, FIXED_EXTENTS, Store, Superblock};
use crate::{BLOCK_BYTES, Error, Version};

type Contents = BTreeMap<Vec<u8>, Vec<u8>>;

const ROOT: Version = Version(1);
const IMAGE_BYTES: u64 = 64 << 20;
const CONFIG: IndexConfig = IndexConfig {
    node_bytes: BLOCK_BYTES,
    cache_bytes: 4 << 20,
    buffer_bytes: 1 << 20,
    level_ratio: 2,
    stratify: true,
    paranoid: true,
};

fn key(number: u64) -> [u8; 8] {
    number.to_be_bytes()
}

/// A device with blocks that it refuses to read.
struct Flawed {
    memory: MemoryDevice,
    /// Their offsets.
    refused: Mutex<BTreeSet<u64>>,
}

impl Device for Flawed {
    fn size_bytes(&self) -> u64 {
        self.memory.size_bytes()
    }

    fn read(&self, requests: &mut [(u64, &mut [u8])]) -> io::Result<()> {
        let refused = self.refused.lock();
        if requests.iter().any(|(offset, buffer)| refused.range(*offset..offset + buffer.len() as u64).next().is_some())
        {
            return Err(io::Error::other("unreadable block"));
        }
        self.memory.read(requests)
    }

    fn write(&self, requests: &[(u64, &[u8])]) -> io::Result<()> {
        self.memory.write(requests)
    }

    fn flush(&self) -> io::Result<()> {
        self.memory.flush()
    }

    fn discard(&self, offset: u64, length_bytes: u64) -> io::Result<()> {
        self.memory.discard(offset, length_bytes)
    }

    fn grow(&self, size_bytes: u64) -> io::Result<()> {
        self.memory.grow(size_bytes)
    }

    fn backend(&self) -> String {
        self.memory.backend()
    }
}

struct Rig {
    device: Arc<Flawed>,
    store: Arc<Store>,
    catalog: Catalog,
    superblock: Superblock,
    index: Stratified,
    last_version: u64,
    /// The weight of every entry ever written.
    written: u64,
}

impl Rig {
    /// An index that has only [`ROOT`].
    fn new(config: IndexConfig) -> Self {
        let rig = Self::open(MemoryDevice::new(IMAGE_BYTES), Superblock::for_test(IMAGE_BYTES), config);
        rig.apply(Op::Create { version: ROOT });
        rig
    }

    fn open(device: MemoryDevice, superblock: Superblock, config: IndexConfig) -> Self {
        let device = Arc::new(Flawed { memory: device, refused: Default::default() });
        let store = Arc::new(Store::new(Disk::new(device.clone(), false), superblock.total_blocks));
        let catalog = if superblock.generation == 0 {
            Catalog::default()
        } else {
            Catalog::load(&store, superblock.catalog).unwrap()
        };
        FIXED_EXTENTS.into_iter().for_each(|extent| store.occupy(extent).unwrap());
        let index = Stratified::open(store.clone(), config, &catalog.index_entries()).unwrap();
        Self { device, store, catalog, superblock, index, last_version: ROOT.0, written: 0 }
    }

    /// A copy of the image as the last checkpoint left it, with nothing cached.
    fn crashed(&self) -> Self {
        let copy = Self::open(self.device.memory.clone(), self.superblock.clone(), self.index.config);
        Self { last_version: self.last_version, written: self.written, ..copy }
    }

    fn reopen(&mut self) {
        self.checkpoint();
        *self = self.crashed();
    }

    fn apply(&self, op: Op<'_>) {
        apply(&self.index, op);
    }

    fn put(&mut self, version: Version, number: u64, value: &[u8]) {
        self.apply(Op::Put { version, key: &key(number), value });
        self.written += weight(8, value.len());
    }

    fn delete(&self, version: Version, number: u64) {
        self.apply(Op::Delete { version, key: &key(number) });
    }

    fn branch(&mut self, parent: Version) -> Version {
        self.last_version += 1;
        let child = Version(self.last_version);
        self.apply(Op::Clone { parent, child });
        child
    }

    fn checkpoint_while(&mut self, meanwhile: impl FnOnce(&Stratified)) {
        let frozen = self.index.freeze();
        meanwhile(&self.index);
        let mut checkpoint = Checkpoint::new(&self.store, &mut self.catalog);
        frozen.write(&mut checkpoint).unwrap();
        checkpoint.publish(&mut self.superblock).unwrap();
    }

    fn checkpoint(&mut self) {
        self.checkpoint_while(|_| {});
    }

    /// Takes a step, and returns whether there was one.
    fn work(&mut self, effort: Effort) -> bool {
        let progress = self.index.work(effort).unwrap();
        if progress == Progress::NeedsCheckpoint {
            self.checkpoint();
        }
        progress != Progress::Idle
    }

    /// Writes the buffer, and does all the work that is due.
    fn settle(&mut self) {
        self.checkpoint();
        while self.work(Effort::Routine) {}
    }

    fn reclaim(&mut self) {
        self.checkpoint();
        while self.work(Effort::Thorough) {}
        self.checkpoint();
    }

    fn get(&self, version: Version, number: u64) -> crate::Result<Option<Vec<u8>>> {
        self.index.reader(version)?.get(&key(number))
    }

    /// What can be read, and how many errors the scan met.
    fn scan(&self, version: Version) -> (Contents, usize) {
        let reader = self.index.reader(version).unwrap();
        let mut scan = reader.scan(&[], &[u8::MAX; 600]);
        let (mut contents, mut errors) = (Contents::new(), 0);
        loop {
            match scan.next() {
                Ok(Some((key, value))) => {
                    assert!(contents.last_key_value().is_none_or(|(last, _)| &last[..] < key));
                    contents.insert(key.to_vec(), value.to_vec());
                }
                Ok(None) => return (contents, errors),
                Err(Error::Damaged(_)) => errors += 1,
                Err(error) => panic!("{error}"),
            }
        }
    }

    fn route(&self, version: Version) -> Route {
        let state = self.index.state.read();
        state.route(state.version(version).unwrap().record.top)
    }

    fn arrays(&self) -> Vec<Arc<Array>> {
        self.index.state.read().all_arrays().cloned().collect()
    }

    /// The weight of all stored entries.
    fn stored(&self) -> u64 {
        self.arrays().iter().map(|array| array.counts.size).sum()
    }

    fn used_bytes(&self) -> u64 {
        self.store.collect();
        IMAGE_BYTES - self.store.headroom().spare * BLOCK_BYTES as u64
    }

    fn is_merging(&self) -> bool {
        !self.index.state.read().partial.is_empty()
    }

    /// Every finding but the blocks in use, none of which may be reported twice.
    fn faults(&self) -> Vec<Finding> {
        let (mut blocks, mut faults) = (BTreeSet::new(), Vec::new());
        let mut note = |finding| match finding {
            Finding::Uses(extent) => (extent.start.0..extent.end().0).for_each(|block| assert!(blocks.insert(block))),
            fault => faults.push(fault),
        };
        self.index.verify(&mut note).unwrap();
        faults
    }

    fn assert_sound(&self) {
        let faults = self.faults();
        assert!(faults.is_empty(), "{faults:?}");
    }
}

fn apply(index: &Stratified, op: Op<'_>) {
    let mut batch = Batch::default();
    batch.push(op);
    index.apply(&batch).unwrap();
}
