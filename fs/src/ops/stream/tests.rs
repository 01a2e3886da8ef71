use std::collections::BTreeMap;
use std::sync::Arc;

use stratafs_engine::device::MemoryDevice;
use stratafs_engine::{Compression, Engine, FormatOptions, IndexKind, OpenOptions, Uuid};

use super::frame::{FrameReader, FrameWriter};
use super::inspect::inspect;
use super::record::{FileNumber, Name, Record};
use crate::{
    Allocate, Caller, Content, Filesystem, Handle, Kind, MAIN_BRANCH, NodeId, Options, Rename, SetAttributes,
    Timestamp, WriteOptions, XattrOptions,
};

struct Image {
    fs: Filesystem,
    main: Handle,
}

impl Image {
    fn new(index: IndexKind, compression: Compression) -> Self {
        let device = Arc::new(MemoryDevice::new(64 << 20));
        let (mut format, mut options) = (FormatOptions::default(), OpenOptions::default());
        (format.index, format.compression, options.background) = (index, compression, false);
        Engine::format(device.clone(), &format).unwrap();
        let fs = Filesystem::create(Engine::open(device, &options).unwrap(), Caller::default(), Options::default());
        let fs = fs.unwrap();
        Self { main: fs.version_named(MAIN_BRANCH).unwrap().unwrap().handle, fs }
    }

    fn plain() -> Self {
        Self::new(IndexKind::Stratified, Compression::None)
    }

    fn make(&self, directory: NodeId, name: &str, content: Content<'_>) -> NodeId {
        self.fs.make(directory, name.as_bytes(), content, 0o750, Caller { uid: 7, gid: 8, umask: 0 }).unwrap().node
    }

    fn write(&self, file: NodeId, offset: u64, length: usize) {
        let mut bytes = vec![0; length];
        fastrand::Rng::with_seed(offset ^ length as u64).fill(&mut bytes[..length.div_ceil(2)]);
        self.fs.write(file, offset, &bytes, WriteOptions::default()).unwrap();
    }

    fn find(&self, version: Handle, path: &str) -> NodeId {
        path.split('/').fold(version.root(), |node, name| self.fs.lookup(node, name.as_bytes()).unwrap().unwrap().node)
    }

    /// One file of each kind, a sparse one, a hard link and a shared copy.
    fn fill(&self, size_bytes: usize) {
        let root = self.main.root();
        let outer = self.make(root, "outer", Content::Directory);
        let inner = self.make(outer, "inner", Content::Directory);
        let large = self.make(inner, "large", Content::File);
        self.write(large, 0, size_bytes + 100);
        self.fs.link(large, root, b"second name").unwrap();
        self.fs.copy_range(large, 0, self.make(root, "copy", Content::File), 0, u64::MAX >> 1).unwrap();
        let sparse = self.make(root, "sparse", Content::File);
        self.write(sparse, 1 << 40, 5000);
        self.write(self.make(outer, "small", Content::File), 0, 70);
        self.fs.set_xattr(sparse, b"user.note", &[3; 5000], XattrOptions::default()).unwrap();
        self.make(outer, "link", Content::Symlink(b"../sparse"));
        self.make(outer, "device", Content::CharDevice(0x103));
        self.make(outer, "fifo", Content::Fifo);
    }

    fn snapshot(&self, of: Handle, name: &str) -> Handle {
        self.fs.snapshot(of, Some(name.as_bytes())).unwrap().handle
    }

    fn send(&self, snapshot: Handle, base: Option<Handle>) -> Vec<u8> {
        let mut stream = Vec::new();
        self.fs.send(snapshot, base, &mut stream).unwrap();
        stream
    }

    fn receive(&self, mut stream: &[u8]) -> Result<Handle, String> {
        self.fs.receive(&mut stream).map(|snapshot| snapshot.handle).map_err(|error| error.to_string())
    }

