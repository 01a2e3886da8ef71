//! Images that were written once, and that every later release must still read.
//!
//! Each was taken without closing, in the middle of a `receive`, so it has a log to replay and work to finish. Until
//! its format is released, `STRATAFS_REGENERATE_IMAGES=1 cargo test -p stratafs-tests --test simulated stored` writes
//! it anew. After that it never changes, and a new format gets new images beside it.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;
use std::{env, fs};

use stratafs_engine::{BLOCK_BYTES, Compression, IndexKind, Version};
use stratafs_fs::{Escaped, Filesystem, Handle, Kind, NodeId, Rule, Timestamp};
use stratafs_tests::device::{Disk, SimDevice};
use stratafs_tests::model::{Model, Name, Op, Pattern, Place, ROOT};
use stratafs_tests::sim::{Setup, StepClock, World, fsck, observe};

on_both_indexes!(an_image_of_format_1_matches_its_listing);

fn stored(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "images", "format-1", name].iter().collect()
}

fn an_image_of_format_1_matches_its_listing(index: IndexKind) {
    let (image, listing_path) = (stored(&format!("{index}.img.zst")), stored(&format!("{index}.txt")));
    if env::var_os("STRATAFS_REGENERATE_IMAGES").is_some() {
        let (disk, model) = Scene::build(index);
        fs::create_dir_all(stored("")).unwrap();
        fs::write(&image, zstd::encode_all(&disk.bytes(0..disk.size_bytes())[..], 9).unwrap()).unwrap();
        fs::write(&listing_path, listing(&model)).unwrap();
    }
    let bytes = zstd::decode_all(fs::File::open(image).unwrap()).unwrap();
    let mut disk = Disk::new(bytes.len() as u64);
    let blocks = (0..).zip(bytes.as_chunks().0).filter(|(_, block)| **block != [0; BLOCK_BYTES]);
    blocks.for_each(|(number, block)| disk.put(number, Arc::new(*block)));

    let (setup, device) = (Setup::plain(index), SimDevice::new(disk));
    fsck(device.clone()).unwrap();
    assert_eq!(kinds_of_record(&setup.open_read_only(device.clone()).unwrap()), "ACDFHIMNORUVXfilmn");
    let filesystem = setup.open(device.clone(), Arc::default()).unwrap();
    assert_eq!(listing(&observe(&filesystem).unwrap()), fs::read_to_string(listing_path).unwrap());
    filesystem.engine().reclaim().unwrap();
    filesystem.close().unwrap();
    fsck(device).unwrap();
}

/// The first bytes of all keys.
fn kinds_of_record(filesystem: &Filesystem) -> String {
    let engine = filesystem.engine();
    let held = engine.versions().into_iter().filter(|(_, info)| info.held).map(|(version, _)| version);
    let mut kinds = BTreeSet::new();
    for view in held.chain([Version::GLOBAL]).map(|version| engine.view(version).unwrap()) {
        let mut cursor = view.prefix(b"");
        while let Some((key, _)) = cursor.next().unwrap() {
            kinds.insert(char::from(key[0]));
        }
    }
    kinds.into_iter().collect()
}

fn listing(model: &Model) -> String {
    let mut text = String::new();
    for (handle, version) in &model.versions {
        let rules: Vec<_> = version.rules.iter().map(Rule::to_string).collect();
        writeln!(text, "{:?} {} {} {rules:?}", version.kind, handle.0, Escaped(&version.name.0)).unwrap();
        let paths = version.tree.links().into_iter().map(|link| (link.path, link.inode));
        for (path, inode) in [(b".".to_vec(), ROOT)].into_iter().chain(paths) {
            let node = &version.tree.0[&inode];
            let mode = node.kind.mode_bits() | u32::from(node.mode);
            write!(
                text,
                "  {} {inode} {mode:o} {} {}:{} {}",
                Escaped(&path),
                node.links,
                node.uid,
                node.gid,
                node.rdev
            )
            .unwrap();
            for Timestamp { seconds, nanos } in [node.atime, node.mtime, node.ctime, node.btime] {
                write!(text, " {seconds}+{nanos}").unwrap();
            }
            writeln!(text, " {:?} {:?}", node.contents, node.xattrs).unwrap();
        }
    }
    text
}

struct Scene(World);

impl Scene {
    fn build(index: IndexKind) -> (Disk, Model) {
        let mut scene = Self(World::new(Setup { node_bytes: 4 << 10, ..Setup::plain(index) }).unwrap());
        let main = scene.version("main");
        scene.add_files(main);
        scene.add_versions(main);
        let orphan = scene.make(main.root(), "orphan", Kind::File);
        scene.write(orphan, 0, 5000);
        scene.run(Op::Unlink(place(main.root(), "orphan")));
        (scene.interrupted_receive(), scene.0.model.without_orphans())
    }

