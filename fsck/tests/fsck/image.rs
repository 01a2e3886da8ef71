//! A filesystem in memory, with ways to fill it, list it and break it.

use std::collections::BTreeMap;
use std::sync::Arc;

use stratafs_engine::device::{AlignedBuf, Device, MemoryDevice};
use stratafs_engine::{Compression, Engine, FormatOptions, IndexKind, Intent, Object, Touch, Transaction, Version};
use stratafs_fs::records::{Inode, Key};
use stratafs_fs::{Caller, Content, Filesystem, Handle, Kind, NodeId, VersionKind, WriteOptions, XattrOptions};
use stratafs_fsck::{Options, Report};

/// The contents of each path of each version, as `version/path`.
pub type Listing = BTreeMap<String, Vec<u8>>;

pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn on_both_indexes(test: impl Fn(IndexKind)) {
    IndexKind::ALL.iter().copied().for_each(test);
}

pub fn with_data() -> Options {
    let mut options = Options::default();
    options.data = true;
    options
}

pub struct Image {
    pub device: Arc<MemoryDevice>,
    pub fs: Filesystem,
}

pub fn open_engine(device: &Arc<MemoryDevice>) -> Engine {
    let mut options = stratafs_fs::engine_options();
    options.background = false;
    Engine::open(device.clone(), &options).unwrap()
}

impl Image {
    pub fn empty(index: IndexKind) -> Self {
        Self::compressed(index, Compression::None)
    }

    pub fn compressed(index: IndexKind, compression: Compression) -> Self {
        let (device, mut format) = (Arc::new(MemoryDevice::new(64 << 20)), FormatOptions::default());
        (format.index, format.node_bytes, format.compression) = (index, 4096, compression);
        Engine::format(device.clone(), &format).unwrap();
        Self { fs: Filesystem::create(open_engine(&device), Caller::default(), Default::default()).unwrap(), device }
    }

    /// Every kind of record, in `main` and in its snapshot `old`.
    pub fn sample(index: IndexKind) -> Self {
        let image = Self::empty(index);
        for directory in ["main/a", "main/a/b", "main/a/b/c", "main/empty"] {
            image.make(directory, Content::Directory);
        }
        image.make("main/a/link", Content::Symlink(b"../large"));
        image.make("main/fifo", Content::Fifo);
        image.write("main/a/b/c/deep", b"deep");
        let small = image.write("main/a/small", &noise(1, 700));
        image.fs.set_xattr(small, b"user.long", &noise(2, 5000), XattrOptions::default()).unwrap();
        image.fs.link(small, image.node("main"), b"twin").unwrap();
        image.write("main/large", &noise(3, 300_000));
        image.fs.snapshot(image.handle("main"), Some(b"old")).unwrap();
        image.write("main/new", &noise(4, 9000));
        image
    }

    pub fn open(device: Arc<MemoryDevice>) -> Self {
        Self { fs: Filesystem::open(open_engine(&device), Default::default()).unwrap(), device }
    }

    pub fn close(self) -> Arc<MemoryDevice> {
        self.fs.engine().close().unwrap();
        self.device
    }

    pub fn handle(&self, name: &str) -> Handle {
        self.fs.version_named(name.as_bytes()).unwrap().unwrap().handle
    }

    pub fn version(&self, name: &str) -> Version {
        self.fs.with_version(self.handle(name), |version| version).unwrap()
    }

    pub fn node(&self, path: &str) -> NodeId {
        let mut names = path.split('/');
        let root = self.handle(names.next().unwrap()).root();
        names.fold(root, |directory, name| self.fs.lookup(directory, name.as_bytes()).unwrap().unwrap().node)
    }

    pub fn inode(&self, path: &str) -> Object {
        Object(self.node(path).inode())
    }

    pub fn make(&self, path: &str, content: Content<'_>) -> NodeId {
        let (directory, name) = path.rsplit_once('/').unwrap();
        self.fs.make(self.node(directory), name.as_bytes(), content, 0o755, Caller::default()).unwrap().node
    }

    pub fn write(&self, path: &str, bytes: &[u8]) -> NodeId {
        let node = self.make(path, Content::File);
        assert_eq!(self.fs.write(node, 0, bytes, WriteOptions::default()).unwrap(), bytes.len());
        node
    }