    /// Everything that a program could learn of each path, but inode numbers.
    fn listing(&self, version: Handle) -> BTreeMap<Vec<u8>, String> {
        let (fs, mut listing, mut queue) = (&self.fs, BTreeMap::new(), vec![(Vec::new(), version.root())]);
        while let Some((path, node)) = queue.pop() {
            let mut attributes = fs.attributes(node).unwrap();
            attributes.node = NodeId(0);
            let xattrs = fs.xattr_names(node).unwrap().into_iter().map(|name| (fs.xattr(node, &name).unwrap(), name));
            let mut facts = format!("{attributes:?} {:?} {:?}", Vec::from_iter(xattrs), fs.read_link(node).ok());
            let mut offset = 0;
            while let Ok(start) = fs.seek_data(node, offset) {
                offset = fs.seek_hole(node, start).unwrap();
                let bytes = fs.read(node, start, (offset - start) as usize).unwrap();
                facts += &format!(" {start}..{offset}: {}", xxhash_rust::xxh3::xxh3_64(&bytes));
            }
            if attributes.kind == Kind::Directory {
                let visit = |entry: crate::Entry<'_>| {
                    queue.push(([&path[..], b"/", entry.name].concat(), entry.node));
                    true
                };
                fs.read_folder(node, 2, visit).unwrap();
            }
            listing.insert(path, facts);
        }
        listing
    }

    /// The engine's versions and the MiB in use, once all garbage is gone.
    fn footprint(&self) -> (usize, u64) {
        self.fs.engine().reclaim().unwrap();
        let space = self.fs.engine().space();
        (self.fs.engine().versions().len(), (space.total_bytes - space.free_bytes) >> 20)
    }
}

