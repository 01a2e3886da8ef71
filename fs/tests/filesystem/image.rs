//! A filesystem in memory, and its versions addressed by path.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use stratafs_engine::device::MemoryDevice;
use stratafs_engine::{Engine, FormatOptions, IndexKind};
use stratafs_fs::records::{Key, Prefix};
use stratafs_fs::*;

pub const MIB: u64 = 1 << 20;
pub const ROOT: Caller = Caller::new(0, 0);

/// Runs a test on a fresh image of each index.
pub fn on_both(test: impl Fn(&mut Image)) {
    IndexKind::ALL.iter().for_each(|&index| test(&mut Image::new(index)));
}

/// A value of an options type, with some fields set.
pub fn with<T: Default>(set: impl FnOnce(&mut T)) -> T {
    let mut value = T::default();
    set(&mut value);
    value
}

#[track_caller]
pub fn errno<T>(result: Result<T>) -> i32 {
    result.err().expect("it should fail").errno()
}

pub fn noise(seed: u64, length: u64) -> Vec<u8> {
    let mut bytes = vec![0; length as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn line(difference: &Difference) -> String {
    match difference {
        Difference::Added(path) => format!("A {}", Escaped(path)),
        Difference::Deleted(path) => format!("D {}", Escaped(path)),
        Difference::Modified(path) => format!("M {}", Escaped(path)),
        Difference::Renamed { from, to } => format!("R {} {}", Escaped(from), Escaped(to)),
        other => format!("{other:?}"),
    }
}

pub struct Image {
    pub fs: Filesystem,
    device: Arc<MemoryDevice>,
    /// Nanoseconds, of which each reading of the clock takes one.
    clock: Arc<AtomicI64>,
}

fn open(device: &Arc<MemoryDevice>, clock: &Arc<AtomicI64>) -> (Engine, Options) {
    let clock = Arc::clone(clock);
    let now = move || {
        let nanos = clock.fetch_add(1, Relaxed);
        Timestamp { seconds: nanos / 1_000_000_000, nanos: (nanos % 1_000_000_000) as u32 }
    };
    let mut engine_options = stratafs_fs::engine_options();
    engine_options.background = false;
    let engine = Engine::open(device.clone(), &engine_options);
    (engine.unwrap(), with(|options: &mut Options| options.clock = Arc::new(now)))
}

impl Image {
    fn new(index: IndexKind) -> Self {
        let (device, clock) = (Arc::new(MemoryDevice::new(64 * MIB)), Arc::default());
        Engine::format(device.clone(), &with(|options: &mut FormatOptions| options.index = index)).unwrap();
        let (engine, options) = open(&device, &clock);
        Self { fs: Filesystem::create(engine, ROOT, options).unwrap(), device, clock }
    }

    /// Syncs, cuts the power and opens the image again.
    pub fn crash(&mut self) {
        self.fs.sync().unwrap();
        self.fs.engine().fail("the power is cut");
        let (engine, options) = open(&self.device, &self.clock);
        self.fs = Filesystem::open(engine, options).unwrap();
    }

    pub fn wait(&self, seconds: i64) {
        self.clock.fetch_add(seconds * 1_000_000_000, Relaxed);
    }

    pub fn version(&self, name: &str) -> Tree<'_> {
        Tree { fs: &self.fs, handle: self.version_named(name.as_bytes()).unwrap().unwrap().handle }
    }

    pub fn main(&self) -> Tree<'_> {
        self.version("main")
    }

    pub fn used_mib(&self) -> u64 {
        self.engine().reclaim().unwrap();
        let space = self.engine().space();
        (space.total_bytes - space.free_bytes) / MIB
    }
}

impl Deref for Image {
    type Target = Filesystem;

    fn deref(&self) -> &Filesystem {
        &self.fs
    }
}

#[derive(Clone, Copy)]
pub struct Tree<'a> {
    fs: &'a Filesystem,
    pub handle: Handle,
}

