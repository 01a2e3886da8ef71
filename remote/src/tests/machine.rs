//! A filesystem in memory, with short ways to change it and to compare it with another.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::Arc;

use stratafs_engine::device::MemoryDevice;
use stratafs_engine::{Engine, FormatOptions};
use stratafs_fs::{
    Allocate, Caller, Content, Entry, Escaped, Filesystem, Handle, Kind, MAIN_BRANCH, NodeId, Options, Rename,
    SetAttributes, WriteOptions, XattrOptions, engine_options,
};

use crate::{Pushed, Result, Store};

pub(super) const KIB: u64 = 1 << 10;
pub(super) const MIB: u64 = 1 << 20;

pub(super) struct Machine {
    pub(super) fs: Filesystem,
    pub(super) main: Handle,
}

/// Bytes that neither compress nor repeat.
pub(super) fn noise(seed: u64, length: u64) -> Vec<u8> {
    let mut bytes = vec![0; length as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

impl Machine {
    pub(super) fn new() -> Self {
        let (device, mut options) = (Arc::new(MemoryDevice::new(256 << 20)), engine_options());
        options.background = false;
        Engine::format(device.clone(), &FormatOptions::default()).unwrap();
        let fs = Filesystem::create(Engine::open(device, &options).unwrap(), Caller::default(), Options::default());
        let fs = fs.unwrap();
        Self { main: fs.version_named(MAIN_BRANCH).unwrap().unwrap().handle, fs }
    }

    pub(super) fn make(&self, directory: NodeId, name: &str, content: Content<'_>) -> NodeId {
        self.fs.make(directory, name.as_bytes(), content, 0o750, Caller::new(7, 8)).unwrap().node
    }

    /// A file in the root of `main`, which is made if need be.
    pub(super) fn file(&self, name: &str) -> NodeId {
        let found = self.fs.lookup(self.main.root(), name.as_bytes()).unwrap();
        found.map_or_else(|| self.make(self.main.root(), name, Content::File), |found| found.node)
    }

    pub(super) fn write(&self, name: &str, offset: u64, bytes: &[u8]) {
        self.fs.write(self.file(name), offset, bytes, WriteOptions::default()).unwrap();
    }

    pub(super) fn remove(&self, name: &str) {
        self.fs.unlink(self.main.root(), name.as_bytes()).unwrap();
    }

    pub(super) fn snapshot(&self, name: &str) -> Handle {
        self.fs.snapshot(self.main, Some(name.as_bytes())).unwrap().handle
    }

    pub(super) fn named(&self, name: &str) -> Option<Handle> {
        self.fs.version_named(name.as_bytes()).unwrap().map(|version| version.handle)
    }

    /// Pushes a snapshot, after taking it of `main` if there is none of that name.
    pub(super) fn push(&self, store: &Store, name: &str) -> Result<Pushed> {
        store.push(&self.fs, self.named(name).unwrap_or_else(|| self.snapshot(name)), &|_, _| {})
    }

    pub(super) fn pull(&self, store: &Store, name: &str) -> Result<Handle> {
        store.pull(&self.fs, name.as_bytes(), &|_, _| {})
    }

    /// Pulls a snapshot, and checks that it is exactly as `origin` has it.
    #[track_caller]
    pub(super) fn pull_equal(&self, store: &Store, name: &str, origin: &Self) {
        self.pull(store, name).unwrap();
        let (pulled, original) = (self.describe(name), origin.describe(name));
        pulled.lines().zip(original.lines()).for_each(|(pulled, original)| assert_eq!(pulled, original));
        assert_eq!(pulled.len(), original.len());
    }

    fn walk(&self, version: Handle) -> BTreeMap<Vec<u8>, (NodeId, NodeId, Kind)> {
        let (mut found, mut queue) = (BTreeMap::new(), vec![(b".".to_vec(), version.root(), version.root())]);
        while let Some((path, parent, node)) = queue.pop() {
            let kind = self.fs.attributes(node).unwrap().kind;
            let visit = |entry: Entry<'_>| {
                queue.push(([&path[..], b"/", entry.name].concat(), node, entry.node));
                true
            };
            (kind == Kind::Directory).then(|| self.fs.read_folder(node, 2, visit).unwrap());
            found.insert(path, (parent, node, kind));
        }
        found
    }

    /// All that a program could learn of a snapshot but inode numbers, a line for each path.
    pub(super) fn describe(&self, name: &str) -> String {
        let (fs, version) = (&self.fs, self.fs.version_named(name.as_bytes()).unwrap().unwrap());
        let mut text = format!("{} {}.{}\n", version.uuid, version.created.seconds, version.created.nanos);
        for (path, (_, node, kind)) in self.walk(version.handle) {
            let it = fs.attributes(node).unwrap();
            let times = [it.atime, it.mtime, it.ctime, it.btime].map(|time| (time.seconds, time.nanos));
            let numbers = (it.links, it.uid, it.gid, it.rdev, it.size);
            write!(text, "{} {:o} {numbers:?} {times:?}", Escaped(&path), kind.mode_bits() | u32::from(it.mode))
                .unwrap();
            for name in fs.xattr_names(node).unwrap() {
                let value = fs.xattr(node, &name).unwrap();
                write!(text, " {}={}", Escaped(&name), xxhash_rust::xxh3::xxh3_64(&value.unwrap_or_default())).unwrap();
            }
            fs.read_link(node).into_iter().for_each(|target| write!(text, " -> {}", Escaped(&target)).unwrap());
            let mut offset = 0;
            while let Ok(start) = fs.seek_data(node, offset) {
                offset = fs.seek_hole(node, start).unwrap();
                let bytes = fs.read(node, start, (offset - start) as usize).unwrap();
                write!(text, " {start}..{offset}={}", xxhash_rust::xxh3::xxh3_64(&bytes)).unwrap();
            }
            text.push('\n');
        }
        text
    }

    /// The engine's versions, hidden ones too, and the MiB in use once all garbage is gone.
    pub(super) fn footprint(&self) -> (usize, u64) {
        self.fs.engine().reclaim().unwrap();
        let space = self.fs.engine().space();
        (self.fs.engine().versions().len(), (space.total_bytes - space.free_bytes) / MIB)
    }

    /// Makes random changes of every kind in `main`. Some are refused, as a rename into itself is.
    pub(super) fn churn(&self, rng: &mut fastrand::Rng, count: usize) {
        for _ in 0..count {
            let all = Vec::from_iter(self.walk(self.main));
            let mut pick = |kind: Option<Kind>| {
                let fitting: Vec<_> = all.iter().filter(|(_, it)| kind.is_none_or(|kind| it.2 == kind)).collect();
                *fitting.get(rng.usize(..fitting.len().max(1))).unwrap_or(&&all[0])
            };
            let [(_, (_, directory, _)), (_, (_, file, _)), (_, (_, other, _)), (path, (parent, any, kind))] =
                [Some(Kind::Directory), Some(Kind::File), Some(Kind::File), None].map(&mut pick);
            let (fs, old_name) = (&self.fs, path.rsplit(|&byte| byte == b'/').next().unwrap());
            let name = [b'a' + rng.u8(..6), 0xfd + rng.u8(..2)];
            let mut place = || [rng.u64(..9000), rng.u64(..40) * 4096, rng.u64(..300_000)][rng.usize(..3)];
            let (offset, length, size) = (place(), place() + 1, place());
            let make = |content| fs.make(*directory, &name, content, 0o644, Caller::new(1, 2)).map(drop);
            let write = |bytes: &[u8]| fs.write(*file, offset, bytes, WriteOptions::default()).map(drop);
            let set = |node, size, mode| {
                let mut change = SetAttributes::default();
                (change.size, change.mode) = (size, mode);
                fs.set_attributes(node, &change).map(drop)
            };
            let outcome = match rng.u8(..22) {
                0..3 => make(Content::File),
                3 => make(Content::Directory),
                4 => make([Content::Symlink(b"../a"), Content::Fifo, Content::CharDevice(0x103)][rng.usize(..3)]),
                5..8 => write(&noise(rng.u64(..), length)),
                8..10 => write(&noise(rng.u64(..), length % 50 + 1)),
                10 => write(&vec![rng.u8(..2); length as usize]),
                11 => fs.allocate(*file, offset, length, Allocate::Punch),
                12 => set(*file, Some(size), None),
                13 => set(*any, None, Some(rng.u16(..0o7777))),
                14 => fs.copy_range(*other, offset / 4096 * 4096, *file, size / 4096 * 4096, length).map(drop),
                15 => fs.copy_range(*other, 0, *file, 0, u64::MAX >> 2).map(drop),
                16 => fs.link(*file, *directory, &name).map(drop),
                17 | 18 => fs.rename(*parent, old_name, *directory, &name, Rename::Replace).map(drop),
                19 if *kind == Kind::Directory => fs.remove_folder(*parent, old_name).map(drop),
                19 => fs.unlink(*parent, old_name).map(drop),
                20 => fs.set_xattr(*any, b"user.a", &noise(offset, length % 6000), XattrOptions::default()).map(drop),
                _ => fs.remove_xattr(*any, b"user.a").map(drop),
            };
            outcome.ok();
        }
    }
}