fn stream_of(records: &[Record<'_>]) -> Vec<u8> {
    let mut stream = Vec::new();
    let mut frames = FrameWriter::start(&mut stream).unwrap();
    frames.push(&Record::Begin { uuid: Uuid::max(), created: Timestamp::default(), name: b"made up", base: None });
    records.iter().chain([&Record::End]).for_each(|record| frames.push(record));
    frames.finish().unwrap();
    stream
}

#[test]
fn a_chain_of_streams_reproduces_each_snapshot_on_any_index_and_compression() {
    for (index, other) in [(IndexKind::Stratified, IndexKind::Cow), (IndexKind::Cow, IndexKind::Stratified)] {
        let (sender, receiver) = (Image::new(index, Compression::Lz4), Image::new(other, Compression::Zstd));
        sender.fill(3 << 20);
        let (fs, root, at) = (&sender.fs, sender.main.root(), |path| sender.find(sender.main, path));
        let first = sender.snapshot(sender.main, "first");
        // The directories change places, and one name passes to another file.
        fs.rename(at("outer"), b"inner", root, b"inner", Rename::Replace).unwrap();
        fs.rename(root, b"outer", at("inner"), b"outer", Rename::Replace).unwrap();
        fs.rename(at("inner/outer"), b"small", root, b"copy", Rename::Replace).unwrap();
        fs.remove_xattr(at("sparse"), b"user.note").unwrap();
        fs.allocate(at("inner/large"), 5000, 300_000, Allocate::Punch).unwrap();
        fs.set_attributes(at("inner/large"), &SetAttributes { size: Some(1_000_001), ..Default::default() }).unwrap();
        sender.write(at("sparse"), 10, 10);
        let second = sender.snapshot(sender.main, "second");
        for (snapshot, base) in [(first, None), (second, Some(first))] {
            let received = receiver.receive(&sender.send(snapshot, base)).unwrap();
            assert_eq!(receiver.listing(received), sender.listing(snapshot));
        }
    }
}

#[test]
fn work_on_a_received_snapshot_can_be_sent_back() {
    let (home, away) = (Image::plain(), Image::plain());
    home.fill(10_000);
    let base = away.receive(&home.send(home.snapshot(home.main, "base"), None)).unwrap();
    let work = away.fs.branch(base, b"work").unwrap().handle;
    away.write(away.find(work, "outer/inner/large"), 77, 99);
    away.fs.unlink(away.find(work, "outer"), b"fifo").unwrap();
    let result = away.snapshot(work, "result");
    assert_eq!(home.listing(home.receive(&away.send(result, Some(base))).unwrap()), away.listing(result));
}

#[test]
fn shared_blocks_travel_once_and_stay_shared() {
    let (sender, receiver) = (Image::plain(), Image::plain());
    let empty = receiver.footprint().1;
    sender.fill(4 << 20);
    let first = sender.snapshot(sender.main, "first");
    let third_copy = sender.make(sender.main.root(), "third", Content::File);
    sender.fs.copy_range(sender.find(sender.main, "copy"), 4096, third_copy, 0, 4 << 20).unwrap();
    let second = sender.snapshot(sender.main, "second");
    let (full, incremental) = (sender.send(first, None), sender.send(second, Some(first)));
    assert!(full.len() < (4 << 20) + 20_000 && incremental.len() < 6000, "{} {}", full.len(), incremental.len());
    receiver.receive(&full).unwrap();
    assert_eq!(receiver.listing(receiver.receive(&incremental).unwrap()), sender.listing(second));
    assert_eq!(receiver.footprint().1, empty + 4);
}

#[test]
fn an_incremental_stream_is_little_more_than_the_changed_bytes() {
    let sender = Image::plain();
    sender.fill(8 << 20);
    let (first, file) = (sender.snapshot(sender.main, "first"), sender.find(sender.main, "copy"));
    (0..100).for_each(|step| sender.write(file, step * 40_001, 200));
    let length = sender.send(sender.snapshot(sender.main, "second"), Some(first)).len();
    assert!(length < 100 * 200 * 12 / 10 + 200, "{length}");
}

#[test]
fn a_bad_stream_names_its_fault_and_leaves_nothing() {
    let (sender, receiver) = (Image::plain(), Image::plain());
    sender.fill(3 << 20);
    let first = sender.snapshot(sender.main, "first");
    let (full, incremental) =
        (sender.send(first, None), sender.send(sender.snapshot(sender.main, "next"), Some(first)));
    let altered = |at: usize| [&full[..at], &[!full[at]], &full[at + 1..]].concat();
    let directory = Record::Create { kind: Kind::Directory, rdev: 0, target: b"" };
    let link = |directory, name, file| Record::Link(Name { directory: FileNumber(directory), name }, FileNumber(file));
    let before = receiver.footprint();
    for (stream, fault) in [
        (Vec::new(), "is empty"),
        (b"hello, this is text".to_vec(), "not a stratafs stream"),
        (altered(8), "has version 254"),
        (full[..full.len() - 1].to_vec(), "cut short"),
        (altered(2 << 20), "checksum is wrong"),
        ([&full[..], &full[..]].concat(), "one stream at a time"),
        (incremental.clone(), "\"first\", which this image does not have"),
        (stream_of(&[directory.clone(), directory.clone(), link(1, b"a", 2), link(2, b"b", 1)]), "inside itself"),
        (stream_of(&[directory.clone(), link(0, b"a", 1), link(0, b"b", 1)]), "too many names"),
        (stream_of(&[directory.clone(), directory.clone(), link(1, b"a", 2)]), "not empty"),
        (stream_of(&[directory.clone(), link(0, b"../a", 1)]), "cannot hold"),
        (stream_of(&[directory.clone(), link(0, b".snapshots", 1)]), "reserved"),
        (stream_of(&[link(0, b"a", 9)]), "not introduced"),
    ] {
        let error = receiver.receive(&stream).unwrap_err();
        assert!(error.contains(fault), "{error}");
        assert_eq!(receiver.footprint(), before, "{fault}");
    }
    receiver.snapshot(receiver.main, "first");
    assert!(receiver.receive(&incremental).unwrap_err().contains("a different one"));
    assert!(receiver.receive(&full).unwrap_err().contains("already exists"));
}

#[test]
fn a_stream_by_block_has_one_patch_for_each_changed_block() {
    let (sender, receiver) = (Image::plain(), Image::plain());
    sender.fill(1 << 20);
    let (first, file) = (sender.snapshot(sender.main, "first"), sender.find(sender.main, "copy"));
    for offset in [5000, 5900, 20_000, (1 << 20) + 50] {
        sender.fs.write(file, offset, b"new bytes", WriteOptions::default()).unwrap();
    }
    let (second, mut stream) = (sender.snapshot(sender.main, "second"), Vec::new());
    sender.fs.send_by_block(second, Some(first), &mut stream).unwrap();
    // The two writes of one block are one patch, and the last block goes whole.
    assert_eq!(inspect(&mut &stream[..]).unwrap().data_bytes, 909 + 9 + 100);
    receiver.receive(&sender.send(first, None)).unwrap();
    assert_eq!(receiver.listing(receiver.receive(&stream).unwrap()), sender.listing(second));
}

#[test]
fn inspecting_a_stream_counts_what_it_holds_and_finds_its_faults() {
    let sender = Image::plain();
    sender.fill(8192);
    let stream = sender.send(sender.snapshot(sender.main, "first"), None);
    let summary = inspect(&mut &stream[..]).unwrap();
    assert_eq!((&summary.name[..], summary.base), (&b"first"[..], None));
    assert_eq!((summary.new_files, summary.added_names, summary.removed_names), (9, 10, 0));
    assert_eq!(summary.data_bytes + summary.shared_bytes.min(8292), 2 * 8292 + 5000 + 70);
    let link = |name, file| Record::Link(Name { directory: FileNumber::ROOT, name }, FileNumber(file));
    for (stream, fault) in [
        (stream[..stream.len() - 1].to_vec(), "cut short"),
        ([&stream[..], b"x"].concat(), "one stream at a time"),
        (stream_of(&[link(b"a", 1)]), "not introduced"),
        (stream_of(&[link(b"../a", 0)]), "cannot hold"),
        (stream_of(&[Record::Find(Name { directory: FileNumber::ROOT, name: b"a" })]), "not named"),
    ] {
        let error = inspect(&mut &stream[..]).unwrap_err().to_string();
        assert!(error.contains(fault), "{error}");
    }
}

#[test]
fn an_interrupted_receive_resumes_or_is_freed() {
    let (sender, receiver) = (Image::plain(), Image::plain());
    sender.fill(3 << 20);
    let (first, before) = (sender.snapshot(sender.main, "first"), receiver.footprint());
    let stream = sender.send(first, None);
    let interrupt = || {
        assert!(receiver.fs.receive_resumable(7, 0, &mut &stream[..5 << 19]).is_err());
        assert!(receiver.fs.version_named(b"first").unwrap().is_none());
        receiver.fs.resume_point(7)
    };
    assert!(interrupt() > 16 && interrupt() > 16);
    assert_eq!((receiver.footprint().0, receiver.fs.resume_point(8)), (before.0 + 1, 0));
    receiver.fs.reclaim().unwrap();
    assert_eq!((receiver.footprint(), receiver.fs.resume_point(7)), (before, 0));

    let (skipped, mut rest, mut input) = (interrupt(), Vec::new(), &stream[..]);
    let (mut frames, mut out) = (FrameReader::start(&mut input).unwrap(), FrameWriter::start(&mut rest).unwrap());
    for number in 0.. {
        let Ok(record) = frames.next_record() else { break };
        if number == 0 || number > skipped {
            out.push(&record);
        }
    }
    out.finish().unwrap();
    let received = receiver.fs.receive_resumable(7, skipped, &mut &rest[..]).unwrap();
    assert_eq!(receiver.listing(received.handle), sender.listing(first));
}

#[test]
fn altered_records_under_good_checksums_give_an_error_or_a_readable_snapshot() {
    let (sender, receiver) = (Image::plain(), Image::plain());
    sender.fill(8192);
    let stream = sender.send(sender.snapshot(sender.main, "first"), None);
    let (mut input, mut records) = (&stream[..], Vec::<Vec<u8>>::new());
    let mut frames = FrameReader::start(&mut input).unwrap();
    while records.last().is_none_or(|last| last != b"E") {
        frames.next(|| Ok(())).unwrap().encode(records.push_mut(Vec::new()));
    }
    let (mut rng, mut accepted) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..1500 {
        let mut altered = records[1..records.len() - 1].to_vec();
        let (one, other) = (rng.usize(..altered.len()), rng.usize(..altered.len()));
        let at = rng.usize(..altered[one].len().min(14));
        match rng.u8(..4) {
            0 => altered.swap(one, other),
            1 => altered[one] = altered[other].clone(),
            2 => altered[one][at] = rng.u8(..12),
            _ => altered[one][at] = rng.u8(..),
        }
        let altered: Vec<_> = altered.iter().filter_map(|bytes| Record::decode(bytes).ok()).collect();
        if let Ok(snapshot) = receiver.receive(&stream_of(&altered)) {
            accepted += receiver.listing(snapshot).len().min(1);
            receiver.fs.delete_version(snapshot).unwrap();
        }
    }
    assert!((100..1400).contains(&accepted), "{accepted}");
    assert_eq!(receiver.footprint().0, 1);
}