    fn add_files(&mut self, main: Handle) {
        let folder = self.make(main.root(), "folder", Kind::Directory);
        for kind in [Kind::Symlink, Kind::CharDevice, Kind::BlockDevice, Kind::Fifo, Kind::Socket] {
            self.make(folder, &format!("{kind:?}"), kind);
        }
        let inline = self.make(folder, "inline", Kind::File);
        self.write(inline, 0, 100);
        self.run(Op::Link { node: inline, at: place(main.root(), b"hard link \xff\n") });
        self.run(Op::SetXattr { node: inline, name: Name::new("user.long"), value: Pattern { seed: 1, length: 5000 } });
        let times = Some(Timestamp { seconds: -5_000_000_000, nanos: 1 });
        self.run(Op::SetAttributes { node: inline, mode: Some(0o1600), owner: Some(100_000), times });

        let sparse = self.make(main.root(), "sparse", Kind::File);
        for (&compression, offset) in Compression::ALL.iter().zip([0, 120 << 10, 5 << 30]) {
            self.0.setup.mount_compression = Some(compression);
            self.run(Op::Reopen);
            self.write(sparse, offset, 20_000);
        }
        self.run(Op::Allocate { node: sparse, offset: 6 << 30, length: 10_000, zero: false, keep_size: true });
        let node = self.make(main.root(), "shared", Kind::File);
        self.run(Op::CopyRange { from: sparse, from_offset: 0, node, offset: 4096, length: 1 << 20 });
    }

    fn add_versions(&mut self, main: Handle) {
        self.run(Op::Snapshot { source: main, name: Name::new("origin") });
        let origin = self.version("origin");
        self.run(Op::Branch { source: origin, name: Name::new("side") });
        let side = self.version("side");
        let file = self.make(side.root(), "from the side", Kind::File);
        self.write(file, 0, 9000);
        self.run(Op::Merge { source: side, target: main, prefer: None });
        self.run(Op::DeleteVersion(origin));
        self.run(Op::Dedup);
        self.run(Op::Checkpoint);
        self.run(Op::Maintain(100));
        self.run(Op::Checkpoint);
        self.run(Op::SetRetention { branch: main, rules: vec!["5m:12".parse().unwrap()] });
        self.run(Op::Retain);
        self.run(Op::Unlink(place(main.root(), "shared")));
    }

    /// The disk as it is when a stream has been read but for its last bytes.
    fn interrupted_receive(&mut self) -> Disk {
        struct Photographer<'a>(&'a World, Option<Disk>);
        impl Read for Photographer<'_> {
            fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
                self.0.filesystem.sync().unwrap();
                self.1 = Some(self.0.device.disk());
                Err(io::ErrorKind::ConnectionReset.into())
            }
        }
        let setup = &self.0.setup;
        let clock = StepClock::at(Timestamp { seconds: -1, nanos: 0 });
        let sender = setup.open(SimDevice::new(setup.format().unwrap()), clock).unwrap();
        let mut stream = Vec::new();
        sender.send(sender.snapshot(self.version("main"), Some(b"sent")).unwrap().handle, None, &mut stream).unwrap();
        let mut photographer = Photographer(&self.0, None);
        self.0.filesystem.receive(&mut (&stream[..]).chain(&mut photographer)).unwrap_err();
        photographer.1.unwrap()
    }

    fn run(&mut self, op: Op) {
        assert_eq!(self.0.model.refusals(&op), [0; 0]);
        self.0.step(&op).unwrap();
    }

    fn version(&self, name: &str) -> Handle {
        self.0.filesystem.version_named(name.as_bytes()).unwrap().unwrap().handle
    }

    fn make(&mut self, folder: NodeId, name: &str, kind: Kind) -> NodeId {
        self.run(Op::Make { at: place(folder, name), kind, mode: 0o750, owner: 1000, detail: 300 });
        self.0.filesystem.lookup(folder, name.as_bytes()).unwrap().unwrap().node
    }

    fn write(&mut self, node: NodeId, offset: u64, length: usize) {
        let mut patterns = (offset..).map(|seed| Pattern { seed, length });
        let data = patterns.find(|it| zstd::encode_all(&it.bytes()[..], 1).unwrap().len() < length / 3).unwrap();
        self.run(Op::Write { node, offset, data, delayed: false });
    }
}

fn place(folder: NodeId, name: impl AsRef<[u8]>) -> Place {
    Place { folder, name: Name::new(name) }
}