impl Tree<'_> {
    pub fn root(&self) -> NodeId {
        self.handle.root()
    }

    pub fn place<'p>(&self, path: &'p str) -> (NodeId, &'p [u8]) {
        let (directory, name) =
            path.rsplit_once('/').map_or((self.root(), path), |(above, name)| (self.node(above), name));
        (directory, name.as_bytes())
    }

    pub fn find(&self, path: &str) -> Option<Attributes> {
        let (directory, name) = self.place(path);
        self.fs.lookup(directory, name).unwrap()
    }

    pub fn stat(&self, path: &str) -> Attributes {
        self.find(path).unwrap_or_else(|| panic!("no {path}"))
    }

    pub fn node(&self, path: &str) -> NodeId {
        self.stat(path).node
    }

    pub fn make(&self, path: &str, content: Content<'_>) -> NodeId {
        let (directory, name) = self.place(path);
        self.fs.make(directory, name, content, 0o755, ROOT).unwrap().node
    }

    /// Makes or overwrites a file.
    pub fn put(&self, path: &str, bytes: impl AsRef<[u8]>) -> NodeId {
        let node = self.find(path).map_or_else(|| self.make(path, Content::File), |found| found.node);
        self.set(path, |wanted| wanted.size = Some(0));
        self.write(path, 0, bytes.as_ref());
        node
    }

    pub fn write(&self, path: &str, offset: u64, bytes: &[u8]) {
        assert_eq!(self.fs.write(self.node(path), offset, bytes, WriteOptions::default()).unwrap(), bytes.len());
    }

    pub fn get(&self, path: &str) -> Vec<u8> {
        self.fs.read(self.node(path), 0, usize::MAX).unwrap().to_vec()
    }

    pub fn set(&self, path: &str, set: impl FnOnce(&mut SetAttributes)) -> Attributes {
        self.fs.set_attributes(self.node(path), &with(set)).unwrap()
    }

    pub fn rename(&self, from: &str, to: &str, mode: Rename) -> Result<Option<NodeId>> {
        let ((directory, name), (new_directory, new_name)) = (self.place(from), self.place(to));
        self.fs.rename(directory, name, new_directory, new_name, mode)
    }

    pub fn snapshot(&self, name: &str) -> Self {
        Self { handle: self.fs.snapshot(self.handle, Some(name.as_bytes())).unwrap().handle, ..*self }
    }

    pub fn branch(&self, name: &str) -> Self {
        Self { handle: self.fs.branch(self.handle, name.as_bytes()).unwrap().handle, ..*self }
    }

    /// Runs commands that are separated by semicolons. `save` writes a new file and renames it over the old.
    pub fn run(&self, script: &str) -> Self {
        for command in script.split(';') {
            let orphan = self.command(&command.split_whitespace().collect::<Vec<_>>());
            orphan.into_iter().for_each(|orphan| self.fs.forget(orphan).unwrap());
        }
        *self
    }

    fn command(&self, words: &[&str]) -> Option<NodeId> {
        let (directory, name) = self.place(words.get(1)?);
        match *words {
            ["mkdir", path] => _ = self.make(path, Content::Directory),
            ["symlink", path, target] => _ = self.make(path, Content::Symlink(target.as_bytes())),
            ["put", path, text] => _ = self.put(path, text),
            ["chmod", path, mode] => _ = self.set(path, |set| set.mode = u16::from_str_radix(mode, 8).ok()),
            ["touch", path] => _ = self.set(path, |set| set.mtime = Some(self.fs.now())),
            ["xattr", path, key, value] => {
                self.fs.set_xattr(self.node(path), key.as_bytes(), value.as_bytes(), XattrOptions::default()).unwrap();
            }
            ["ln", from, to] => _ = self.fs.link(self.node(from), self.place(to).0, self.place(to).1).unwrap(),
            ["rm", _] => return self.fs.unlink(directory, name).unwrap(),
            ["rmdir", _] => return self.fs.remove_folder(directory, name).unwrap(),
            ["mv", from, to] => return self.rename(from, to, Rename::Replace).unwrap(),
            ["save", path, text] => _ = self.run(&format!("put saving {text}; mv saving {path}")),
            _ => panic!("no such command: {words:?}"),
        }
        None
    }

    /// The name and the offset of each entry after `offset`.
    pub fn list(&self, directory: NodeId, offset: u64) -> Vec<(String, u64)> {
        let mut entries = Vec::new();
        let visit = |entry: Entry<'_>| {
            entries.push((Escaped(entry.name).to_string(), entry.offset));
            true
        };
        self.fs.read_folder(directory, offset, visit).unwrap();
        entries
    }

    /// The whole tree on one line, as `directory/ file=text link->target`, with the mode of a file if it is not 755.
    /// Checks the link counts, and that no inode is left over.
    pub fn show(&self) -> String {
        let (mut shown, mut pending) = (Vec::new(), vec![(String::new(), self.root())]);
        let mut links = BTreeMap::from([(self.root(), 2)]);
        while let Some((prefix, directory)) = pending.pop() {
            for (name, _) in self.list(directory, 2) {
                let path = format!("{prefix}{name}");
                let Attributes { node, kind, mode, .. } = self.stat(&path);
                assert!(self.fs.paths(node).unwrap().contains(&path.clone().into_bytes()));
                *links.entry(node).or_default() += 1;
                shown.push(match kind {
                    Kind::Directory => {
                        [node, directory].iter().for_each(|node| *links.entry(*node).or_default() += 1);
                        pending.push((format!("{path}/"), node));
                        format!("{path}/")
                    }
                    Kind::Symlink => format!("{path}->{}", Escaped(&self.fs.read_link(node).unwrap())),
                    _ if mode == 0o755 => format!("{path}={}", Escaped(&self.get(&path))),
                    _ => format!("{path}={}:{mode:o}", Escaped(&self.get(&path))),
                });
            }
        }
        assert_eq!(self.stored_inodes(), links.keys().map(|node| node.inode()).collect::<Vec<_>>());
        links.into_iter().for_each(|(node, count)| assert_eq!(self.fs.attributes(node).unwrap().links, count));
        shown.sort();
        shown.join(" ")
    }

    /// The number of every inode that has any record.
    pub fn stored_inodes(&self) -> Vec<u64> {
        let view = self.fs.with_version(self.handle, |version| self.fs.engine().view(version)).unwrap().unwrap();
        let (mut cursor, mut inodes) = (view.prefix(&Prefix::Inodes.encode()), Vec::new());
        while let Some((key, _)) = cursor.next().unwrap() {
            if let Key::Inode(inode) | Key::Target(inode) | Key::Link { inode, .. } | Key::Xattr { inode, .. } =
                Key::decode(key).unwrap()
            {
                inodes.push(inode.0);
            }
        }
        inodes.dedup();
        inodes
    }
}