    pub fn remove(&self, path: &str) {
        let (directory, name) = path.rsplit_once('/').unwrap();
        self.fs
            .unlink(self.node(directory), name.as_bytes())
            .unwrap()
            .into_iter()
            .for_each(|node| self.fs.forget(node).unwrap());
    }

    pub fn listing(&self) -> Listing {
        let (mut pending, mut listing) = (Vec::new(), Listing::new());
        for kind in [VersionKind::Branch, VersionKind::Snapshot] {
            let add = |named: &stratafs_fs::NamedVersion| {
                pending.push((String::from_utf8(named.name.clone()).unwrap(), named.handle.root()));
                true
            };
            self.fs.read_versions(kind, Handle(0), add).unwrap();
        }
        while let Some((path, node)) = pending.pop() {
            let attributes = self.fs.attributes(node).unwrap();
            let contents = match attributes.kind {
                Kind::File => self.fs.read(node, 0, attributes.size as usize).unwrap().to_vec(),
                Kind::Symlink => self.fs.read_link(node).unwrap(),
                Kind::Directory => {
                    let add = |entry: stratafs_fs::Entry<'_>| {
                        pending.push((format!("{path}/{}", String::from_utf8_lossy(entry.name)), entry.node));
                        true
                    };
                    self.fs.read_folder(node, 2, add).unwrap();
                    Vec::new()
                }
                _ => Vec::new(),
            };
            listing.insert(path, contents);
        }
        listing
    }

    /// Changes `main` behind the filesystem's back.
    pub fn tamper(&self, work: impl FnOnce(&mut Transaction, Version)) {
        let mut transaction = self.fs.engine().begin(Intent::Grow { bytes: 1 << 20 }).unwrap();
        work(&mut transaction, self.version("main"));
        transaction.commit().unwrap();
    }

    /// Sets or removes a record of `main`, and enters the inode that it is about in the change log.
    pub fn set(&self, about: Object, key: Key<'_>, value: Option<&[u8]>) {
        self.tamper(|transaction, version| {
            transaction.touch(version, about, Touch::Changed);
            match value {
                Some(value) => transaction.put(version, &key.encode(), value).unwrap(),
                None => transaction.delete(version, &key.encode()).unwrap(),
            }
        });
    }

    pub fn get(&self, key: Key<'_>) -> Vec<u8> {
        self.fs.engine().view(self.version("main")).unwrap().get(&key.encode()).unwrap().unwrap()
    }

    pub fn alter(&self, path: &str, alter: impl FnOnce(&mut Inode)) {
        let id = self.inode(path);
        let mut inode = Inode::decode(&self.get(Key::Inode(id))).unwrap();
        alter(&mut inode);
        self.set(id, Key::Inode(id), Some(&inode.encode()));
    }

    /// The offset on the device of a block of a file.
    pub fn offset_of(&self, path: &str, block: usize) -> u64 {
        let view = self.fs.engine().view(self.version(path.split('/').next().unwrap())).unwrap();
        view.window(self.inode(path), block as u64 / 32).unwrap().location(block % 32).unwrap() / 32 * 4096
    }

    pub fn check(&self) -> Report {
        self.fs.sync().unwrap();
        stratafs_fsck::check(self.device.clone(), &with_data()).unwrap()
    }

    pub fn assert_clean(&self) {
        let report = self.check();
        assert!(report.is_clean(), "{report}");
    }
}

pub fn garble(device: &MemoryDevice, offset: u64) {
    device.write(&[(offset, &AlignedBuf::padded(&noise(offset, 4096)))]).unwrap();
}

/// Repairs an image, and expects that to be complete.
pub fn repair(device: &Arc<MemoryDevice>) -> Report {
    let report = stratafs_fsck::repair(device.clone(), &with_data()).unwrap();
    assert!(report.remaining.is_empty(), "{report}");
    let second = stratafs_fsck::repair(device.clone(), &with_data()).unwrap();
    assert!(second.is_clean() && second.lost.is_empty(), "{second}");
    report
}

/// What is gone from `before` or changed, marked `-`, and what is new in `after`, marked `+`.
pub fn differences(before: &Listing, after: &Listing) -> Vec<String> {
    let only = |mark, ours: &Listing, theirs: &Listing| {
        let paths = ours.iter().filter(|&(path, contents)| theirs.get(path) != Some(contents));
        paths.map(|(path, _)| format!("{mark}{path}")).collect::<Vec<_>>()
    };
    [only('-', before, after), only('+', after, before)].concat()
}
