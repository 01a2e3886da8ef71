//! A filesystem to build a scene on, where nothing may fail and everything repeats from run to run.

use std::sync::Arc;

use parking_lot::Mutex;
use stratafs_engine::{Compression, Engine, FormatOptions, IndexKind, MIN_IMAGE_BYTES, Uuid};
use stratafs_fs::{
    Allocate, Caller, Clock, Content, Filesystem, Handle, NamedVersion, NodeId, Options, SetAttributes, Timestamp,
};
use stratafs_tests::device::{Disk, SimDevice};
use stratafs_tests::sim::StepClock;

type Hook = Box<dyn Fn() + Send>;

/// Each step of an operation reads the clock, so a hook here runs between them.
#[derive(Default)]
struct HookedClock {
    time: StepClock,
    hook: Mutex<Option<Hook>>,
}

impl Clock for HookedClock {
    fn now(&self) -> Timestamp {
        self.hook.lock().iter().for_each(|hook| hook());
        self.time.now()
    }
}

pub(super) struct Stage {
    pub(super) device: Arc<SimDevice>,
    pub(super) filesystem: Arc<Filesystem>,
    clock: Arc<HookedClock>,
}

/// Nodes are small, so that few files make a deep index.
pub(super) fn format_options(index: IndexKind, uuid: u128) -> FormatOptions {
    let mut format = FormatOptions::default();
    (format.index, format.uuid, format.node_bytes) = (index, Uuid::from_u128(uuid), 4 << 10);
    format
}

fn open_engine(device: &Arc<SimDevice>, compression: Option<Compression>) -> Engine {
    let mut options = stratafs_fs::engine_options();
    (options.background, options.compression) = (false, compression);
    Engine::open(device.clone(), &options).unwrap()
}

/// UUIDs follow from the seed and the engine's version. A branch's version passes to its first snapshot, so a scene
/// reopens between the two.
fn options(clock: &Arc<HookedClock>) -> Options {
    let mut options = Options::default();
    (options.clock, options.uuid_seed) = (clock.clone(), Some(clock.now().seconds as u64));
    options
}

impl Stage {
    pub(super) fn new(format: &FormatOptions) -> Self {
        let (device, clock) = (SimDevice::new(Disk::new(MIN_IMAGE_BYTES)), Arc::default());
        Engine::format(device.clone(), format).unwrap();
        let filesystem = Filesystem::create(open_engine(&device, None), Caller::default(), options(&clock));
        let mut stage = Self { device, filesystem: filesystem.unwrap().into(), clock };
        stage.reopen(format.compression);
        stage
    }

    pub(super) fn engine(&self) -> &Engine {
        self.filesystem.engine()
    }

    pub(super) fn reopen(&mut self, compression: Compression) {
        self.reopen_after(compression, |_| {});
    }

    /// Has `meddle` change the disk while the image is closed.
    pub(super) fn reopen_after(&mut self, compression: Compression, meddle: impl FnOnce(&mut Disk)) {
        let mut disk = self.closed();
        meddle(&mut disk);
        self.clock.time.advance(1);
        self.device = SimDevice::new(disk);
        let engine = open_engine(&self.device, Some(compression));
        self.filesystem = Filesystem::open(engine, options(&self.clock)).unwrap().into();
    }

    pub(super) fn closed(&self) -> Disk {
        self.filesystem.close().unwrap();
        self.device.disk()
    }

    /// Takes a checkpoint, does all the work that is due, and takes another.
    pub(super) fn settle(&self) {
        self.engine().checkpoint().unwrap();
        while self.engine().maintain().unwrap() {}
        self.engine().checkpoint().unwrap();
    }

    /// Runs `operation`, and returns the disk as a power cut before its last step would have left it.
    pub(super) fn interrupt(&self, operation: impl FnOnce()) -> Disk {
        let last = Arc::new(Mutex::new(None));
        let (filesystem, device, disk) = (self.filesystem.clone(), self.device.clone(), last.clone());
        *self.clock.hook.lock() = Some(Box::new(move || {
            filesystem.sync().unwrap();
            *disk.lock() = Some(device.disk());
        }));
        operation();
        *self.clock.hook.lock() = None;
        last.lock().take().unwrap()
    }

    /// The filesystem, a second later.
    pub(super) fn next(&self) -> &Filesystem {
        self.clock.time.advance(1);
        &self.filesystem
    }

    pub(super) fn main(&self) -> Handle {
        super::handle(&self.filesystem, "main")
    }

    pub(super) fn snapshot(&self, source: Handle, name: &str) -> NamedVersion {
        self.next().snapshot(source, Some(name.as_bytes())).unwrap()
    }

    pub(super) fn branch(&self, source: Handle, name: &str) -> Handle {
        self.next().branch(source, name.as_bytes()).unwrap().handle
    }

    pub(super) fn find(&self, version: Handle, path: &str) -> NodeId {
        let step = |directory, name: &str| self.filesystem.lookup(directory, name.as_bytes()).unwrap().unwrap().node;
        path.split('/').fold(version.root(), step)
    }

    pub(super) fn make(&self, directory: NodeId, name: &str, content: Content<'_>) -> NodeId {
        let caller = Caller::new(1000, 100);
        self.next().make(directory, name.as_bytes(), content, 0o750, caller).unwrap().node
    }

    pub(super) fn file(&self, directory: NodeId, name: &str, length: usize) -> NodeId {
        let file = self.make(directory, name, Content::File);
        self.write(file, 0, &text(name, length));
        file
    }

    pub(super) fn write(&self, file: NodeId, offset: u64, bytes: &[u8]) {
        assert_eq!(self.next().write(file, offset, bytes, Default::default()).unwrap(), bytes.len());
    }

    pub(super) fn allocate(&self, file: NodeId, offset: u64, length: u64, mode: Allocate) {
        self.next().allocate(file, offset, length, mode).unwrap();
    }

    pub(super) fn set(&self, node: NodeId, change: impl FnOnce(&mut SetAttributes)) {
        let mut wanted = SetAttributes::default();
        change(&mut wanted);
        self.next().set_attributes(node, &wanted).unwrap();
    }

    pub(super) fn set_xattr(&self, node: NodeId, name: &str, value: &[u8]) {
        self.next().set_xattr(node, name.as_bytes(), value, Default::default()).unwrap();
    }

    /// Leaves an orphan if that was the file's last name.
    pub(super) fn unlink(&self, directory: NodeId, name: &str) -> Option<NodeId> {
        self.next().unlink(directory, name.as_bytes()).unwrap()
    }

    pub(super) fn remove(&self, directory: NodeId, name: &str) {
        self.filesystem.forget(self.unlink(directory, name).unwrap()).unwrap();
    }
}

/// Bytes that compress well, in which no two blocks are alike.
pub(super) fn text(word: &str, length: usize) -> Vec<u8> {
    (0..).flat_map(|part| format!("{word} {part:<1000}\n").into_bytes().repeat(4)).take(length).collect()
}
